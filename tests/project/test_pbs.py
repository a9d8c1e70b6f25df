"""No PBS runs here. The script, mpirun and the solver are real; qstat and qsub are stand-ins that answer and record."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers.jobs import OSCILLATOR, ROOT, environment, write

ATTRIBUTES = """    Job_Name = mine
    Resource_List.place = scatter:excl
    Resource_List.select = 1:ncpus=2:mpiprocs=2
    Resource_List.walltime = 00:00:03
    project = two words
"""


def job(steps, options):
    """The exit status, and the arguments of qsub if it was called."""
    Path("attributes").write_text(ATTRIBUTES)
    Path("nodes").write_text("localhost\nlocalhost\n")
    for name, body in ("qstat", "cat attributes"), ("qsub", 'printf "%s\\n" "$@" > submitted'):
        Path(name).write_text(f"#!/bin/sh\n{body}\n")
        os.chmod(name, 0o700)
    env = environment(PBS_O_WORKDIR=os.getcwd(), PBS_JOBID="1", PBS_QUEUE="long", PBS_NODEFILE="nodes")
    env |= {"PROBLEM": write(OSCILLATOR | {"steps": steps}), "OPTIONS": options, "VDP_PYTHON": sys.executable}
    env |= {"VDP_MARGIN": "1", "PATH": f"{os.getcwd()}:{env['PATH']}"}
    done = subprocess.run(["bash", ROOT / "launch/pbs.qsub"], env=env, stdin=subprocess.DEVNULL, timeout=60)
    return done.returncode, Path("submitted").read_text().splitlines() if Path("submitted").exists() else None


@pytest.mark.parametrize(("steps", "options"), [(26, "--time-limit 1000"), (300, "--method search")])
def test_a_job_that_is_cut_short_is_submitted_again_like_the_first(steps, options):
    resources = ["-l", "walltime=00:00:03", "-l", "select=1:ncpus=2:mpiprocs=2", "-l", "place=scatter:excl"]
    assert job(steps, options)[1][:-1] == ["-V", "-q", "long", *resources, "-P", "two words", "-N", "mine"]


def test_a_job_that_fails_is_not_submitted_again():
    assert job(0, "") == (2, None)
