"""launch/test runs these under mpirun."""

import gc

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR
from oracles.brute import Brute
from oracles.brute_after import BruteAfter
from threadpoolctl import threadpool_info, threadpool_limits

import vdp_mpi

pytestmark = pytest.mark.mpi(min_size=3)


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.mark.parametrize("method", ["full", "search"])
def test_every_rank_gets_the_result_and_can_query_it(world, method):
    result, brute = vdp_mpi.solve(OSCILLATOR, comm=world, grain=1, method=method), Brute(OSCILLATOR)
    assert result.ranks == world.size and result.cost == pytest.approx(brute.optimum)
    assert result.query([world.rank % 3 - 1]).value == pytest.approx(brute.value_tables()[1][world.rank % 3,])


def test_a_planner_goes_on_alike_on_every_rank(world):
    planner = vdp_mpi.Planner(OSCILLATOR, receding=False, comm=world, work_limit=20)
    planner.plan()
    planner.advance(0.6, {"x": 0.41})
    plan = planner.plan()
    assert plan.ranks == world.size
    assert plan.cost == pytest.approx(BruteAfter(OSCILLATOR, [0.6], {1: {"x": 0.41}}).optimum)


def test_a_large_store_is_shared_and_goes_with_the_last_result(world):
    result = vdp_mpi.solve(OSCILLATOR, comm=world, set={"steps": 12})
    path = result._archive.source
    assert path.stat().st_nlink > 0 and result.query([]).value == pytest.approx(result.cost)
    del result
    gc.collect()
    world.Barrier()
    assert not path.parent.exists()


def test_blas_has_one_thread_on_each_rank(world):
    seen = set()

    def square(x):
        seen.update(pool["num_threads"] for pool in threadpool_info())
        return np.float64(x) ** 2

    with threadpool_limits(2):
        vdp_mpi.solve(OSCILLATOR | {"terminal_cost": "f(x)"}, functions={"f": square}, comm=world, grain=1)
    assert seen == {1}


def test_the_halves_of_a_split_communicator_solve_their_own_problems(world):
    half, problem = world.Split(world.rank % 2), OSCILLATOR | {"steps": 4 + world.rank % 2}
    result = vdp_mpi.solve(problem, comm=half, grain=1)
    assert result.ranks == half.size and result.cost == pytest.approx(Brute(problem).optimum)


def test_the_caller_s_own_messages_are_left_alone(world):
    request = world.isend("mine", (world.rank + 1) % world.size)
    vdp_mpi.solve(OSCILLATOR, comm=world)
    assert world.recv() == "mine"
    request.wait()


def test_bad_input_is_raised_on_every_rank(world):
    with pytest.raises(vdp_mpi.ProblemError, match="volts"):
        vdp_mpi.solve(OSCILLATOR | {"terminal_cost": "volts"}, comm=world)


def test_lambdas_work_and_a_failure_on_one_worker_ends_all(world):
    problem = OSCILLATOR | {"terminal_cost": "f(x)"}
    result = vdp_mpi.solve(problem, functions={"f": lambda x: np.float64(x) ** 2}, comm=world, grain=1)
    assert result.cost == pytest.approx(Brute(OSCILLATOR).optimum)
    with pytest.raises(RuntimeError, match=r"Rank 2 failed.*ZeroDivision"):
        vdp_mpi.solve(problem, functions={"f": lambda x: np.float64(x) + 1 / (world.rank - 2)}, comm=world, grain=1)
