"""Running launch/pbs.qsub without PBS. qstat and qsub are stand-ins that answer and record."""

import os
import subprocess
import sys
from pathlib import Path

from helpers.jobs import OSCILLATOR, ROOT, environment, write

ATTRIBUTES = """    Job_Name = mine
    Resource_List.place = scatter:excl
    Resource_List.select = 1:ncpus=2:mpiprocs=2
    Resource_List.walltime = 00:00:03
    project = two words
"""


def stand_in(path, body):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(f"#!/bin/sh\n{body}\n")
    os.chmod(path, 0o700)


def job(steps, options, ranks=2, **variables):
    """The exit status, and the arguments of qsub if it was called. Its environment is then in the file `exported`."""
    Path("attributes").write_text(ATTRIBUTES)
    Path("nodes").write_text("localhost\n" * ranks)
    stand_in("qstat", "cat attributes")
    stand_in("qsub", 'printf "%s\\n" "$@" > submitted; env > exported')
    env = environment(PBS_O_WORKDIR=os.getcwd(), PBS_JOBID="1", PBS_QUEUE="long", PBS_NODEFILE="nodes")
    env |= {"PROBLEM": write(OSCILLATOR | {"steps": steps}), "OPTIONS": options, "VDP_PYTHON": sys.executable}
    env |= {"VDP_MARGIN": "1", "PATH": f"{os.getcwd()}:{env['PATH']}"} | variables
    done = subprocess.run(["bash", ROOT / "launch/pbs.qsub"], env=env, stdin=subprocess.DEVNULL, timeout=60)
    return done.returncode, Path("submitted").read_text().splitlines() if Path("submitted").exists() else None
