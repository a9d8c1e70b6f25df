"""The cheapest path through the rules, against a list of all the admissible histories."""

import numpy as np
import pytest
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi.discrete import lower
from vdp_mpi.search.bounding.paths import Automaton

RULES = [{}, {"min_dwell": 2}, {"max_switches": 2}, {"max_rate": 1, "before": 0}, {"min_dwell": 3, "max_switches": 1}]


@pytest.mark.parametrize("temperature", [0.0, 0.7])
@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("rules", RULES, ids=str)
@np.errstate(all="ignore")
def test_the_least_cost_and_the_reduced_costs_are_those_of_the_histories(rules, pairs, temperature):
    problem = {"horizon": 6, "steps": 6, "states": {"x": {"initial": 0, "derivative": "u"}}, "running_cost": "x"}
    problem["controls"] = {"u": {"values": [0, 1, 2]} | rules}
    automaton = Automaton.of(lower(vdp_mpi.Problem.from_dict(problem)).rules, 6, pairs)
    brute = Brute(problem)
    levels = np.array(brute.histories)[np.isfinite(brute.costs.sum(axis=0))]
    matches = levels[..., None] == automaton.level
    if pairs:
        matches &= np.hstack([levels[:, :1], levels[:, :-1]])[..., None] == automaton.previous
    keys, costs = matches.argmax(axis=2), np.random.default_rng(0).normal(size=(6, len(automaton.level)))
    totals = costs[np.arange(6), keys].sum(axis=1)

    def least(values):
        return -temperature * np.log(np.exp(-values / temperature).sum()) if temperature else values.min(initial=np.inf)

    assert automaton.to_go(costs, temperature)[0, 0] == pytest.approx(least(totals))
    through = [[least(totals[keys[:, i] == key]) - least(totals) for key in range(costs.shape[1])] for i in range(6)]
    reduced = automaton.by_key(automaton.reduced_costs(costs, temperature), temperature)
    assert reduced == pytest.approx(np.array(through), abs=1e-12)
