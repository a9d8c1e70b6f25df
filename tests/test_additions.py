"""Events, delays that vary, hidden states, dwell times, the other schemes and unknowns, against brute force."""

import os

import numpy as np
import pytest
from brute import Brute, every_branch, with_values
from jobs import values
from random_additions import random_additions

import vdp_mpi

SEEDS = range(*map(int, os.environ.get("ADDITION_SEEDS", "0:30").split(":")))


@pytest.mark.parametrize("seed", SEEDS)
def test_every_value_agrees_with_brute_force_in_the_sweep_the_search_and_a_query(seed):
    problem = random_additions(seed)
    optimum = min(Brute(branch).optimum for branch in every_branch(problem))
    for method, backend in ("full", "c" if seed % 3 else "numpy"), ("search", "numpy"):
        result = vdp_mpi.solve(problem, out=method, method=method, backend=backend, store_limit=200, time_limit=60)
        assert result.status == ("optimal" if optimum < np.inf else "infeasible")
        if optimum == np.inf:
            continue
        brute = Brute(with_values(problem, result.unknowns))
        assert [result.cost, brute.cost_of(result.controls)] == pytest.approx([optimum] * 2, 1e-7, 1e-8)
        for got, want in zip(values(method), brute.value_tables()):
            np.testing.assert_allclose(got, list(want.values()), rtol=1e-7, atol=1e-8)
        simulated = vdp_mpi.simulate(problem, result.controls | result.unknowns)
        assert simulated.cost == pytest.approx(optimum, 1e-7, 1e-8)
        history = brute.histories[seed % len(brute.histories)][:2]
        answer = result.query(dict(zip(problem["controls"], brute.levels[list(history)].T)))
        assert answer.value == pytest.approx(brute.value_tables()[len(history)][history], 1e-7, 1e-8)
