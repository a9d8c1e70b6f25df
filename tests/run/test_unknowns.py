"""Unknowns and "substeps": "auto", through every command."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, ask, finish, start, wait_for, write
from oracles.brute import Brute, every_branch, with_values

import vdp_mpi
from vdp_mpi.run import branches

pytestmark = pytest.mark.usefixtures("in_process")

MOVE = {
    "horizon": "duration",
    "steps": 6,
    "scheme": "midpoint",
    "unknowns": {"duration": {"min": 1.5, "max": 3.5, "levels": 3}},
    "states": {"x": {"initial": 0, "derivative": "v"}, "v": {"initial": 0, "derivative": "u"}},
    "controls": {"u": {"min": -1, "max": 1, "levels": 3}},
    "terminal_constraints": ["x >= 1", "v <= 0"],
    "terminal_cost": "duration",
}
NUMPY = ["--backend", "numpy"]


@pytest.mark.parametrize(
    ("conditions", "status"), [(["x >= 1", "v <= 0"], "optimal"), (["x == 1", "v == 0"], "infeasible")]
)
def test_the_polish_finds_the_least_time_of_a_double_integrator(conditions, status):
    result = vdp_mpi.solve(MOVE | {"terminal_constraints": conditions}, backend="numpy", polish=True, out="run")
    polished = vdp_mpi.load_result("run").polished
    assert result.status == status
    assert [polished.unknowns["duration"], polished.times[-1], polished.cost] == pytest.approx([2] * 3, 1e-5)
    assert polished.controls["u"] == pytest.approx([1, 1, 1, -1, -1, -1], abs=1e-4)
    assert Path(ask("report", "run")["path"]).exists()


def test_an_unknown_stands_wherever_a_parameter_may():
    problem = {
        "horizon": 2,
        "steps": 4,
        "unknowns": {"a": {"values": [0.5, 1]}, "b": {"values": [0.8, 0.4]}},
        "tables": {"price": {"at": [0, 2], "values": ["a", 0]}},
        "states": {
            "x": {"initial": 0, "order": "b", "derivative": "delayed(u, a) - x"},
            "y": {"initial": 0, "kernel": "exp(-b*(t-s))", "integrand": "x"},
        },
        "controls": {"u": {"values": [0, "a"], "min_dwell": "b", "before": 0}},
        "events": [{"at": "a", "cost": "-x"}],
        "running_cost": "(y - 0.5)^2 + 0.1*price(t)*u",
    }
    costs = [Brute(branch).optimum for branch in every_branch(problem)]
    assert np.argmin(costs) > 0
    assert ask(write(problem), *NUMPY, "--grain", 1, ranks=2)["cost"] == pytest.approx(min(costs))
    assert ask("p.json", *NUMPY, "--set", "a=0.5", "--set", "b=0.4")["cost"] == pytest.approx(costs[1])


def test_the_branches_share_one_compiled_kernel(monkeypatch):
    monkeypatch.setenv("VDP_MPI_CACHE", "kernels")
    problem = OSCILLATOR | {"unknowns": {"k": {"values": [0.3, 0.6, 0.7]}}, "terminal_cost": "k*(x - k)^2"}
    result = vdp_mpi.solve(problem, backend="c")
    assert result.cost == pytest.approx(min(Brute(branch).optimum for branch in every_branch(problem)))
    assert len(list(Path("kernels").glob("*.so"))) == 1


def test_query_plan_and_converge_know_of_them():
    assert ask(write(MOVE), *NUMPY, "--out", "run")["unknowns"] == {"duration": 2.5}
    for given, duration in ([], 2.5), (["--history", "duration=3.5"], 3.5):
        answer = ask("query", "run", "--history", "1,0", *given)
        assert answer["unknowns"] == {"duration": duration}
        assert answer["value"] == Brute(with_values(MOVE, answer["unknowns"])).value_tables()[2][2, 1]
    plan = ask("plan", "p.json", *NUMPY)
    assert plan["histories"] == 3 * 3**6 and plan["ranges"]["v"][1] >= 3.5 / 2
    assert [run["cost"] for run in ask("converge", "p.json", "--steps", "2,4", *NUMPY)["runs"]] == [2.5, 2.5]


@pytest.mark.parametrize("change", [{"unknowns": {"k": {"values": [0.5, 0.2, 0.9]}}}, {"substeps": "auto"}])
@pytest.mark.parametrize("method", ["full", "search"])
def test_a_stopped_run_goes_on(change, method):
    problem = (
        {
            "horizon": 2,
            "steps": 21 if method == "full" else 30,
            "scheme": "midpoint",
            "states": {"x": {"initial": 0, "derivative": "u - x"}},
            "controls": {"u": {"values": [0, 1]}},
            "running_cost": "(x - k)^2 + 0.01*u*t",
        }
        | ({"parameters": {"k": 0.4}} if "substeps" in change else {})
        | change
    )
    command = [write(problem), "--method", method, *NUMPY, "--out", "run"]
    job = start(*command)
    wait_for(lambda: any(Path(f"run/unfinished/{name}.json").exists() for name in ("branches", "substeps")), job)
    job.send_signal(signal.SIGUSR1)
    finish(job)
    is_unfinished = Path("run/unfinished").exists()
    result = ask(*command)
    assert result["status"] == "optimal" and result["resumed"] == is_unfinished and not Path("run/unfinished").exists()
    assert result["cost"] == pytest.approx(vdp_mpi.solve(problem, method="search", backend="numpy").cost)


def test_auto_substeps_get_past_an_unstable_grid_and_fit_the_events():
    problem = {
        "horizon": 3,
        "steps": 3,
        "substeps": "auto",
        "scheme": "midpoint",
        "states": {"x": {"initial": 0, "derivative": "20*(u - x)"}},
        "controls": {"u": {"values": [0, 1]}},
        "events": [{"at": "4/3", "cost": "-x"}],
        "running_cost": "0.5*u",
    }
    result = ask(write(problem), *NUMPY, "--out", "run")
    assert result["controls"] == {"u": [0, 1, 0]} and result["substeps"] in (12, 24) and not result["warnings"]
    assert result["cost"] == pytest.approx(np.exp(-20 / 3) - 0.5, 0.01)
    assert ask("query", "run")["value"] == pytest.approx(result["cost"])
    assert vdp_mpi.simulate(problem, [0, 1, 0]).cost == pytest.approx(result["cost"], 0.01)
    assert json.loads(Path("run/result.json").read_text())["substeps"] == result["substeps"]


def test_the_polish_does_not_move_the_horizon_away_from_an_instant_that_is_constrained():
    problem = MOVE | {"steps": 2, "unknowns": {"duration": {"min": 2, "max": 4, "levels": 2}}}
    problem |= {"constraints": ["t != 2 or v >= 0.9"], "terminal_constraints": [], "terminal_cost": "v^2 + duration"}
    assert vdp_mpi.solve(problem, backend="numpy", polish=True).polished.unknowns == {"duration": 2}


def test_a_query_tells_two_close_levels_apart_and_a_cost_of_0_settles_the_substeps():
    problem = OSCILLATOR | {"unknowns": {"n": {"values": [200_000, 200_001]}}, "substeps": "auto", "steps": 2}
    result = vdp_mpi.solve(
        problem | {"running_cost": 0, "terminal_cost": "n - 200000", "horizon": 0.2}, backend="numpy"
    )
    assert (result.substeps, result.warnings, result.query({"n": 200_001}).value) == (1, [], 1)


@pytest.mark.parametrize("method", ["full", "search"])
def test_branches_that_are_surveyed_late_still_count(method, monkeypatch):
    monkeypatch.setattr(branches, "SURVEYED_AT_ONCE", (2, 2))
    problem = OSCILLATOR | {"steps": 3, "unknowns": {"k": {"min": 0, "max": 3, "levels": 7}}}
    problem |= {"terminal_cost": "x^2 + (k - 3)^2"}
    result = vdp_mpi.solve(problem, method=method, backend="numpy")
    assert (result.status, result.unknowns) == ("optimal", {"k": 3})
    assert result.cost == pytest.approx(min(Brute(branch).optimum for branch in every_branch(problem)))
