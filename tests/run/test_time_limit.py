"""The time limit and signals end every phase. Those here would last minutes, so no test needs a quick machine."""

import json
import os
import signal
import stat
import time
from pathlib import Path

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, finish, run, start, wait_for, write

import vdp_mpi
from vdp_mpi import clock
from vdp_mpi.analysis.refinement import Refinement
from vdp_mpi.analysis.replay import replay
from vdp_mpi.discrete import Simulator, lower


@pytest.fixture
def endless_compiler():
    """It leaves the number of a process that it has started in the file `child`."""
    Path("cc").write_text(f'#!/bin/sh\nsleep 600 &\necho $! > "{Path.cwd()}/child"\nwait\n')
    os.chmod("cc", stat.S_IRWXU)
    yield {"CC": str(Path("cc").resolve()), "VDP_MPI_CACHE": "cache"}
    if Path("child").exists():
        wait_for(lambda: not is_running(Path("child").read_text().strip()))
    assert not list(Path().glob("cache/*"))


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_search_that_has_answered_does_not_wait_for_the_compiler(ranks, endless_compiler):
    code, out, err = run(write(OSCILLATOR), "--method", "search", "--json", ranks=ranks, **endless_compiler)
    assert (code, json.loads(out)["status"]) == (0, "optimal") and "NumPy" not in err


def test_the_time_limit_ends_a_compiler_that_a_sweep_waits_for(endless_compiler):
    code, out, err = run(write(OSCILLATOR), "--time-limit", 0.1, **endless_compiler)
    assert code == 75 and "longer --time-limit" in out + err


@pytest.mark.parametrize(("how", "ranks"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 2)])
def test_a_signal_ends_a_compiler_that_a_sweep_waits_for(how, ranks, endless_compiler):
    job = start(write(OSCILLATOR), ranks=ranks, **endless_compiler)
    wait_for(Path("child").exists, job)
    job.send_signal(how)
    code, out, _ = finish(job)
    assert code == 75 and "Stopped by a signal" in out


def test_a_replay_that_is_stopped_gives_a_coarser_estimate_with_an_honest_error():
    document = {"horizon": 1, "steps": 4, "states": {"x": {"initial": 1, "derivative": "-x"}}, "terminal_cost": "x"}
    problem = vdp_mpi.Problem.from_dict(document | {"controls": {"u": {"values": [0]}}})
    path, refinement = Simulator(lower(problem)).stepwise(np.zeros((1, 4))), Refinement(problem)
    began, whole, work = clock.spent(), replay(refinement, path), clock.spent()
    with clock.limit(stop=lambda: clock.spent() > work + 0.8 * (work - began)):
        found = replay(refinement, path)
    assert found.substeps < whole.substeps and "stopped" in found.reason and whole.reason is None
    assert abs(found.cost - np.exp(-1)) <= found.error


def slow_off_the_grid(x, u):
    """The states of the grid are whole numbers. A replay meets others at hundreds of points, and would take minutes."""
    if (x != np.round(x)).any():
        time.sleep(0.2)
    return u


@pytest.mark.parametrize("substeps", [1, "auto"])
def test_the_time_limit_ends_the_replay_and_the_choice_of_substeps(substeps):
    states = {"x": {"initial": 0, "derivative": "slow(x, u)"}}
    problem = {"horizon": 4, "steps": 4, "substeps": substeps, "states": states, "terminal_cost": "-x"}
    problem |= {"controls": {"u": {"values": [0, 1]}}}
    problem = vdp_mpi.Problem.from_dict(problem, functions={"slow": slow_off_the_grid})
    result = vdp_mpi.solve(problem, method="search", backend="numpy", time_limit=1)
    assert result.cost in (-4, None) and (result.cost is None or "time limit" in result.replay.reason)
