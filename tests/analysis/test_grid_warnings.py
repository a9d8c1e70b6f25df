"""Ordinary files on which the grid misleads, and the warnings that say so. The right values are in closed form."""

import math

import pytest
from helpers.jobs import run, write
from helpers.small_problems import one_state, warned
from scipy import special

import vdp_mpi


def test_a_grid_that_makes_a_problem_infeasible_is_blamed_and_a_model_that_does_is_not():
    unstable = one_state("9*(u - x)", [0.2, 0.8], 4, initial=0.5, constraints=["0 <= x <= 1"])
    overshooting = one_state("-x*u", [0.9], 4, initial=1, terminal_constraints=["x > 0.01"])
    for document in unstable, overshooting:
        coarse, fine = (vdp_mpi.solve(document, set={"substeps": count}, backend="numpy") for count in (1, 20))
        assert (coarse.status, fine.status) == ("infeasible", "optimal")
        assert warned(coarse, "grid is the likely cause", "substeps")
    assert not vdp_mpi.solve(one_state("u", [1, 2], terminal_constraints=["x < 0"]), backend="numpy").warnings


SPIKE = {"at": [0, 0.6101, 0.6102, 0.6103, 1], "values": [0, 0, 1e4, 0, 0]}


@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        (one_state("2500*(0.3833 < t < 0.3841)", [1]), 2),
        (one_state("2500*((t > 0.3833) - (t > 0.3841))", [1]), 2),
        (one_state("-2500*x*(abs(t - 0.3837) < 0.0004)", [1], initial=1), math.exp(-2)),
        (one_state("1e4*(mod(t - 0.0131, 0.093) < 1e-4)", [1]), 11),
        (one_state("p(t)", [1], tables={"p": SPIKE}), 1),
        (one_state("p(t)", [1], tables={"p": SPIKE | {"interpolation": "hold"}}), 1),
        (one_state("1e4*exp(-((t - 0.6101)/1e-4)^2)", [1]), math.sqrt(math.pi)),
        (one_state("1e4*(0.1101 < t < 0.1102) + delayed(x, 0.5)", [1]), 1 + 0.5 - 0.11015),
        (one_state("0", [1], running_cost="1e4*(0.6101 < t < 0.6102)"), 1),
        (
            one_state("", [1])
            | {"states": {"x": {"initial": 0, "order": 0.5, "derivative": "1e4*(0.61 < t < 0.6101)"}}},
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
    assert not warned(vdp_mpi.solve(one_state(derivative, [1]), backend="numpy"), "The grid misses")


def test_a_polished_control_that_breaks_a_constraint_between_points_says_so():
    document = one_state("u", {"min": 0, "max": 1, "levels": 2}, constraints=["u + x <= 0.9"], running_cost="-u")
    code, out, err = run(write(document), "--polish")
    assert code == 0 and "the polished control breaks constraints[0]" in err
    assert "breaks a constraint by" in next(line for line in out.splitlines() if line.startswith("Polished"))


def test_the_error_of_a_replay_does_not_cry_wolf_where_the_coarsest_grid_is_far_off():
    """x = cos(20·t), so the cost is the square of a small difference."""
    states = {"x": {"initial": 1, "derivative": "20*y"}, "y": {"initial": 0, "derivative": "-20*x"}}
    document = one_state("", [0], steps=100, scheme="midpoint", substeps=8, terminal_cost="(x - 0.4)^2") | {
        "states": states
    }
    result = vdp_mpi.solve(document, backend="numpy")
    assert abs(result.replay.cost - (math.cos(20) - 0.4) ** 2) <= result.replay.error < 1e-6
    assert not warned(result, "rough")
