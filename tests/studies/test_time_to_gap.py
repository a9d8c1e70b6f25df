"""`scale --method search`."""

import csv
import json
import os
from pathlib import Path

import pytest
from helpers.jobs import OSCILLATOR, ask, run, write

from vdp_mpi.studies.scale import Study

LONG = OSCILLATOR | {"steps": 90}
SEARCH = ["--method", "search", "--backend", "numpy"]


def table(name):
    return list(csv.DictReader(Path("results/p-scale", name).read_text(encoding="utf-8").splitlines()))


@pytest.fixture
def runs(monkeypatch, in_process):
    """The test fills it: for each number of ranks, the seconds and the bound of each run, all of which cost 10."""
    given = {}

    def solve(study, problem, ranks):
        seconds, bound = given[ranks].pop(0)
        return {"status": "feasible", "cost": 10, "lower_bound": bound, "seconds": {"solve": seconds}, "rounds": []}

    monkeypatch.setattr(Study, "_solve", solve)
    monkeypatch.setenv("SLURM_NTASKS", "4")
    return given


def test_a_search_is_timed_to_its_gap_on_real_ranks():
    options = ["--gap", 0.9, "--work-limit", 30, "--ranks", "1,2", "--repeats", 1]
    one, two = ask("scale", write(OSCILLATOR | {"steps": 30}), *SEARCH, *options)["runs"]
    assert 0 < max(one["gap"], two["gap"]) <= 0.9
    assert two["speedup"] == pytest.approx(one["seconds"] / two["seconds"]) == 2 * two["efficiency"]
    assert {(row["ranks"], row["most_workers"]) for row in table("scale-rounds.csv")} >= {("1", "1"), ("2", "2")}
    files = ["scale-rounds.csv", "scale-rounds.png", "scale.csv", "scale.json", "scale.png"]
    assert sorted(os.listdir("results/p-scale")) == files


def test_a_run_that_meets_its_limit_is_the_slowest_and_makes_no_point(runs):
    runs[1] = [(60, 7), (50, 9.5), (60, 8)]
    runs[2] = [(60, 8), (30, 9), (40, 9.5)]
    runs[8] = [(25, 9), (16, 9.2), (20, 9.1)]
    out = run("scale", write(LONG), *SEARCH, "--gap", 0.1, "--time-limit", 60, "--ranks", "1,2,8")[1]
    assert [list(row.values()) for row in table("scale.csv")] == [
        ["1", "", "0.2", "", "", "limit reached"],
        ["2", "40", "0.05", "1.0", "1.0", "measured"],
        ["8", "20", str((10 - 9.1) / 10), "2.0", "0.5", "oversubscribed"],
    ]
    assert json.loads(Path("results/p-scale/scale.json").read_bytes())["runs"][0]["repeats"] == [None, 50, None]
    assert "gap of 10 %" in out and "1 of 3" in out and "against 2 ranks" in out


def test_a_study_with_no_point_says_what_to_change(runs):
    runs[1] = [(60, None)]
    code, out, _ = run("scale", write(LONG), "--method", "auto", "--gap", 0.1, "--ranks", 1, "--repeats", 1)
    assert code == 0 and "limit reached" in out and "wider --gap" in out
    assert json.loads(Path("results/p-scale/scale.json").read_bytes())["time_limit"] == 60


def test_a_search_that_finds_no_control_is_a_run_at_its_limit():
    problem = LONG | {"terminal_constraints": ["x == 0.123"]}
    options = ["--gap", 0.1, "--work-limit", 0.01, "--ranks", 1, "--repeats", 1]
    (point,) = ask("scale", write(problem), *SEARCH, *options)["runs"]
    assert [point[key] for key in ("seconds", "gap", "speedup")] == [None] * 3 and point["rounds"]


def test_a_missing_gap_ends_the_study_at_the_first_run_without_a_proof(runs):
    runs[1] = [(5, 7)]
    error = ask("scale", write(LONG), *SEARCH, "--time-limit", 5, "--ranks", "1,2", status=2)["error"]
    assert error.startswith("--gap: none was given") and "a gap of 0.3" in error


def test_a_missing_limit_is_warned_of(runs):
    runs[1] = [(5, 10)]
    code, out, err = run("scale", write(LONG), *SEARCH, "--ranks", 1, "--repeats", 1)
    assert code == 0 and "to a proof" in out and "--time-limit" in err


@pytest.mark.parametrize("option", ["--weak", "--forecast=64"])
def test_what_only_a_sweep_has_is_refused_before_any_run(option, runs):
    error = ask("scale", write(LONG), *SEARCH, "--gap", 0.1, option, status=2)["error"]
    assert error.startswith(option.split("=")[0]) and "--method full" in error and not Path("results").exists()
