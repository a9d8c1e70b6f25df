"""Linear programmes, paving and implied conditions narrow the ranges, and lose no history."""

import numpy as np
import pytest
from helpers.bounds import assert_in_ranges, first_admissible
from helpers.random_feedback import KINDS, population
from helpers.random_problems import random_problem
from helpers.seeds import seeds

import vdp_mpi
from vdp_mpi.discrete import Simulator, lower
from vdp_mpi.search.bounding.lagrangian import form_of
from vdp_mpi.search.bounding.propagation import narrowed
from vdp_mpi.search.bounding.ranges import anywhere


def ranges_of(problem, cells=200, window=0):
    form = form_of(lower(vdp_mpi.Problem.from_dict(problem)))
    return narrowed(anywhere(form), cells, compiled=False, window=window)


@pytest.mark.parametrize("seed", seeds(7000, 12))
def test_ranges_with_linear_programmes_hold_every_admissible_history(seed):
    problem, costs = first_admissible([*KINDS, random_problem][seed % 6], seed)
    assert_in_ranges(ranges_of(problem, window=[2, 5, 24][seed // 6 % 3]), costs, np.inf)


def test_linear_programmes_see_that_a_delayed_state_holds_growth_back():
    problem = {"horizon": 3, "steps": 30, "controls": {"u": {"values": [0, 5]}}, "running_cost": "-u"}
    problem["states"] = {"x": {"initial": 2, "before": 2, "derivative": "3*x*(1 - delayed(x, 0.3)/5) - u"}}
    problem["constraints"] = ["x >= 2"]
    unharvested = max(vdp_mpi.simulate(problem, [0] * 30).states["x"])
    assert unharvested <= ranges_of(problem, window=12).high[0].max() < 2 * unharvested
    assert ranges_of(problem).high[0].max() > 4 * unharvested


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_a_constraint_on_the_level_stops_a_state_with_memory(scheme):
    """Above 0.5 nothing may be added, and one step adds 0.02."""
    problem = {"horizon": 1, "steps": 100, "scheme": scheme, "controls": {"u": {"values": [0, 1]}}}
    problem["states"] = {"x": {"initial": 0, "kernel": "1 + 1/(1 + t - s)", "integrand": "u"}}
    problem |= {"constraints": ["u*x <= 0.5"], "running_cost": "-u"}
    assert 0.5 < ranges_of(problem, cells=16).high[0].max() < 0.56


def test_a_state_under_a_root_is_not_negative():
    problem = {"horizon": 8, "steps": 8, "controls": {"u": {"values": [-1, 1]}}, "running_cost": "sqrt(x)"}
    problem["states"] = {"x": {"initial": 2, "derivative": "u"}}
    low = ranges_of(problem).low[0]
    assert low == pytest.approx([2, 1, 0, 1, 0, 1, 0, 1, 0], abs=1.01) and low[:-1].min() >= 0


def test_a_root_that_is_not_always_taken_implies_nothing():
    problem = {"horizon": 8, "steps": 8, "controls": {"u": {"values": [-1, 1]}}}
    problem |= {"states": {"x": {"initial": 2, "derivative": "u"}}, "running_cost": "where(x > 0, sqrt(x), 0)"}
    assert ranges_of(problem).low[0, -1] <= -6


@pytest.mark.parametrize("seed", seeds(7500, 10))
def test_bounds_by_slopes_hold_every_history_across_kinks_jumps_and_poles(seed):
    problem, costs = first_admissible(population, seed)
    form = form_of(lower(vdp_mpi.Problem.from_dict(problem)))
    histories = np.array([history for history, cost in costs.items() if cost < np.inf])
    x = Simulator(form.discrete)(form.discrete.held(histories.T)).x
    low, high, *_ = narrowed(anywhere(form), [1, 8, 120][seed % 3], compiled=False).arrays
    assert (low[:3] <= x.min(axis=2)).all() and (x.max(axis=2) <= high[:3]).all()


def test_a_share_that_follows_a_state_with_memory_stays_between_0_and_1():
    states = {
        "heat": {"initial": 0, "order": 0.5, "derivative": "3*u"},
        "share": {"initial": 0, "derivative": "4*(1 - share)/(1 + exp(20*(1 - heat)))"},
    }
    problem = {"horizon": 4, "steps": 60, "scheme": "midpoint", "controls": {"u": {"values": [0, 1]}}}
    ranges = ranges_of(problem | {"states": states, "running_cost": "u - share"})
    assert ranges.low[1].min() > -1e-3 and ranges.high[1].max() < 1.001


def test_a_population_with_a_distributed_delay_keeps_its_sign_under_the_midpoint_scheme():
    """It is cooperative, so the constant controls give the least and the most that it can be."""
    states = {
        "born": {"initial": 0, "kernel": "(t - s)*exp(s - t)", "integrand": "2*x/(1 + x)"},
        "x": {"initial": 1, "derivative": "born - (0.1 + 3*u)*x"},
    }
    problem = {"horizon": 20, "steps": 100, "scheme": "midpoint", "controls": {"u": {"values": [0, 1]}}}
    problem |= {"states": states, "running_cost": "x + u"}
    most, least = (vdp_mpi.simulate(problem, [u] * 100).states["x"][-1] for u in (0, 1))
    ranges = ranges_of(problem)
    assert least / 3 < ranges.low[1, -1] <= least and most <= ranges.high[1, -1] < 1.1 * most


def test_a_queue_that_drains_through_a_kink_stays_near_its_true_range():
    states = {"queue": {"initial": 0, "derivative": "2 - min(4*delayed(u, 2), 2 + queue)"}}
    problem = {"horizon": 40, "steps": 40, "substeps": 2, "scheme": "midpoint", "controls": {"u": {"values": [0, 1]}}}
    ranges = ranges_of(problem | {"states": states, "running_cost": "queue + u"})
    assert -1 < ranges.low[0].min() <= 0 and 80 <= ranges.high[0].max() < 100
