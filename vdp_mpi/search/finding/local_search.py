"""Good controls without a proof: a beam, and a descent that tries thousands of neighbours at a time in the kernel."""

from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Floats, Ints
from ...discrete import Simulator, worst_miss
from ...kernels import Block, Kernel, costs_of
from ...kernels.tree import History
from ..incumbent import NO_INCUMBENT, Finds, Incumbent
from ..jobs import checkpoint
from . import moves

MOVE = 1e-4, 2e-9  # the work of making neighbours: for a batch, and for each of its levels
SELECTING = 6e-5, 2.5e-7  # the work of a beam's stage, and of each node in it


def best_of(score: Floats, modes: Ints, width: int) -> Ints:
    """The best few, in their order. Each mode keeps its best, or all would spend their switches at the start."""
    order = np.lexsort((score, modes))
    order = order[score[order] < np.inf]
    place = np.arange(len(order)) - np.searchsorted(modes[order], modes[order])
    return np.sort(order[np.lexsort((score[order], place))[:width]])


class LocalSearch:
    """Wherever it is paused or stopped, `best` is what it has found by then."""

    def __init__(self, kernel: Kernel, seed: int | Sequence[int]) -> None:
        self.kernel = kernel
        self.rng = np.random.default_rng(seed)
        self.steps = 0
        """How many of its part's steps it has finished before its end."""
        self.best = self.nearest = NO_INCUMBENT
        discrete, layout = kernel.discrete, kernel.layout
        self._levels = discrete.levels / np.maximum(np.ptp(discrete.levels, axis=1), 1e-300)[:, None]
        self._most = int(np.clip(4e8 / layout.last / (30 + layout.rows(0)), 64, min(2**14, 2**21 // discrete.steps)))

    @property
    def finds(self) -> Finds:
        return Finds(self.best, self.nearest)

    def best_among(self, candidates: Ints, current: Incumbent) -> Incumbent:
        checkpoint(MOVE[0] + MOVE[1] * candidates.size)
        costs = costs_of(self.kernel, candidates)
        if costs.min() < np.inf and costs.min() < current.cost - 1e-13 * abs(costs.min()):
            current = Incumbent(float(costs.min()), tuple(candidates[:, costs.argmin()].tolist()))
            self.best = min(self.best, current)
        return current

    def offer(self, history: History) -> Incumbent:
        found = self.best_among(np.array(history, np.int32)[:, None], Incumbent(np.inf, history))
        discrete = self.kernel.discrete
        if self.best.cost == np.inf and discrete.rules.modes_along(history)[-1] >= 0:
            miss = worst_miss(Simulator(discrete)(discrete.held(np.array(history))))
            self.nearest = min(self.nearest, Incumbent(miss.amount, history))
        return found

    def descend(self, current: Incumbent, count: int) -> Incumbent:
        """Until a whole round of windows and other moves, `count` candidates each, finds nothing better."""
        steps = len(current.history)
        level_count = self._levels.shape[1]
        count = min(count, self._most)
        stride = max(moves.window_length(level_count, count) // 2, 1)
        while True:
            before = current
            for start in range(-int(self.rng.integers(stride)), steps, stride):
                history = np.array(current.history, np.int32)
                current = self.best_among(moves.window(history, max(start, 0), self._levels, count, self.rng), current)
            for move in [moves.shifts, moves.spans, moves.shifts, moves.slides] * (2 + steps // 50):
                current = self.best_among(
                    move(np.array(current.history, np.int32), level_count, count, self.rng), current
                )
            if current is before:
                return current

    def iterate(self, current: Incumbent, other_descent: Callable[[Incumbent], Incumbent]) -> None:
        """Without end: jump to a worse neighbour, descend from there, and go on from the better."""
        while True:
            count = 2 ** int(self.rng.integers(8, 13))
            move = moves.spans if self.rng.random() < 0.6 else moves.slides
            candidates = move(
                np.array(current.history, np.int32), self._levels.shape[1], min(256, self._most), self.rng
            )
            costs = costs_of(self.kernel, candidates)
            order = np.argsort(costs)
            order = order[(costs[order] > current.cost) & (costs[order] < np.inf)] if current.cost < np.inf else order
            start = current
            if len(order):
                k = order[int(len(order) * self.rng.random() ** 2)]
                start = Incumbent(float(costs[k]), tuple(candidates[:, k].tolist()))
            if self.rng.random() < 0.3:
                start = other_descent(start)
            current = min(current, self.descend(start, count))
            self.steps += 1

    def beam(
        self, width: int, score: Callable[[Block], Floats] | None = None, kernel: Kernel | None = None
    ) -> Incumbent:
        """Keep the best few histories of each stage, by cost so far or by a `score` of some kernel's nodes."""
        kernel = kernel or self.kernel
        block, chosen = Block.at(kernel), np.zeros(1, int)
        width = int(np.clip(self._most * 4 // kernel.rules.degree.max(), 1, width))
        while block.stage < kernel.discrete.steps and len(chosen):
            checkpoint(SELECTING[0] + SELECTING[1] * len(block))
            above, block = block, block.children(kernel, chosen)
            above.nodes = np.zeros((0, 0))
            scores = score(block) if score else block.so_far
            chosen = best_of(scores, block.modes, width)
        if not len(chosen):
            return NO_INCUMBENT
        found = self.best_among(block.histories(chosen), NO_INCUMBENT)
        return found if found.history else self.offer(block.history(chosen[scores[chosen].argmin()]))
