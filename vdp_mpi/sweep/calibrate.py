"""Measures the rates of the cost model in `forecast.py`, on the real kernel and the real folder, in a second or two."""

import mmap
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..discrete import Rules
from ..kernels import Kernel, NodeBlock, Span
from ..kernels.tree import History
from ..parallel import Worker
from ..store import StageTable, writing
from ..system import peak_memory
from .schedule import FULL_VECTORS, SweepSchedule, policy_type, ratio
from .worker import SliceTimers, slice_values

SAMPLE_SECONDS = 0.04
SUBTREE_SECONDS = 2e-4


@dataclass(frozen=True)
class Rates:
    """The measured costs of a sweep's operations. All are in seconds, except `memory`, which is in bytes."""

    deep: float
    """The time for each node at or below the deepest stored stage."""
    subtree: float
    """What `deep` would be on a longer grid, where the subtrees under that stage are large."""
    walk: float
    """The time for each node that a slice of a higher stage passes."""
    select: float
    """The time to pick out one value of V(i+1, ·)."""
    descent: float
    """The time for each stage that a slice passes on its way down from the root, however small the slice is."""
    file: float
    """The time to write one slice and read it back, however small it is."""
    write: float
    """The time to write one history's entry. `read` is the time to read it."""
    read: float
    memory: float | None


def _random_history(rules: Rules, histories: list[int], stage: int, rng: np.random.Generator) -> History:
    if histories[stage] < 2**62:
        return rules.unrank(stage, int(rng.integers(histories[stage])))
    mode, history = 0, []
    for _ in range(stage):
        move = rng.integers(rules.first[mode], rules.first[mode + 1])
        mode = rules.target[move]
        history.append(int(rules.level[move]))
    return tuple(history)


def _timed(
    kernel: Kernel, schedule: SweepSchedule, stage: int, seconds_each: float, deep: bool, seconds: float
) -> tuple[SliceTimers, float, float]:
    """Solve random runs of siblings at this stage. Returns the timers, the nodes passed, and the children picked."""
    rules = kernel.rules
    rng = np.random.default_rng(0)
    timers = SliceTimers()
    nodes = children = 0.0
    while timers.total < seconds:
        history = _random_history(rules, schedule.histories, stage, rng)
        modes = rules.modes_along(history)
        wanted = min(SAMPLE_SECONDS / seconds_each, 2**18 / (1 if deep else rules.degree.max()))
        start = next((j for j in range(stage, 0, -1) if rules.paths(stage - j)[modes[j]] >= wanted / 2), 0)
        counts = [int(rules.paths(k)[modes[start]]) for k in range(stage - start + 2)]
        span = Span(history[:start], history[:start])
        with timers.on("compute"):
            slice_values(kernel, stage, span, counts[-2], None if deep else np.zeros(counts[-1]), timers)
        below = np.ones(len(rules.degree))
        for j in range(kernel.discrete.steps - 1, start - 1, -1) if deep else ():
            below = rules.sum_over_moves(below) + (j >= stage)
        nodes = nodes + (below[modes[start]] if deep else sum(counts))
        children = children + counts[-1]
        if not start and timers.total > SAMPLE_SECONDS:
            break
    return timers, nodes, children


def _subtree_rate(kernel: Kernel, histories: list[int], stage: int) -> float:
    """Return the seconds for each node in the subtrees under this stage.

    It times copies of one history, since the stage may have too few to fill the vectors.
    """
    rng = np.random.default_rng(0)
    seconds = 0.0
    nodes = 0
    copies = np.zeros(8 * FULL_VECTORS, int)
    while seconds < 4 * SAMPLE_SECONDS:
        block = NodeBlock.at(kernel, _random_history(kernel.rules, histories, stage, rng))
        start = time.perf_counter()
        kernel.to_go(stage, block.nodes, block.modes, copies)
        seconds += time.perf_counter() - start
        nodes += len(copies) * sum(int(kernel.rules.paths(k)[block.modes[0]]) for k in range(len(histories) - stage))
    return seconds / nodes


def _store_rates(folder: Path, level_count: int) -> tuple[float, float, float]:
    """Return the rates `file`, `write` and `read`, timed on a scratch file beside the run's folder."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.is_dir())
    kind, times = policy_type(level_count), []
    with writing(existing), tempfile.TemporaryDirectory(prefix=".plan-", dir=existing) as scratch:
        (file := Path(scratch, "table")).touch()
        table = StageTable(str(file), "plan", 0, 0, 8 * 2**21, kind.itemsize, mmap.PAGESIZE)
        first = 0
        for count in [mmap.PAGESIZE] * 5 + [2**19] * 3:  # whole pages, so there are no edges
            value, policy = np.ones(count), np.ones(count, kind)
            start = time.perf_counter()
            piece, _ = table.write(first, value, policy)
            middle = time.perf_counter()
            table.read([piece])
            times.append([middle - start, time.perf_counter() - middle])
            first += count
    write, read = np.median(times[5:], axis=0) / 2**19
    return float(np.median(times[:5], axis=0).sum()), float(write), float(read)


def calibrate(schedule: SweepSchedule, folder: Path, worker: Worker) -> Rates:
    kernel = worker.kernel
    histories = schedule.histories
    reached = schedule.reached
    each = [ratio(reached[-1] - above, n) * schedule.seconds_per_node + 2e-8 for above, n in zip(reached, histories)]
    highest = next(stage for stage, seconds in enumerate(each) if seconds <= SUBTREE_SECONDS)
    probe = max(highest, schedule.deepest)
    timers, deep_nodes, _ = _timed(kernel, schedule, probe, each[probe], True, 1.0)
    deep = timers.total / deep_nodes
    subtree = deep if probe == highest else min(deep, _subtree_rate(kernel, histories, highest))
    upper, nodes, children = _timed(kernel, schedule, max(schedule.deepest - 1, 0), 1e-7, False, 0.25)
    start = time.perf_counter()
    for _ in range(10):
        slice_values(kernel, 0, Span(), 1, np.zeros(histories[1]), SliceTimers())
    descent = (time.perf_counter() - start) / 20
    store = _store_rates(folder, kernel.rules.level_count)
    return Rates(deep, subtree, upper.compute / nodes, upper.select / children, descent, *store, peak_memory())
