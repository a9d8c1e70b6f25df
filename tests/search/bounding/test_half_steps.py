"""Constraints at the whole steps give ranges to the midpoint scheme's half steps."""

import itertools

import numpy as np
import pytest

import vdp_mpi
from vdp_mpi.discrete import Simulator, lower
from vdp_mpi.search import reachable_ranges

STATES = [
    {"order": 0.5, "derivative": "6*x*(1 - x)*(x - 0.2) - u*x"},
    {"order": 0.7, "derivative": "u - 1.2*x/(0.3 + x)"},
    {"terms": [{"kernel": "(t - s)^(-0.5)", "integrand": "3*x*(1 - x)*(x - 0.2)"}, {"integrand": "-0.1*u*x"}]},
]


@pytest.mark.parametrize("state", STATES)
def test_the_ranges_of_a_state_with_memory_are_narrow_and_hold_every_admissible_history(state):
    problem = {"horizon": 8, "steps": 10, "substeps": 4, "scheme": "midpoint", "constraints": ["0 <= x <= 1"]}
    problem |= {"states": {"x": {"initial": "0.3 + 0.01*t"} | state}, "controls": {"u": {"values": [0, 1]}}}
    discrete = lower(vdp_mpi.Problem.from_dict(problem))
    paths = Simulator(discrete)(discrete.held(np.array(list(itertools.product([0, 1], repeat=10))).T))
    x = paths.x[0][:, ~paths.broken().any(axis=0)]
    low, high, *_ = reachable_ranges(discrete).arrays
    assert np.all(low[0] <= x.min(axis=1)) and np.all(x.max(axis=1) <= high[0])
    assert low[0].min() > -1 and high[0].max() < 2
