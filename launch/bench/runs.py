"""Timed runs of the command line, each in a fresh process and a fresh folder."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from .problems import Document


def solve(problem: Document, *options: Any, ranks: int = 1, **env: str) -> Document:
    """result.json, with the `wall` seconds of the whole command and the `peak` megabytes of its largest process."""
    with tempfile.TemporaryDirectory(dir=Path(__file__).parents[2] / "results") as folder:
        Path(folder, "p.json").write_text(json.dumps(problem))
        launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
        command = [*launcher, sys.executable, "-m", "vdp_mpi", "p.json", *map(str, options)]
        quiet: Any = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
        start = time.perf_counter()
        usage = os.wait4(subprocess.Popen(command, cwd=folder, env=os.environ | env, **quiet).pid, 0)[2]
        measured = {
            "wall": time.perf_counter() - start,
            "peak": usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
        }
        return dict(json.loads(Path(folder, "results/p/result.json").read_text()) | measured)


def sweep(problem: Document, *options: Any, ranks: int = 1, **env: str) -> float:
    return float(solve(problem, "--method", "full", *options, ranks=ranks, **env)["seconds"]["solve"])
