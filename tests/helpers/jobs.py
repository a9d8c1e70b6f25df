"""Running the command line as a user does."""

import io
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import h5py

from vdp_mpi.cli.dispatch import dispatch
from vdp_mpi.parallel import Team
from vdp_mpi.search.driver import REFUTED

ROOT = Path(__file__).resolve().parents[2]
OSCILLATOR = {
    "horizon": 4,
    "steps": 6,
    "states": {"x": {"initial": 0.5, "integrand": "cos(2*(t-s)) / (1+t-s) * (u + x - x^3)"}},
    "controls": {"u": {"values": [-1, 0, 1]}},
    "running_cost": "(x - 0.5*sin(2*t))^2 + 0.1*u^2",
    "terminal_cost": "x^2",
}


def write(problem, name="p.json"):
    Path(name).write_text(json.dumps(problem))
    return name


def environment(**extra):
    return os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"} | extra


def start(*args, ranks=1, prefix=(), program=("-m", "vdp_mpi"), **env):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*prefix, *launcher, sys.executable, *program, *map(str, args)],
        env=environment(**env),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def processes(job):
    """The job's process and all below it, parents first."""
    table = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid="], text=True).split()
    found = [job.pid]
    for parent in found:
        found += [int(pid) for pid, ppid in zip(table[::2], table[1::2]) if int(ppid) == parent]
    return found


def kill(job):
    for pid in processes(job):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    job.communicate()


def finish(job, timeout=120):
    try:
        out, err = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(job)
        raise
    assert "Traceback" not in err and REFUTED not in err, err
    return job.returncode, out, err


def run(*args, **options):
    """In a process of its own, unless the test uses the fixture `in_process` and this needs no ranks or environment."""
    if options or not os.environ.get("COMMANDS_IN_PROCESS"):
        return finish(start(*args, **options))
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = Team().lead(lambda team: dispatch(team, list(map(str, args))))
    return code, out.getvalue(), err.getvalue()


def ask(*args, status=0, **options):
    code, out, err = run(*args, "--json", **options)
    assert code == status, err
    return json.loads(out)


def wait_for(condition, job=None, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline and (job is None or job.poll() is None)
        time.sleep(0.002)


def tables(folder):
    """Every stored value and policy, as bytes."""
    with h5py.File(Path(folder, "store.h5")) as store:
        return {
            (i, name): data[:].tobytes()
            for i, stage in store["stages"].items()
            for name, data in stage.items()
            if name != "timings"
        }


def values(folder):
    with h5py.File(Path(folder, "store.h5")) as store:
        return [store[f"stages/{i}/value"][:] for i in range(len(store["stages"]))]


def slices(folder="run"):
    """The stage, start, stop and checksum of each slice in the log."""
    with suppress(OSError):
        found = re.findall(r'"slice": \[([\d, ]+)\]', Path(folder, "unfinished/log.jsonl").read_text())
        return [tuple(map(int, numbers.split(","))) for numbers in found]
    return []
