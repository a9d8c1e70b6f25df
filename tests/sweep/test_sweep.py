import itertools
import math

import h5py
import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, ask, tables, values, write
from helpers.random_problems import random_problem
from helpers.seeds import seeds
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi.discrete import count_histories, lower
from vdp_mpi.sweep.schedule import slice_size


def assert_tables_match(folder, brute):
    stored = values(folder)
    assert stored
    for got, want in zip(stored, brute.value_tables()):
        np.testing.assert_allclose(got, list(want.values()), rtol=1e-7, atol=1e-8)


@pytest.mark.usefixtures("one_replay_grid")
@pytest.mark.parametrize("seed", seeds(0, 15))
def test_every_value_of_a_random_problem_agrees_with_brute_force_on_both_back_ends(seed):
    problem = random_problem(seed)
    brute = Brute(problem)
    for backend, limit in itertools.product(["c", "numpy"], ["all", [0, 40, 200][seed % 3]]):
        result = vdp_mpi.solve(problem, out=f"{backend}{limit}", method="full", backend=backend, store_limit=limit)
        assert result.status == ("optimal" if brute.optimum < np.inf else "infeasible")
        if brute.histories:
            assert_tables_match(f"{backend}{limit}", brute)
        if brute.optimum < np.inf:
            assert result.cost == pytest.approx(brute.optimum, 1e-7, 1e-8)
            assert brute.cost_of(result.controls) == pytest.approx(brute.optimum, 1e-7, 1e-8)


@pytest.mark.parametrize("backend", ["c", "numpy"])
@pytest.mark.parametrize("rules", [{}, {"max_rate": 2, "max_switches": 3}])
def test_tables_are_right_and_bit_identical_on_uneven_splits(backend, rules):
    problem = OSCILLATOR | {"controls": {"u": {"values": [-1, 0, 1]} | rules}, "constraints": ["sin(3*x) > -0.8"]}
    for ranks in 1, 5:
        result = ask(
            write(problem), "--out", ranks, "--grain", 1, "--backend", backend, "--store-limit", 2000, ranks=ranks
        )
        assert all(row["workers"] == min(ranks, row["histories"]) for row in result["stages"])
        assert all(row["compute"] > 0 and row["comm"] > 0 and row["select"] > 0 for row in result["stages"])
    assert tables("1") == tables("5")
    assert_tables_match("5", Brute(problem))
    with h5py.File("5/store.h5") as store:
        for row in result["stages"]:
            assert store[f"stages/{row['stage']}/timings"]["histories"].sum() == row["histories"]


def test_the_policy_is_the_lowest_level_on_a_tie():
    problem = OSCILLATOR | {"running_cost": "(u^2 - 1)^2", "terminal_cost": 0}
    for backend in "c", "numpy":
        result = vdp_mpi.solve(problem, out=backend, backend=backend, store_limit=500)
        assert result.controls["u"].tolist() == [-1] * 6
        assert not any(any(data) for (_, name), data in tables(backend).items() if name == "policy")


@pytest.mark.parametrize("backend", ["c", "numpy"])
@pytest.mark.parametrize("limit", [0, "all"])
def test_a_cost_of_minus_infinity_is_inadmissible_and_is_reported(backend, limit):
    problem = {"horizon": 2, "steps": 2, "states": {"x": {"initial": 2, "derivative": "u"}}}
    problem |= {"controls": {"u": {"values": [-1, 0]}}, "terminal_cost": "log(x)"}
    result = vdp_mpi.solve(problem, backend=backend, store_limit=limit)
    assert (result.cost, result.states["x"][-1]) == (0, 1)
    assert any("not finite" in warning for warning in result.warnings)
    guarded = vdp_mpi.solve(problem | {"constraints": ["x > 0"]}, backend=backend, store_limit=limit)
    assert (guarded.cost, guarded.warnings) == (0, [])


def test_an_infeasible_problem_names_the_condition_and_the_time():
    problem = {"horizon": 5, "steps": 5, "states": {"x": {"initial": 0, "derivative": "u"}}}
    problem |= {"controls": {"u": {"values": [1, 2]}}, "constraints": ["x >= 0", "x <= 2.5"]}
    assert (
        ask(write(problem), status=3)["reason"]
        == "The last histories are stopped at t = 3 by constraints[1] (x <= 2.5)."
    )
    late = problem | {"constraints": [], "terminal_constraints": ["x == 3"]}
    assert "t = 5 by terminal_constraints[0]" in vdp_mpi.solve(late).reason


def test_counts_follow_the_rules_exactly_beyond_64_bits():
    def count(steps, **control):
        problem = vdp_mpi.Problem.from_dict(OSCILLATOR | {"steps": steps, "controls": {"u": control}})
        return count_histories(lower(problem).rules, steps)[-1]

    assert count(300, values=[-1, 0, 1]) == 3**300
    assert count(200, values=[0, 1], max_switches=30) == 2 * sum(math.comb(199, k) for k in range(31))
    assert count(11, values=[0, 1], min_dwell=8 / 11) == 2 * 144  # no two switches in a row: Fibonacci's F(12)


def test_round_off_does_not_decide_whether_a_million_shares_are_sold():
    problem = {"horizon": 1, "steps": 7, "states": {"left": {"initial": 1e6, "derivative": "-rate"}}}
    problem |= {"controls": {"rate": {"values": [0, 1e6, 2e6]}}, "terminal_constraints": ["left == 0"]}
    assert vdp_mpi.solve(problem | {"running_cost": "(rate/1e6)^2"}).cost == pytest.approx(1)


@pytest.mark.parametrize(("histories", "workers"), [(1, 1), (7, 7), (81, 64), (10**7, 3), (10**7, 4096)])
def test_slices_cover_a_stage_and_every_worker_gets_one(histories, workers):
    left, sizes = histories, []
    while left:
        sizes.append(slice_size(left, workers, workers - len(sizes), 1e-6, histories * 1e-6 / workers, 2**20))
        left -= sizes[-1]
    assert len(sizes) >= workers and min(sizes) >= 1 and max(sizes) <= 2**20 and sum(sizes) == histories


@pytest.mark.parametrize("workers", [2, 64, 4096])
def test_a_run_of_days_keeps_to_about_a_hundred_slices_a_rank(workers):
    left, slices, seconds = 5_000_000, 0, 3 * 86_400
    while left:
        left -= slice_size(left, workers, workers - slices, seconds * workers / 5e6, seconds, 2**20)
        slices += 1
    assert slices <= 120 * workers
