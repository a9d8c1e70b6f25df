"""φ_eval, φ_comm and φ_sel of a search."""

import csv
from pathlib import Path

import pytest
from helpers.jobs import OSCILLATOR, ask, run, write

import vdp_mpi
from vdp_mpi import clock
from vdp_mpi.search.timers import RoundsRow, Timers

pytestmark = pytest.mark.usefixtures("one_replay_grid")
LONG = OSCILLATOR | {"steps": 90}


def test_a_round_is_split_into_the_three_timers_and_added_to_its_leaders_row(monkeypatch):
    readings = iter([0, 1, 11, 13, 14, 18, 19, 22, 23, 25, 26])
    monkeypatch.setattr(clock, "now", lambda: next(readings))
    timers = Timers()
    for leader, seconds in ("tree", [8, 4, 3]), ("tree", [3]), ("beams", [1, 1]):
        timers.tasks_chosen(leader)
        timers.replies_received(seconds)
        timers.replies_booked()
        if seconds == [3]:
            timers.search_saved()
    assert timers.rows == [
        RoundsRow("tree", 2, workers=18 / 8, most_workers=3, compute=5 + 3, comm=5 + 1 + 3, select=3 + 2, waiting=3),
        RoundsRow("beams", 1, workers=2, most_workers=2, compute=1, comm=1, select=2, waiting=0),
    ]


def assert_the_rounds_hold_every_task(result):
    in_tasks = sum(row["workers"] * row["compute"] for row in result["rounds"])
    assert in_tasks == pytest.approx(sum(row["seconds"] for row in result["statistics"]))
    assert len({row["part"] for row in result["rounds"]}) == len(result["rounds"])


def test_the_timers_are_kept_when_a_search_resumes_on_more_ranks():
    command = [write(LONG), "--work-limit", 0.4, "--backend", "numpy"]
    first, second = ask(*command), ask(*command, ranks=2)
    assert sum(row["rounds"] for row in first["rounds"]) == sum(row["calls"] for row in first["statistics"])
    assert sum(row[key] for row in first["rounds"] for key in ("compute", "comm", "select")) < first["seconds"]["solve"]
    assert [max(row["most_workers"] for row in each["rounds"]) for each in (first, second)] == [1, 2]
    assert second["resumed"] and not second["stages"]
    assert_the_rounds_hold_every_task(second)


def test_the_timers_cover_every_choice_of_the_unknowns_in_every_sitting(in_process):
    problem = LONG | {"unknowns": {"a": {"values": [0.1, 0.11]}}, "terminal_cost": "a*x^2"}
    for _ in range(2):
        result = ask(write(problem), "--work-limit", 0.4, "--backend", "numpy")
        assert_the_rounds_hold_every_task(result)
    assert result["resumed"]


def test_the_summary_the_table_and_the_report_show_the_timers(in_process):
    command = [write(LONG), "--work-limit", 0.1, "--backend", "numpy"]
    out = run(*command, "--stages")[1]
    rounds = vdp_mpi.load_result("results/p").rounds
    assert f"in {sum(row.rounds for row in rounds)} rounds with 1 worker" in out and out.count("φ_comm") == 2
    with open("results/p/rounds.csv") as file:
        assert [(row["part"], float(row["comm"])) for row in csv.DictReader(file)] == [(r.part, r.comm) for r in rounds]
    assert "Led by" in Path(ask("report", "results/p")["path"]).read_text(encoding="utf-8")
    ask("p.json", "--set", "steps=3", "--backend", "numpy")
    assert Path("results/p.1/rounds.csv").exists() and not Path("results/p/rounds.csv").exists()
