"""The replay, the choice of substeps, and the truth of their advice."""

import math

import numpy as np
import pytest

import vdp_mpi
from vdp_mpi.analysis.stiffness import grid_to_blame
from vdp_mpi.discrete import lower
from vdp_mpi.store.files import sealed, unsealed


def test_auto_substeps_go_on_until_a_constraint_holds_on_the_continuous_problem():
    """x = exp(0.3·the time that u is on). Euler's method lets three steps pass under 2.3, and in truth two do."""
    problem = {
        "horizon": 4,
        "steps": 4,
        "substeps": "auto",
        "states": {"x": {"initial": 1, "derivative": "0.3*x*u"}},
        "controls": {"u": {"values": [0, 1]}},
        "constraints": ["x <= 2.3"],
        "terminal_cost": "-x",
    }
    assert vdp_mpi.solve(problem, backend="numpy").replay.cost == pytest.approx(-math.exp(0.6), abs=1e-4)


def test_a_record_takes_numpy_scalars():
    record = {"settled": np.True_, "count": np.int64(3), "cost": np.float32(0.5)}
    assert unsealed(sealed(record)) == {"settled": True, "count": 3, "cost": 0.5}


RANGE = {"min": 0, "max": 2, "levels": 3}


@pytest.mark.parametrize(
    ("control", "constraints", "distance"),
    [
        (RANGE, [], 1.5 + 2 + 2),
        ({"values": [0, 1, 2]}, [], 1 + 2 + 2),
        (RANGE | {"max_switches": 2}, [], 1 + 2 + 2),
        (RANGE, ["u <= 1 or u == 2"], 1 + 2 + 2),
    ],
)
def test_a_replay_ramps_a_control_only_through_values_that_it_can_take(control, constraints, distance):
    """The best control is 1, 2, 2, and x is its integral."""
    problem = {
        "horizon": 3,
        "steps": 3,
        "states": {"x": {"initial": 0, "derivative": "u"}},
        "controls": {"u": control | {"max_rate": 1, "before": 0}},
        "constraints": constraints,
        "terminal_cost": "-x",
    }
    result = vdp_mpi.solve(problem, backend="numpy")
    assert result.replay.cost == pytest.approx(-distance) and bool(result.warnings) == (distance != 5)


def decay(rate, **more):
    states = {"x": {"initial": 1, "derivative": f"u - {rate}"}}
    return {"horizon": 12, "steps": 12, "states": states, "controls": {"u": {"values": [0, 0.1]}}} | more


@pytest.mark.parametrize("constraints", [[], ["x < 2"]])
def test_the_grid_is_not_blamed_for_a_history_that_is_admissible_on_it(constraints):
    problem = vdp_mpi.Problem.from_dict(decay("x", constraints=constraints))
    assert grid_to_blame(problem, lower(problem), [np.zeros(12, int)]) == []


def test_an_overflow_that_a_finer_grid_cures_is_named_as_such():
    (_, advice) = vdp_mpi.solve(decay("5*x^3"), backend="numpy").warnings
    assert "no finite states" in advice and "likely cause" not in advice
    assert vdp_mpi.solve(decay("5*x^3", substeps=8), backend="numpy").status == "optimal"


def test_the_grid_is_not_called_the_cause_where_no_grid_would_help():
    result = vdp_mpi.solve(decay("3*x", terminal_constraints=["x > 1e9"]), backend="numpy")
    assert result.status == "infeasible" and not any("likely cause" in text for text in result.warnings)
