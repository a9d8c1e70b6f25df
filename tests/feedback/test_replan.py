"""The job that runs at each step, from a file of what has happened."""

import json
from pathlib import Path

import pytest
from helpers.jobs import ask, run, write
from helpers.small_problems import TANK
from oracles.brute_after import BruteAfter

pytestmark = pytest.mark.usefixtures("one_replay_grid", "in_process")
COMMAND = "replan", "p.json", "--history", "log.csv", "--backend", "numpy"


def cost_after(applied, measured, problem=TANK):
    steps = 4 + len(applied)
    return pytest.approx(BruteAfter(problem | {"steps": steps, "horizon": steps}, applied, measured).optimum, 1e-8)


def test_each_run_takes_in_the_rows_that_are_new():
    write(TANK)
    Path("log.csv").write_text("t,u,x\n")
    assert ask(*COMMAND)["cost"] == cost_after([], {})
    Path("log.csv").write_text("t,u,x\n0,0.7,\n1,,1.2\n")
    assert ask(*COMMAND)["cost"] == cost_after([0.7], {1: {"x": 1.2}})
    Path("log.csv").write_text("t,u,x\n1,0.4,1.2\n2,0,unavailable\n3.01,,0.8\n")
    expected = cost_after([0.7, 0.4, 0], {1: {"x": 1.2}, 3: {"x": 0.8}})
    assert ask(*COMMAND)["cost"] == expected and ask(*COMMAND, ranks=2)["cost"] == expected
    assert json.loads(Path("results/p-replan/result.json").read_text())["times"] == [3, 4, 5, 6, 7]
    assert "Apply from t = 3: u = 1" in run(*COMMAND)[1]


def test_a_renewed_forecast_on_the_problems_clock_leaves_the_past_as_it_was():
    clock = {"start": "2025-01-14T08:00+01:00", "unit": "hours"}
    write(TANK | clock | {"tables": {"sun": {"file": "sun.csv"}}})
    Path("sun.csv").write_text("time,sun\n2025-01-14T07:00Z,0.1\n2025-01-14T11:00Z,0.1\n")
    assert ask("replan", "p.json", "--backend", "numpy")["cost"] == cost_after([], {})
    Path("sun.csv").write_text("time,sun\n2025-01-14T09:00Z,0.5\n2025-01-14T13:00Z,0.5\n")
    Path("log.csv").write_text("time;u\n2025-01-14T08:00:07+01:00;0,7\n2025-01-14T09:00:02+01:00;0,4\n")
    sun = {"tables": {"sun": {"at": [0, 2, 9], "values": [0.1, 0.5, 0.5], "interpolation": "hold"}}}
    assert ask(*COMMAND)["cost"] == cost_after([0.7, 0.4], {}, TANK | sun)
    assert "Apply from 2025-01-14T10:00+01:00" in run(*COMMAND)[1]


def test_a_missed_step_holds_the_control_with_a_warning():
    write(TANK)
    Path("log.csv").write_text("t,u\n0,0.7\n2,0.4\n")
    plan = ask(*COMMAND)
    assert plan["cost"] == cost_after([0.7, 0.7, 0.4], {})
    assert any("no value in 1 of the steps, first at t = 1" in text for text in plan["warnings"])


def test_a_nearest_miss_is_written_and_has_the_exit_status_of_an_infeasible_problem():
    write(TANK | {"constraints": ["x >= 0"]})
    Path("log.csv").write_text("t,u,x\n0,0,\n1,,-5\n")
    plan = ask(*COMMAND, status=3)
    assert "nearest miss" in plan["reason"] and plan["controls"]["u"][0] == 1


def test_a_fixed_end_stays_fixed():
    write(TANK)
    Path("log.csv").write_text("t,u\n0,0.7\n")
    assert ask(*COMMAND, "--fixed-end")["cost"] == pytest.approx(BruteAfter(TANK, [0.7], {}).optimum)
    code, _, err = run(*COMMAND)
    assert code == 2 and "begun with --fixed-end" in err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,v\n0,1\n", "no column is called 'u'"),
        ("t,u\n1,1\n", "no value at the start"),
        ("t,u\n0,1\n0.5,1\n", "not the start of a step"),
        ("t,u\n0,1\n0.01,0\n", "a second value"),
        ("t,u\n0,1\n1e9,0\n", "steps after the start"),
        ("t,u\n2025-01-14 08:00,1\n", "start is a number"),
    ],
)
def test_a_file_that_does_not_fit_the_problem_is_refused(text, words):
    write(TANK)
    Path("log.csv").write_text(text)
    code, _, err = run(*COMMAND)
    assert code == 2 and words in err


def test_the_folder_of_a_run_is_left_alone():
    ask(write(TANK), "--out", "run", "--backend", "numpy")
    code, _, err = run("replan", "p.json", "--out", "run")
    assert code == 2 and "it holds a run" in err
