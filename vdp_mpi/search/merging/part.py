"""Decision diagrams as a part of the search: finer and finer ones, each within what the last left open."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ... import clock
from ...arrays import Floats
from ...kernels import Block, Kernel
from ..bounding.lagrangian import LagrangianBound, form_of, lagrangian
from ..bounding.programs import may_compile
from ..finding.local_search import LocalSearch
from ..incumbent import to_beat
from ..knowledge import Knowledge
from ..part import BoundingPart, Instance
from .diagram import Diagram, OuterBounds, TooLarge
from .markov import Markov
from .planes import bound_of

GROWTH = 3
EXACT_PEAK = 2  # an exact diagram is narrow at both ends, so its widest stage may be this many times the usual
SHRUNK = 0.7  # what has failed is tried again once the gap is down to this share
BEAM = 512


class Diagrams(BoundingPart):
    """A step is one diagram, and a beam that follows it to a control."""

    name = "diagrams"

    def __init__(self, instance: Instance, known: Knowledge) -> None:
        super().__init__(instance, known)
        self._diagram: Diagram | None = None
        self._width = self.settings.first_width
        self._widest = int(max(self.settings.most_arcs / instance.discrete.steps, self._width))
        self._gap_when_inexact: float | None = None
        self._gap_when_stuck: float | None = None

    @cached_property
    def markov(self) -> Markov | None:
        return Markov.of(self.instance.kernel.layout, self.known.ranges)

    @property
    def _gap(self) -> float:
        return self.known.best.cost - self.known.floor

    def _has_shrunk(self, earlier: float | None) -> bool:
        return earlier is None or self._gap < SHRUNK * earlier

    def is_due(self) -> bool:
        """A diagram builds on the ranges and on the linear bound."""
        has_outer_bounds = self.known.passes > 0 and "plain" in self.known.bounds
        return has_outer_bounds and self.markov is not None and self._has_shrunk(self._gap_when_stuck)

    def obstacle(self) -> str | None:
        if self.known.passes and self.markov is None:
            return "the memory is more than a few running sums"
        return None if self._has_shrunk(self._gap_when_stuck) else "no finer one fits"

    def step(self) -> None:
        assert self.markov
        known, kernel, gap = self.known, self.instance.kernel, self._gap
        outer = outer_bounds(kernel, self.markov, lagrangian(known.bounds.values()))
        cutoff = to_beat(known.best.cost)
        try:
            diagram = self._exact(outer, cutoff) or Diagram(
                self.markov, outer, cutoff, self._width, self._diagram, False, may_compile(kernel)
            )
        except TooLarge:
            self._gap_when_stuck = self._gap
            return
        known.offer_bound(self.name, bound_of(diagram, self.settings.most_planes))
        if diagram.layers:
            self._diagram = diagram
            known.offer(LocalSearch(kernel, 0).beam(BEAM, lambda block: _score(diagram, block)))
        has_paid = self._gap < (1 - self.settings.much_better) * gap
        self._gap_when_stuck = None if diagram.layers and (has_paid or self._width < self._widest) else self._gap
        self._width = min(GROWTH * self._width, self._widest)

    def _exact(self, outer: OuterBounds, cutoff: float) -> Diagram | None:
        """It ends the search if it fits, and soon shows if it does not."""
        assert self.markov
        if not self._has_shrunk(self._gap_when_inexact):
            return None
        try:
            return Diagram(
                self.markov,
                outer,
                cutoff,
                EXACT_PEAK * self._widest,
                self._diagram,
                True,
                may_compile(self.instance.kernel),
            )
        except TooLarge:
            self._gap_when_inexact = self._gap
            return None

    def saved(self) -> int:
        """A diagram is too large to save. The next sitting begins one step coarser than the last diagram."""
        return max(self._width // GROWTH**2, self.settings.first_width)

    def restore(self, saved: int) -> None:
        self._width = saved


def _score(diagram: Diagram, block: Block) -> Floats:
    """Of histories with the same future, only the cheapest gets a finite score."""
    modes, x = diagram.markov.readers[block.stage](block)
    clock.spend(3e-4 + 1e-7 * x.size)
    score = block.so_far + diagram.cost_to_go(block.stage, modes, x)
    future = np.vstack([x.astype(np.float32), modes])
    order = np.lexsort((score, *future))
    score[order[1:][(np.diff(future[:, order]) == 0).all(axis=0)]] = np.inf
    return score


def outer_bounds(kernel: Kernel, markov: Markov, bounds: Iterable[LagrangianBound]) -> OuterBounds:
    """From the best linear bound, and from the narrowest ranges."""
    layout, bounds = kernel.layout, list(bounds)
    of_nodes, offsets = max((each for each in bounds if not each.is_dear), key=lambda each: each.value).planes(kernel)
    slopes = np.zeros((len(offsets), len(markov.start)))
    for stage, (slope, reader, missed) in enumerate(zip(of_nodes or (), markov.readers, markov.missed)):
        slopes[stage], pending = reader.matrix @ slope, slice(layout.fixed, len(slope))
        offsets[stage] += slope[pending] @ layout.root[pending] - 2 * np.abs(slope) @ missed
    low, high = np.full(slopes.shape, -math.inf), np.full(slopes.shape, math.inf)
    form = form_of(layout.discrete)
    stages = slice(None, None, form.discrete.grid.per_stage)
    owners = [state for state, ratio in layout.sums if ratio is not None]
    for k, state in enumerate(owners):
        if owners.count(state) == 1 and state not in layout.channels:
            base = layout.base[state, :: layout.per_stage]
            for ranges in (bound.ranges(form) for bound in bounds):
                blur = 1e-13 * np.abs(base) + 1e-14 * ranges.size[state, stages]
                low[:, k] = np.fmax(low[:, k], ranges.low[state, stages] - base - blur)
                high[:, k] = np.fmin(high[:, k], ranges.high[state, stages] - base + blur)
    return OuterBounds(low, high, slopes, offsets)
