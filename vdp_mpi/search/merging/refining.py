"""Finer and finer diagrams, each within what the last left open, and the control that each leads to."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...arrays import Floats
from ...errors import Stopped
from ...kernels import Block, Kernel
from ..bounding.coordinates import coordinates_of
from ..bounding.lagrangian import Bounds
from ..finding.local_search import LocalSearch
from ..incumbent import NO_INCUMBENT, Incumbent, to_beat
from ..tree.pruning import linear_pruning
from .diagram import Diagram, OuterBounds, TooLarge
from .markov import Markov

FIRST_WIDTH = 3_000  # arcs in a stage: fewer take no less time
GROWTH = 3
EXACT_PEAK = 2  # an exact diagram is narrow at both ends, so its widest stage may be this many times the usual
MAX_ARCS = 8e6  # in a diagram. Two of them, the last and the next, take about 500 MB
WORTHWHILE = 0.05  # at the widest, a diagram that closes less than this share of its gap is the last
BEHIND = 4  # so is one that leaves this many times the gap of the other bounds, after the first few
BEAM = 512


class Refining:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.markov = Markov.of(kernel.layout)
        self.is_rising = self.markov is not None
        self.value = -math.inf
        """No history costs less."""
        self.seconds = 0.0
        """Spent so far."""
        self._diagram: Diagram | None = None
        self._width = FIRST_WIDTH
        self._widest = int(max(MAX_ARCS / kernel.discrete.steps, FIRST_WIDTH))
        self._gap_when_too_large: float | None = None
        self._next_seconds = 0.0

    @np.errstate(all="ignore")
    def refine(self, best: Incumbent, bounds: Bounds, time_left: float) -> Incumbent:
        """Returns a control that beats `best`, if the new diagram leads to one."""
        assert self.markov
        began, cutoff = time.monotonic(), to_beat(best.cost)
        local = LocalSearch(self.kernel, 0, began + time_left)
        try:
            outer = self.outer(bounds)
            diagram = self._exact(outer, cutoff, bounds.value, local.check)
            if not diagram and self._next_seconds > local.deadline - time.monotonic():
                raise Stopped
            relaxed_from = time.monotonic()
            diagram = diagram or Diagram(self.markov, outer, cutoff, self._width, self._diagram, local.check)
        except (TooLarge, Stopped):
            self.is_rising = False
            return NO_INCUMBENT
        before, self.value = self.value, max(self.value, diagram.value)
        if diagram.layers:
            self._diagram = diagram
            with suppress(Stopped):
                local.beam(BEAM, lambda block: self._score(diagram, block))
        self.seconds += time.monotonic() - began
        self._plan(diagram, min(best.cost, local.best.cost), before, bounds.value, time.monotonic() - relaxed_from)
        return local.best

    def _exact(self, outer: OuterBounds, cutoff: float, floor: float, check: Callable[[], None]) -> Diagram | None:
        """It ends the search if it fits, and soon shows if it does not. It is tried again once the gap has shrunk."""
        assert self.markov
        gap = cutoff - max(floor, self.value)
        if self._gap_when_too_large is not None and not gap < 0.7 * self._gap_when_too_large:
            return None
        try:
            return Diagram(self.markov, outer, cutoff, EXACT_PEAK * self._widest, self._diagram, check, exact=True)
        except TooLarge:
            self._gap_when_too_large = gap
            return None

    def _plan(self, diagram: Diagram, cost: float, before: float, others: float, took: float) -> None:
        paid = self.value - before > WORTHWHILE * (cost - before) or before == -math.inf < self.value
        is_behind = self._width > FIRST_WIDTH and cost - self.value > BEHIND * (cost - others)
        self.is_rising = bool(diagram.layers) and not is_behind and (paid or self._width < self._widest)
        width = min(GROWTH * self._width, self._widest)
        self._next_seconds = took * math.sqrt(width / self._width)  # each diagram leaves less to the next
        self._width = width

    def _score(self, diagram: Diagram, block: Block) -> Floats:
        """Of histories with the same future, only the cheapest gets a finite score."""
        x = block.nodes[diagram.markov.rows[block.stage]]
        score = block.so_far + diagram.cost_to_go(block.stage, block.modes, x)
        future = np.vstack([x.astype(np.float32), block.modes])
        order = np.lexsort((score, *future))
        score[order[1:][(np.diff(future[:, order]) == 0).all(axis=0)]] = np.inf
        return score

    def outer(self, bounds: Bounds) -> OuterBounds:
        """From the best linear bound, and from the narrowest ranges."""
        assert self.markov
        layout, rows = self.kernel.layout, self.markov.rows
        pruning = linear_pruning((max(bounds.linear_ones, key=lambda bound: bound.value),), self.kernel)
        slopes, offsets = np.zeros(rows.shape), pruning.plain
        if pruning.offsets.shape[1]:
            slopes = np.array([of_node[0, own] for of_node, own in zip(pruning.slopes, rows)])
            offsets = pruning.offsets[:, 0]
        low, high = np.full(rows.shape, -np.inf), np.full(rows.shape, np.inf)
        stages = slice(None, None, coordinates_of(layout.discrete).discrete.grid.per_stage)
        owners = [state for state, ratio in layout.sums if ratio is not None]
        for k, state in enumerate(owners):
            if owners.count(state) == 1:
                base = layout.base[state, :: layout.per_stage]
                for bound in bounds.all:
                    blur = 1e-13 * np.abs(base) + 1e-14 * bound.ranges.size[state, stages]
                    low[:, k] = np.fmax(low[:, k], bound.ranges.low[state, stages] - base - blur)
                    high[:, k] = np.fmin(high[:, k], bound.ranges.high[state, stages] - base + blur)
        return OuterBounds(low, high, slopes, offsets)
