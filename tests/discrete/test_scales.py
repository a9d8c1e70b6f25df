"""No unit, offset or back end may change an answer."""

import math
import random

import numpy as np
import pytest
from helpers.seeds import seeds
from helpers.wide_problems import Units, random_units, wide_problem
from oracles import exact

import vdp_mpi

pytestmark = pytest.mark.usefixtures("one_replay_grid")
SEEDS = seeds(0, 15)


def history_of(result, problem):
    levels = np.array(exact.levels(problem["controls"]["U"]), float)
    return tuple(int(np.abs(levels - value).argmin()) for value in result.controls.get("U", []))


def is_doubted(result):
    return any("Round-off" in warning for warning in result.warnings)


def assert_is_best(result, problem, costs):
    best = min(costs.values())
    assert result.status == ("optimal" if best < math.inf else "infeasible")
    if best < math.inf:
        assert float(costs[history_of(result, problem)]) == pytest.approx(float(best), 1e-8, 1e-8)
        assert result.cost == pytest.approx(float(best), 1e-7, 1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_back_end_and_method_agrees_with_exact_arithmetic(seed):
    problem = wide_problem(seed)
    costs = exact.costs(problem)
    for backend in ["numpy", "c"] if seed % 4 == 0 else ["numpy"]:
        for method in "full", "search":
            assert_is_best(vdp_mpi.solve(problem, backend=backend, method=method, store_limit=100), problem, costs)


@pytest.mark.parametrize("seed", SEEDS)
def test_rescaling_or_shifting_changes_neither_the_status_nor_the_control(seed):
    plain, other = wide_problem(seed, Units()), wide_problem(seed, random_units(random.Random(-seed - 1)))
    first, second = (vdp_mpi.solve(problem, backend="numpy") for problem in (plain, other))
    assert first.status == second.status
    if history_of(first, plain) != history_of(second, other):  # then the two must tie
        levels = vdp_mpi.Problem.from_dict(plain).controls[0].levels
        assert vdp_mpi.simulate(plain, levels[list(history_of(second, other))]).cost == pytest.approx(
            first.cost, 1e-8, 1e-8
        )


def test_exact_ties_seldom_raise_a_doubt():
    assert sum(is_doubted(vdp_mpi.solve(wide_problem(seed), backend="numpy")) for seed in range(60)) <= 2


@pytest.mark.parametrize("big_m", ["1e20*u", "1e30*(u > 0)", "where(u, 1e30, 0)", "1e30*(y > 1.5)", "1e30*prev(u)"])
@pytest.mark.parametrize("derivative", ["v", "v - 1e-9*x"])
def test_a_big_m_term_that_is_switched_off_allows_nothing(big_m, derivative):
    states = {"x": {"initial": 0, "derivative": derivative}, "y": {"initial": 0, "derivative": "u"}}
    problem = {"horizon": 2, "steps": 2, "states": states, "controls": {"u": {"values": [0, 1]}, "v": {"values": [1]}}}
    for limit, holds in (1, True), (0.999999, False):
        condition = {"constraints": [f"t != 1 or x <= {limit} + {big_m}"]}
        assert (vdp_mpi.simulate(problem | condition, {"u": [0, 0], "v": [1, 1]}).cost == 0) == holds


@pytest.mark.parametrize("limit", ["1", "1 + 1e20*v"])
def test_a_state_that_has_decayed_misses_its_limit_by_no_more_than_1e_9_of_it(limit):
    problem = {"horizon": 4, "steps": 4, "states": {"x": {"initial": 1e12, "derivative": "u - x"}}}
    problem |= {"controls": {"u": {"values": [1]}, "v": {"values": [0, 1]}}}
    problem |= {"constraints": [f"t == 0 or x <= {limit}"]}
    for second, holds in (1, True), (1 + 3e-9, False):
        assert (vdp_mpi.simulate(problem, {"u": [1, second, 1, 1], "v": [0] * 4}).cost == 0) == holds


def test_a_control_that_breaks_a_condition_by_more_than_its_own_round_off_is_never_returned():
    """The level that is never taken makes the scale of x so large that 1.000001 passes for 1."""
    problem = {"horizon": 2, "steps": 2, "states": {"x": {"initial": 0, "derivative": "u"}}}
    problem |= {"controls": {"u": {"values": [0, 1.000001, 1e12]}}}
    problem |= {"terminal_constraints": ["x <= 1"], "terminal_cost": "-x"}
    for method in "full", "search":
        with pytest.raises(vdp_mpi.ProblemError, match=r"misses terminal_constraints\[0\].* by 1e-06"):
            vdp_mpi.solve(problem, method=method, backend="numpy")
    assert vdp_mpi.solve(problem | {"tolerance": 0}, backend="numpy").cost == 0
