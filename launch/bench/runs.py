"""Timed runs of the command line, each in a fresh process and a fresh folder."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from .problems import Document

# A process inherits its parent's peak memory, so a small one starts the command and measures it.
_METER = """
import json, os, subprocess, sys, time
start = time.perf_counter()
job = subprocess.Popen(sys.argv[1:], **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL))
peak = os.wait4(job.pid, 0)[2].ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps({"wall": time.perf_counter() - start, "peak": peak / 1e6}))
"""


def solve(problem: Document, *options: Any, ranks: int = 1, **env: str) -> Document:
    """result.json, with the `wall` seconds of the whole command and the `peak` megabytes of its largest process."""
    with tempfile.TemporaryDirectory(dir=Path(__file__).parents[2] / "results") as folder:
        Path(folder, "p.json").write_text(json.dumps(problem))
        launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
        command = [*launcher, sys.executable, "-m", "vdp_mpi", "p.json", *map(str, options)]
        measured = subprocess.check_output([sys.executable, "-c", _METER, *command], cwd=folder, env=os.environ | env)
        return dict(json.loads(Path(folder, "results/p/result.json").read_text()) | json.loads(measured))


def sweep(problem: Document, *options: Any, ranks: int = 1, **env: str) -> float:
    return float(solve(problem, "--method", "full", *options, ranks=ranks, **env)["seconds"]["solve"])


def search_once(problem: Document, seconds: float, ranks: int, *options: str, **env: str) -> Document:
    return outcome(solve(problem, "--method", "search", "--time-limit", seconds, *options, ranks=ranks, **env))


def outcome(result: Document) -> Document:
    """The figures that the benchmark keeps of a search's result."""
    found = {key: result[key] for key in ("status", "cost", "lower_bound", "nodes")}
    replay = (result["polished"] or result)["replay"]
    return found | {"seconds": result["seconds"]["solve"], "replayed": replay and replay["cost"]}


def warm(problem: Document, seconds: float, ranks: int) -> Document:
    """With the kernel built, which is how the sweep is timed too."""
    search_once(problem, 0.01, 1, "--backend", "c")
    search_once(problem, 0.5, 1)  # a search begins with a smaller kernel
    return search_once(problem, seconds, ranks)
