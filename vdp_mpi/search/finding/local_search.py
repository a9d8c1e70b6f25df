"""Good controls without a proof: beam search, and a descent that tries hundreds of neighbours at once in the kernel."""

from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Floats, Ints, distinct
from ...discrete import path_of, worst_miss
from ...discrete.simulate import finite
from ...kernels import Kernel, Layout, NodeBlock, costs_of
from ...kernels.tree import History
from ..incumbent import NO_INCUMBENT, Finds, Incumbent
from ..jobs import checkpoint
from .moves import Moves

CELL = 0.1  # a beam's nodes count as alike if their rows agree to this many standard deviations
# A descent ends after this many batches in a row find nothing: a fixed number, and a further number for each stage.
FAILURES = 8, 0.1
MOVE = 1e-4, 2e-9  # the work of making neighbours: for a batch, and for each of its entries
SELECTING = 6e-5, 2.5e-7  # the work of a beam's stage, and of each node in it


def best_of(score: Floats, modes: Ints, width: int) -> Ints:
    """Return the sorted indices of the `width` nodes that a beam should keep.

    Every mode of the rules keeps its best node before any keeps a second. Otherwise all the nodes would use up their
    switches at the start.
    """
    if not modes.any():  # the same choice, with one sort
        order = np.argsort(score, kind="stable")[:width]
        return np.sort(order[score[order] < np.inf])
    order = np.lexsort((score, modes))
    order = order[score[order] < np.inf]
    place = np.arange(len(order)) - np.searchsorted(modes[order], modes[order])
    return np.sort(order[np.lexsort((score[order], place))[:width]])


def _without_twins(block: NodeBlock, layout: Layout, count: int) -> Floats:
    """Return the cost so far for the best `count` nodes, and inf for the rest and for any that a better node resembles.

    Two nodes are alike if they have one mode, and their present states fall in one cell of a grid. Their futures are
    then much the same, and a beam that kept both would soon hold nothing but variants of one history.
    """
    score, end = block.so_far, len(block.nodes)
    rows = distinct(np.r_[: layout.fixed, end - len(layout.channels) : end])
    best = best_of(score, block.modes, count)
    best = best[np.argsort(score[best], kind="stable")]
    thinned = np.full(len(score), np.inf)
    if len(best):
        values = finite(block.nodes[rows[:, None], best])
        cells = np.floor(values / (CELL * values.std(axis=1, keepdims=True) + 1e-12 * np.abs(values).max() + 1e-300))
        keys = (np.sqrt(np.arange(len(rows)) + np.pi)[:, None] * cells).sum(axis=0) + block.modes[best]
        kept = best[np.unique(keys, return_index=True)[1]]
        thinned[kept] = score[kept]
    return thinned


class LocalSearch:
    """The tools of one run of a heuristic, with what it has found so far.

    Wherever it is paused or stopped, `best` is its cheapest admissible history. Until there is one, `nearest` is the
    history that misses the constraints by least.
    """

    def __init__(self, kernel: Kernel, seed: int | Sequence[int]) -> None:
        self.kernel = kernel
        self.rng = np.random.default_rng(seed)
        self.steps = 0
        """The steps that the run has finished and not yet reported to its part. Its end counts as one more."""
        self.best = self.nearest = NO_INCUMBENT
        discrete, layout = kernel.discrete, kernel.layout
        self.moves = Moves(discrete, self.rng)
        self.largest_batch = int(
            np.clip(4e8 / layout.last / (30 + layout.rows(0)), 64, min(2**14, 2**21 // discrete.steps))
        )

    @property
    def finds(self) -> Finds:
        return Finds(self.best, self.nearest)

    def best_among(self, candidates: Ints, current: Incumbent) -> Incumbent:
        """Evaluate the columns of `candidates`, and return the cheapest, or `current` if none is cheaper."""
        checkpoint(MOVE[0] + MOVE[1] * candidates.size)
        costs = costs_of(self.kernel, candidates)
        if costs.min() < np.inf and costs.min() < current.cost - 1e-13 * abs(costs.min()):
            current = Incumbent(float(costs.min()), tuple(candidates[:, costs.argmin()].tolist()))
            self.best = min(self.best, current)
        return current

    def offer(self, history: History) -> Incumbent:
        """Evaluate one history, and return it with its cost, which is inf if it is not admissible."""
        found = self.best_among(np.array(history, np.int32)[:, None], Incumbent(np.inf, history))
        discrete = self.kernel.discrete
        if self.best.cost == np.inf and discrete.rules.modes_along(history)[-1] >= 0:
            miss = worst_miss(path_of(discrete, history))
            self.nearest = min(self.nearest, Incumbent(miss.amount, history))
        return found

    def descend(self, current: Incumbent, count: int = 256) -> Incumbent:
        """Go to the best of `count` random neighbours, until several batches in a row hold no better one."""
        parents, failures = np.zeros(min(count, self.largest_batch), int), 0
        while failures < FAILURES[0] + FAILURES[1] * len(current.history):
            history = np.array(current.history, np.int32)[:, None]
            first, tails = self.moves.neighbours(history, parents)
            better = self.best_among(np.vstack([history[:first].repeat(len(parents), axis=1), tails]), current)
            current, failures = better, failures + 1 if better is current else 0
        return current

    def beam(
        self, width: int, score: Callable[[NodeBlock], Floats] | None = None, kernel: Kernel | None = None
    ) -> Incumbent:
        """Run a beam search, which keeps the best `width` histories of each stage, and return the best that it reaches.

        Nodes are ranked by their cost so far, or else by `score`. If that needs the nodes of another kernel, give
        `kernel`.
        """
        kernel = kernel or self.kernel
        block, chosen = NodeBlock.at(kernel), np.zeros(1, int)
        width = int(np.clip(self.largest_batch * 4 // kernel.rules.degree.max(), 1, width))
        while block.stage < kernel.discrete.steps and len(chosen):
            checkpoint(SELECTING[0] + SELECTING[1] * len(block))
            above, block = block, block.children(kernel, chosen)
            above.nodes = np.zeros((0, 0))
            scores = score(block) if score else _without_twins(block, kernel.layout, 4 * width)
            chosen = best_of(scores, block.modes, width)
        if not len(chosen):
            return NO_INCUMBENT
        found = self.best_among(block.histories(chosen), NO_INCUMBENT)
        return found if found.history else self.offer(block.history(chosen[scores[chosen].argmin()]))
