"""A worker's turn at finding a better control, in one of several ways."""

import math
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache, partial

import numpy as np

from ...arrays import Floats
from ...discrete import Discrete, soften
from ...errors import RunError, Stopped
from ...kernels import Kernel
from ...parallel import Worker
from ..bounding.lagrangian import LagrangianBound
from ..incumbent import Finds, Incumbent
from ..tree.pruning import pruning_by
from .local_search import LocalSearch
from .model import model
from .relaxation import MAX_UNKNOWNS, STRONGEST, Relaxation
from .relaxed import Relaxed, relaxed
from .rounding import SUM_UP_BEAM, ModelScore, OwedScore, recommended, summed_up

PENALTY = 1e8  # on a violation, so that a descent mends it before it looks at the cost
RELAXING = 0.7  # the share of a turn that a relaxation may take; rounding and descent get the rest
COARSE_UNKNOWNS = 100  # in the first relaxation of a problem that is too long to relax whole
MOST_MISSES = 3  # rounds of recommended changes that find nothing admissible


class Strategy(Enum):
    BEAM = "a beam, and a short descent"
    LOCAL_SEARCH = "descents from the incumbent and from its neighbours"
    RELAX_EVENLY = "a relaxation that starts with all levels alike"
    RELAX_AT_RANDOM = "a relaxation that starts anywhere"
    FROM_GUESS = "the user's control on the levels, and a relaxation that starts there"


@dataclass(frozen=True)
class Aids:
    coarse: Discrete | None = None
    """The problem with fewer substeps, for relaxations."""
    guess: Floats | None = None
    """Controls × steps."""


@np.errstate(all="ignore")
def find_control(strategy: Strategy, best: Incumbent, aids: Aids, seed: int, seconds: float, worker: Worker) -> Finds:
    local = LocalSearch(worker.kernel, seed, time.monotonic() + seconds)
    discrete = aids.coarse or worker.kernel.discrete
    with suppress(RunError):  # the time is up, or the softened kernel cannot be built
        if discrete.levels.shape[1] == 1:
            local.beam(1)
        elif strategy is Strategy.LOCAL_SEARCH and best.history:
            by_model = partial(_by_recommended_changes, local, relaxed(discrete, False))
            local.iterate(local.descend(by_model(best), 2048), by_model)
        elif strategy in (Strategy.BEAM, Strategy.LOCAL_SEARCH):
            _by_beam(local, 64 << seed % 6, mend=strategy is not Strategy.BEAM)
        else:
            _by_relaxations(local, discrete, strategy, best, aids.guess, seed)
    return local.finds


@np.errstate(all="ignore")
def guided_beam(bounds: tuple[LagrangianBound, ...], seed: int, seconds: float, worker: Worker) -> Finds:
    """A beam that keeps the nodes with the lowest bounds, and a descent from its best."""
    local = LocalSearch(worker.kernel, seed, math.inf)
    with suppress(RunError):
        pruning = pruning_by(bounds, worker.kernel)
        local.deadline = time.monotonic() + seconds
        local.beam(64, pruning.lower, pruning.kernel)
        start = local.beam(512 << 2 * seed, pruning.lower, pruning.kernel)
        if start.cost < math.inf:
            local.descend(start, 256)
    return local.finds


def on_levels(discrete: Discrete, controls: Floats) -> tuple[int, ...]:
    """A history within the rules that follows these values, controls × steps. Levels stay as they are."""
    span = np.maximum(np.ptp(discrete.levels, axis=1), 1e-300)
    inside = np.clip(controls.T, discrete.levels.min(axis=1), discrete.levels.max(axis=1))
    return summed_up(discrete.rules, discrete.levels.T / span, inside / span)


def _by_beam(local: LocalSearch, width: int, mend: bool) -> None:
    local.beam(16)  # so that there is a control, however soon the time is up
    start = local.beam(width)
    if mend and start.cost == math.inf:
        discrete = local.kernel.discrete
        middle = np.repeat(discrete.levels.mean(axis=1, keepdims=True), discrete.steps, axis=1)
        start = _mended(local, start if start.history else local.offer(on_levels(discrete, middle)))
    if start.cost < math.inf:
        local.descend(start, 256)


def _by_relaxations(
    local: LocalSearch, discrete: Discrete, strategy: Strategy, best: Incumbent, guess: Floats | None, seed: int
) -> None:
    """A long problem is first relaxed on few blocks of stages, which takes a fraction of the time."""
    at_random, deadline = strategy is Strategy.RELAX_AT_RANDOM, local.deadline
    problem = relaxed(discrete, at_random and seed % 3 == 0)
    finest = Relaxation(problem)
    first = finest if finest.is_whole else Relaxation(problem, COARSE_UNKNOWNS)
    if at_random:
        first.start_anywhere(local.rng)
    elif strategy is Strategy.FROM_GUESS and guess is not None:
        first.start_at(problem.marks[list(local.offer(on_levels(discrete, guess)).history)])
    _by_relaxation(local, first, deadline, best.cost if at_random else math.inf)
    if len(first.v) < len(finest.v) and not at_random:
        finest.start_at(first.v[first.block_of])
        _by_relaxation(local, finest, deadline, local.best.cost)


def _by_relaxation(local: LocalSearch, relaxation: Relaxation, deadline: float, known: float) -> None:
    """It is given up if its rounding is no better than the `known` cost, as it has then found no better basin."""
    seconds = deadline - time.monotonic()
    local.deadline = deadline - (1 - RELAXING) * seconds
    with suppress(Stopped):
        relaxation.descend(local.check)
    local.deadline = time.monotonic() + (1 - RELAXING) * seconds
    start = _by_recommended_changes(local, relaxation.problem, _rounded(local, relaxation))
    if start.cost >= known and known < math.inf:
        return
    start = local.descend(_mended(local, start), 128)
    local.descend(_by_recommended_changes(local, relaxation.problem, start), 1024)


def _rounded(local: LocalSearch, relaxation: Relaxation) -> Incumbent:
    marks, wanted = relaxation.problem.marks, relaxation.v[relaxation.block_of]
    starts = []
    if relaxation.model and relaxation.is_whole:
        with suppress(Stopped):
            starts.append(local.beam(256, ModelScore(relaxation)))
    starts.append(local.offer(summed_up(local.kernel.rules, marks, wanted)))
    if all(each.cost == math.inf for each in starts):  # the relaxed control rides along a constraint
        with suppress(Stopped):
            starts.append(local.beam(SUM_UP_BEAM, OwedScore(marks, wanted)))
    return min((each for each in starts if each.history), key=lambda each: each.cost)


def _by_recommended_changes(local: LocalSearch, problem: Relaxed, current: Incumbent) -> Incumbent:
    stages, discrete = np.arange(len(current.history)), problem.with_strength(STRONGEST)
    misses = 0
    while misses < MOST_MISSES and len(stages) * problem.marks.shape[1] <= MAX_UNKNOWNS:
        local.check()
        history = np.array(current.history, np.int32)
        if np.isnan(problem.marks[history]).any():
            break
        candidates = recommended(model(discrete, stages, problem.marks[history]), problem.marks, history)
        better = local.best_among(candidates, current)
        if better.cost == math.inf:
            better, misses = local.offer(tuple(candidates[:, 0].tolist())), misses + 1
        elif better is current:
            break
        current = better
    return current


@lru_cache(maxsize=1)
def _softened(kernel: Kernel) -> Kernel:
    return kernel.for_another(soften(kernel.discrete, defaultdict(lambda: PENALTY), 1))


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
