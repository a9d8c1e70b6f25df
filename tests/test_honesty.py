"""Ordinary files on which a solver can look sure and be wrong. The right values are worked out by hand."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from jobs import ROOT, ask, run, write
from scipy import special

import vdp_mpi


def problem(derivative, values, horizon=1, steps=4, initial=0, **more):
    control = values if isinstance(values, dict) else {"values": values}
    states = {"x": {"initial": initial, "derivative": derivative}}
    return {"horizon": horizon, "steps": steps, "states": states, "controls": {"u": control}} | more


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


BALANCED = problem("u - 300000", [0, 300000, 600000], steps=10, running_cost="0.001*u")
HOURS = {"at": list(range(24)), "values": [1] * 23 + [5], "interpolation": "hold"}
RIGHT_COSTS = {
    "a balanced stock": (BALANCED | {"constraints": ["x >= 0"], "terminal_constraints": ["x == 0"]}, 300),
    "no surplus": (BALANCED | {"controls": {"u": {"values": [0, 300000]}}, "terminal_cost": "-1000*(x > 0)"}, 0),
    "a ratio": (
        problem("(0.05 - 0.4*u)*x", [0, 1], 6, 6, 1e12, terminal_constraints=["x/1e12 < 0.5"], running_cost="u"),
        3,
    ),
    "a state that grows": (
        problem("u", [-2e5, 0, 2e5], 1, 6, running_cost="abs(u)/1e5")
        | {"constraints": ["t != 0.5 or x >= 1e5"], "terminal_constraints": ["x == 0"]},
        2,
    ),
    "a tiny state": (problem("1e-13*u", [0, 1], terminal_constraints=["x >= 0.5e-13"], running_cost="u"), 0.5),
    "the middle level": (
        problem("u", {"min": -1e6, "max": 1e6, "levels": 15}, 1, 2, constraints=["u == 0"], running_cost=1),
        1,
    ),
    "the time of day": (
        problem("u", [0, 1], 3, 9, substeps=30, constraints=["u == 0 or mod(t, 1) < 2/3"], running_cost="-u"),
        -2,
    ),
    "the last hour": (problem("u", [1], 24, 24, substeps=2, tables={"p": HOURS}, running_cost="p(t)"), 28),
    "a tolerance": (problem("u", [0, 1], tolerance=0.3, terminal_constraints=["x >= 1"], running_cost="u"), 0.75),
}


@pytest.mark.parametrize("backend", ["c", "numpy"])
@pytest.mark.parametrize("name", RIGHT_COSTS)
def test_round_off_decides_no_ordinary_file(name, backend):
    document, cost = RIGHT_COSTS[name]
    for method in "full", "search":
        result = vdp_mpi.solve(document, backend=backend, method=method, store_limit=200)
        assert (result.status, result.cost) == ("optimal", pytest.approx(cost))
        assert not warned(result, "Round-off")


@pytest.mark.parametrize(
    ("document", "status"),
    [
        (problem("u/3", [0, 1], terminal_constraints=["x >= 1/3 + 1e-13"]), "infeasible"),
        (problem("u/3", [0, 1], terminal_constraints=["x <= 1/3 - 1e-13"], running_cost="-u"), "optimal"),
        (problem("u", [0, 1], initial=1e14, terminal_constraints=["x >= 1e14 + 0.5"], running_cost="u"), "optimal"),
        (problem("u/3", [0, 1], initial=1e15, terminal_cost="(x - 1e15 - 0.2)^2"), "optimal"),
    ],
)
def test_an_answer_that_round_off_could_have_decided_says_so(document, status):
    result = vdp_mpi.solve(document, backend="numpy")
    assert result.status == status and warned(result, "Round-off could have decided")


def test_a_grid_that_makes_a_problem_infeasible_is_blamed_and_a_model_that_does_is_not():
    unstable = problem("9*(u - x)", [0.2, 0.8], 4, initial=0.5, constraints=["0 <= x <= 1"])
    overshooting = problem("-x*u", [0.9], 4, initial=1, terminal_constraints=["x > 0.01"])
    for document in unstable, overshooting:
        coarse, fine = (vdp_mpi.solve(document, set={"substeps": count}, backend="numpy") for count in (1, 20))
        assert (coarse.status, fine.status) == ("infeasible", "optimal")
        assert warned(coarse, "grid is the likely cause", "substeps")
    assert not vdp_mpi.solve(problem("u", [1, 2], terminal_constraints=["x < 0"]), backend="numpy").warnings


SPIKE = {"at": [0, 0.6101, 0.6102, 0.6103, 1], "values": [0, 0, 1e4, 0, 0]}


@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        (problem("2500*(0.3833 < t < 0.3841)", [1]), 2),
        (problem("2500*((t > 0.3833) - (t > 0.3841))", [1]), 2),
        (problem("-2500*x*(abs(t - 0.3837) < 0.0004)", [1], initial=1), math.exp(-2)),
        (problem("1e4*(mod(t - 0.0131, 0.093) < 1e-4)", [1]), 11),
        (problem("p(t)", [1], tables={"p": SPIKE}), 1),
        (problem("p(t)", [1], tables={"p": SPIKE | {"interpolation": "hold"}}), 1),
        (problem("1e4*exp(-((t - 0.6101)/1e-4)^2)", [1]), math.sqrt(math.pi)),
        (problem("1e4*(0.1101 < t < 0.1102) + delayed(x, 0.5)", [1]), 1 + 0.5 - 0.11015),
        (problem("0", [1], running_cost="1e4*(0.6101 < t < 0.6102)"), 1),
        (
            problem("", [1]) | {"states": {"x": {"initial": 0, "order": 0.5, "derivative": "1e4*(0.61 < t < 0.6101)"}}},
            1e4 * (math.sqrt(0.39) - math.sqrt(0.3899)) / special.gamma(1.5),
        ),
    ],
)
def test_a_pulse_between_grid_points_is_replayed_and_warned_of(changes, exact):
    result = vdp_mpi.solve(changes | {"terminal_cost": "x"}, backend="numpy")
    assert abs(result.replay.cost - exact) <= result.replay.error + 1e-6 * exact < 0.01 * exact
    assert warned(result, "The grid misses", "substeps")


@pytest.mark.parametrize(
    "derivative", ["t > 0.3123", "mod(t, 0.7)", "abs(t - 0.4)", "exp(-9*t)", "t == 0.5", "0.2 < t < 0.6"]
)
def test_an_edge_that_the_grid_sees_is_no_pulse(derivative):
    assert not warned(vdp_mpi.solve(problem(derivative, [1]), backend="numpy"), "The grid misses")


REMEMBERING = {"states": {"x": {"initial": 0, "kernel": "1/(t - s + 2)", "integrand": "u"}}}


@pytest.mark.parametrize(
    ("document", "word"),
    [
        (problem("u + exp(s - t)*x", [0]), "integrand"),
        (problem("memory", [0], definitions={"memory": "exp(s - t)*x"}), "integrand"),
        (problem("u", [0], running_cost="x*(t - s)"), "integrand"),
        (problem("t*inflow + sin(t)", [0], definitions={"inflow": "sin(s)"}), None),
        (problem("delayed(u, 0.5)", [0]), "before"),
        (problem("prev(u)", [0]), "before"),
        (problem("delayed(u, 0.5)", {"values": [0], "before": 0}), None),
        (problem("u", [0], step_cost="u != prev(u)"), None),
        (problem("u", {"values": [0], "before": 0}), "before"),
        (problem("u", {"values": [0], "before": 0, "max_switches": 1}), None),
        (
            problem("", [0]) | {"states": {"x": {"initial": 1, "before": 3, "kernel": "t - s < 1", "integrand": "x"}}},
            "before",
        ),
        (problem("", {"values": [0, 1], "before": "t > -9", "min_dwell": 1}) | REMEMBERING, "before"),
        (problem("", {"values": [0, 1], "before": 1}, step_cost="u != prev(u)") | REMEMBERING, "before"),
        (problem("", {"values": [0, 1], "before": 0, "min_dwell": 1}) | REMEMBERING, None),
        (problem("u", {"values": [0, 1], "before": "t > -9", "min_dwell": 1}), None),
        (problem("", [0], scheme="discrete") | REMEMBERING, "integrand"),
        (problem("p(t)", [0], 24, tables={"p": HOURS | {"outside": 0}}), "never held"),
    ],
)
def test_a_likely_misreading_is_warned_of_and_nothing_else_is(document, word):
    warnings = vdp_mpi.Problem.from_dict(document).warnings
    assert [word in warning for warning in warnings] == ([True] if word else [])


def test_a_polished_control_that_breaks_a_constraint_between_points_says_so():
    document = problem("u", {"min": 0, "max": 1, "levels": 2}, constraints=["u + x <= 0.9"], running_cost="-u")
    code, out, err = run(write(document), "--polish")
    assert code == 0 and "the polished control breaks constraints[0]" in err
    assert "breaks a constraint by" in next(line for line in out.splitlines() if line.startswith("Polished"))


def test_the_error_of_a_replay_does_not_cry_wolf_where_the_coarsest_grid_is_far_off():
    """x = cos(20·t), so the cost is the square of a small difference."""
    states = {"x": {"initial": 1, "derivative": "20*y"}, "y": {"initial": 0, "derivative": "-20*x"}}
    document = problem("", [0], steps=100, scheme="midpoint", substeps=8, terminal_cost="(x - 0.4)^2") | {
        "states": states
    }
    result = vdp_mpi.solve(document, backend="numpy")
    assert abs(result.replay.cost - (math.cos(20) - 0.4) ** 2) <= result.replay.error < 1e-6
    assert not warned(result, "rough")


def test_a_run_of_version_1_whose_comparisons_have_changed_is_kept_and_not_trusted():
    shutil.copytree(ROOT / "tests/data/format-1-misjudged", ".", dirs_exist_ok=True)
    assert vdp_mpi.load_result("finished").status == "infeasible"
    code, out, err = run("query", "finished", "--json")
    assert (code, json.loads(out)["value"]) == (0, 3) and "Version 1.0" in err
    before = Path("unfinished/unfinished/run.json").read_bytes()
    result = ask("problem.json", "--out", "unfinished")
    assert (result["cost"], result["resumed"]) == (3, False)
    assert "version 1.0 is kept" in result["warnings"][0] and "N/N0 < 0.5" in result["warnings"][0]
    assert Path("unfinished.1/unfinished/run.json").read_bytes() == before
    assert np.isfinite(vdp_mpi.load_result("unfinished").query([1]).value)
