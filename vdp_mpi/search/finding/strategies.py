"""A worker's turn at finding a better control, in one of several ways."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import lru_cache

import numpy as np

from ...arrays import Floats
from ...discrete import soften
from ...errors import RunError
from ...kernels import Block, Kernel, Layout
from ...parallel import Worker
from ..bounding.bound import Bound
from ..incumbent import Incumbent
from ..tree.pruning import pruning_by
from .local_search import LocalSearch
from .relaxation import Relaxation

PENALTY = 1e8  # on a violation, so that a descent mends it before it looks at the cost
RELAXING = 0.6  # the share of a turn that a relaxation may take; rounding and descent get the rest


class Strategy(Enum):
    BEAM = "a beam, and a short descent"
    LOCAL_SEARCH = "descents from the incumbent and from its neighbours"
    RELAX_EVENLY = "a relaxation that starts with all levels alike"
    RELAX_INCUMBENT = "a relaxation that starts at the incumbent"
    RELAX_AT_RANDOM = "a relaxation that starts anywhere"


@np.errstate(all="ignore")
def find_control(strategy: Strategy, best: Incumbent, seed: int, seconds: float, worker: Worker) -> Incumbent:
    local = LocalSearch(worker.kernel, seed, time.monotonic() + seconds)
    with suppress(RunError):  # the time is up, or the softened kernel cannot be built
        if strategy is Strategy.LOCAL_SEARCH and best.history:
            local.iterate(local.descend(best, 2048))
        elif strategy in (Strategy.BEAM, Strategy.LOCAL_SEARCH):
            start = _by_beam(local, width=64 << seed % 6)
            if strategy is Strategy.LOCAL_SEARCH:  # mending takes a kernel of its own, so a first look does without
                start = _mended(local, start)
            if start.cost < math.inf:
                local.descend(start, 256)
        else:
            relaxation = Relaxation(worker.kernel.discrete, worker.stop)
            if strategy is Strategy.RELAX_INCUMBENT and best.history:
                relaxation.start_at(best.history)
            elif strategy is not Strategy.RELAX_EVENLY:
                relaxation.start_anywhere(local.rng)
            _by_relaxation(local, relaxation, seconds)
    return local.best


@np.errstate(all="ignore")
def guided_beam(bounds: tuple[Bound, ...], seed: int, seconds: float, worker: Worker) -> Incumbent:
    """A beam that keeps the nodes with the lowest bounds, and a descent from its best."""
    local = LocalSearch(worker.kernel, seed, math.inf)
    with suppress(RunError):
        pruning = pruning_by(bounds, worker.kernel)
        local.deadline = time.monotonic() + seconds
        local.beam(64, pruning.lower, pruning.kernel)
        start = local.beam(512 << 2 * seed, pruning.lower, pruning.kernel)
        if start.history:
            local.descend(start, 256)
    return local.best


def _by_beam(local: LocalSearch, width: int) -> Incumbent:
    local.beam(16)  # so that there is a control, however soon the time is up
    start = local.beam(width)
    return start if start.history else local.offer(Relaxation(local.kernel.discrete, local.kernel.stop).rounded())


def _by_relaxation(local: LocalSearch, relaxation: Relaxation, seconds: float) -> None:
    relaxation.descend(RELAXING * seconds)
    local.deadline = max(local.deadline, time.monotonic() + (1 - RELAXING) * seconds)
    starts = {local.offer(relaxation.rounded()), local.beam(256, _by_costate(local.kernel, relaxation.prices))}
    for start in sorted(starts):
        if start.history:
            local.descend(local.descend(_mended(local, start), 128), 1024)


def _by_costate(kernel: Kernel, costate: Floats) -> Callable[[Block], Floats]:
    """The cost so far, plus what the co-state says that the past is worth."""
    slopes = kernel.layout.priced(costate[None])[0]
    return lambda block: block.so_far + np.nan_to_num(slopes[block.stage][0] @ block.nodes)


@lru_cache(maxsize=1)
def _softened(kernel: Kernel) -> Kernel:
    layout = Layout(soften(kernel.discrete, defaultdict(lambda: PENALTY), 1))
    return type(kernel)(layout, kernel.prepare(layout), kernel.stop)


def _mended(local: LocalSearch, start: Incumbent) -> Incumbent:
    """A start that breaks a constraint first descends on the problem where constraints are penalties."""
    if start.cost < np.inf or not local.kernel.discrete.constrained:
        return start
    began = time.monotonic()
    kernel = _softened(local.kernel)
    local.deadline += time.monotonic() - began
    soft = LocalSearch(kernel, int(local.rng.integers(2**32)), (time.monotonic() + local.deadline) / 2)
    with suppress(RunError):
        soft.descend(soft.offer(start.history), 256)
    return local.offer(soft.best.history or start.history)
