"""The masters of the sweep and of the search on simulated ranks. cluster.py has the assumptions."""

import json
import math
import random
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from statistics import mean
from unittest.mock import patch

import numpy as np

from vdp_mpi import Problem
from vdp_mpi.clock import spend
from vdp_mpi.discrete import lower
from vdp_mpi.kernels import Kernel, NodeBlock
from vdp_mpi.parallel import Team
from vdp_mpi.progress import Reporter
from vdp_mpi.run.install import install_kernel
from vdp_mpi.run.methods import by_sweep
from vdp_mpi.run.options import Options
from vdp_mpi.run.record import plain
from vdp_mpi.search import Instance, Limit, Search
from vdp_mpi.search.bounding.tightening import BoundTightening
from vdp_mpi.search.bounding.tuning import LinearMultipliers
from vdp_mpi.search.finding.parts import FirstRelaxation, SimpleControls
from vdp_mpi.search.tree.part import Tree
from vdp_mpi.store import ArchiveWriter, RunFolder
from vdp_mpi.studies.plan import measure, plan_from
from vdp_mpi.sweep import Sweep
from vdp_mpi.sweep.schedule import FULL_VECTORS

from .problems import HERE, Document, oscillator

RESULTS = HERE.parents[1] / "results"
RANKS = (64, 256, 1024, 4096)
VECTOR = 8
TREE_SECONDS = 30
TREE_BLOCK = 256
NODE_SECONDS = 2e-4
"""Each real node stands for some ten thousand, so that one core can walk for all."""


def _subtree_seconds(kernel: Kernel, stage: int) -> list[float]:
    """For each history under this stage, measured several times."""
    block, samples = NodeBlock.at(kernel, (0,) * stage), []
    for _ in range(8):
        began = time.perf_counter()
        kernel.to_go(stage, block.nodes, block.modes, np.zeros(FULL_VECTORS, int))
        samples.append((time.perf_counter() - began) / FULL_VECTORS)
    return samples


def _sweep(ranks: int) -> Document:
    """Everything really runs, but for the subtrees under stage K: they cost their measured time, and give zeros."""
    from .cluster import Cluster, simulated_time

    problem, team = Problem.from_dict(oscillator(30)), Team()
    options = replace(Options.checked(None, "full", None, "64MiB", None, "c", False, None, None), out=RESULTS)
    schedule, rates = measure(team, problem, options, ranks, Reporter())
    kernel = team.worker.kernel
    samples = _subtree_seconds(kernel, schedule.deepest)

    def to_go(stage: int, nodes: np.ndarray, modes: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors = -(-len(chosen) // VECTOR)
        if stage == schedule.deepest:
            time.sleep(vectors * VECTOR * random.choice(samples))
        return np.zeros(len(chosen)), np.zeros(len(chosen), int)

    kernel.to_go = to_go
    with tempfile.TemporaryDirectory(dir=RESULTS) as place, RunFolder(Path(place)) as folder, simulated_time() as clock:
        cluster, began = Cluster(ranks, kernel, clock), clock.now()
        folder.open(problem.fingerprint(), "full", options.store_limit)
        writer = ArchiveWriter(folder, 0)
        outcome = by_sweep(Sweep(cluster, schedule, folder, writer, Reporter(), math.inf))
        writer.commit(problem.document, {})
        sizes = [path.stat().st_size for path in Path(place).rglob("*") if path.is_file()]
        folder.finish()
        seconds = clock.now() - began
    alone = mean(samples) * schedule.histories[schedule.deepest]
    found = {"seconds": seconds, "efficiency": alone / ranks / seconds, "slices": cluster.tasks - ranks}
    found |= {"files": len(sizes), "disk": sum(sizes), "memory": 1024 * resource.getrusage(0).ru_maxrss}
    plan = plan_from(problem, options, schedule, rates)
    forecast = {"seconds": plan.seconds, "disk": plan.disk, "memory": plan.memory_per_rank}
    ratios = {key: value / found[key] for key, value in forecast.items()}
    return found | {"plan_against_simulation": ratios, "workers": [row.workers for row in outcome.stages]}


def _tree(ranks: int) -> Document:
    """The real tree of the oscillator under its linear bound, with real pruning, splitting and rounds."""
    from .cluster import Cluster, simulated_time

    team, discrete = Team(), lower(Problem.from_dict(oscillator(80)))
    install_kernel(team, discrete, "c", Reporter())
    kernel, saving = team.worker.kernel, []
    parts = [SimpleControls, FirstRelaxation, BoundTightening, LinearMultipliers, Tree]
    alone = Search(team, Instance(kernel), Reporter(), parts=parts)
    alone.run(Limit(work=1.5))
    advance = kernel.advance

    def slowly(stage: int, nodes: np.ndarray, so_far: np.ndarray, parents: np.ndarray, levels: np.ndarray) -> tuple:
        work = NODE_SECONDS * len(parents) if len(parents) > VECTOR else 0
        time.sleep(work)
        spend(work)
        return advance(stage, nodes, so_far, parents, levels)

    def save(content: Document) -> None:
        began = time.monotonic()
        folder.save("search", content)
        saving.append(time.monotonic() - began)

    kernel.advance = slowly
    with tempfile.TemporaryDirectory(dir=RESULTS) as place, RunFolder(Path(place)) as folder, simulated_time() as clock:
        folder.open("tree", "search", None)
        cluster, began = Cluster(ranks, kernel, clock), clock.now()
        search = Search(cluster, Instance(kernel), Reporter(), alone.known.saved(), save, [Tree])
        search.known.bounds = alone.known.bounds
        with patch("vdp_mpi.kernels.tree.BLOCK", TREE_BLOCK):
            search.run(Limit(TREE_SECONDS))
        seconds = clock.now() - began
    busy = cluster.busy_seconds / ranks / seconds
    return {"busy": busy, "saving": sum(saving) / seconds, "turns": cluster.tasks, "rounds": search.parts[0].passes}


def _apart(kind: str, ranks: int) -> Document:
    """In a process of its own, whose peak memory is then that of this run."""
    command = [sys.executable, "-m", __name__, kind, str(ranks)]
    return json.loads(subprocess.check_output(command, cwd=HERE.parent, timeout=1800))


def simulated_sweep() -> Document:
    return {ranks: _apart("sweep", ranks) for ranks in RANKS}


def simulated_tree() -> Document:
    return {ranks: _apart("tree", ranks) for ranks in RANKS[:2]}


if __name__ == "__main__":
    print(json.dumps(plain({"sweep": _sweep, "tree": _tree}[sys.argv[1]](int(sys.argv[2])))))
