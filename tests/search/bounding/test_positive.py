"""Jensen's inequality changes no history of a positive system, and gives it a bound."""

import numpy as np
import pytest
from helpers.bounds import QUICK, equipped, first_admissible, middling, take_step, tightened
from helpers.random_feedback import renewal
from helpers.seeds import seeds

from vdp_mpi.discrete import Simulator
from vdp_mpi.search import Instance, reachable_ranges
from vdp_mpi.search.bounding.positive import Logarithms, positive_states, with_logarithms


def positive_problem(seed):
    """With its costs, its team and its ranges. A seed whose state spans too little is replaced by another."""
    for attempt in range(50):
        problem, costs = first_admissible(renewal, seed + 7919 * attempt)
        team, discrete = equipped(problem)
        if positive_states(ranges := reachable_ranges(discrete)) and not ranges.vast_points:
            return costs, team, ranges
    pytest.fail("none of the problems is positive")


@pytest.mark.parametrize("seed", seeds(8000, 4))
def test_with_any_shares_every_history_keeps_its_cost(seed):
    costs, _, ranges = positive_problem(seed)
    rng, original = np.random.default_rng(seed), ranges.form.discrete
    reference = ranges.high[ranges.form.of_terms] * 10 ** rng.uniform(-4, 0, ranges.form.points)
    with np.errstate(all="ignore"):
        discrete, _ = with_logarithms(ranges, positive_states(ranges), reference)
    assert len(discrete.x0) == len(original.x0) + 1
    for history, cost in list(costs.items())[::5]:
        assert Simulator(discrete)(discrete.held(np.array(history))).cost() == pytest.approx(cost, 1e-9)


@pytest.mark.parametrize("seed", seeds(8100, 3))
def test_the_bound_in_logarithms_is_sound(seed):
    costs, team, ranges = positive_problem(seed)
    known = tightened(team, middling(ranges.form.discrete, costs, 0), turns=1)
    known.ranges = ranges
    part = Logarithms(Instance(team.worker.kernel, settings=QUICK), known)
    for _ in range(2):
        take_step(part, team.worker)
    assert -np.inf < known.bounds["logarithms"].value <= min(costs.values()) and not known.refuted


def test_growth_that_must_be_stopped_costs_what_its_rate_says():
    """Each generation is 4 times the last, or a quarter of it under u. So u is needed half of the time."""
    problem = {"horizon": 40, "steps": 40, "controls": {"u": {"values": [0, 1]}}, "running_cost": "u"}
    generation = {"kernel": "(t - s < 1) + 1e-3*exp(s - t)*(t - s)", "integrand": "(4 - 3.75*u)*F"}
    problem |= {"states": {"F": {"initial": "t == 0"} | generation}, "terminal_constraints": ["F <= 2"]}
    team, discrete = equipped(problem | {"constraints": ["F <= 100"]})
    known = tightened(team, middling(discrete, {(0, 1) * 20: 20.0}, 0), turns=1)
    part = Logarithms(Instance(team.worker.kernel, settings=QUICK), known)
    assert part.is_due() and known.floor < 2
    for _ in range(3):
        take_step(part, team.worker)
    assert 17 < known.floor <= 20
