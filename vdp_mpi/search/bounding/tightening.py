"""Bound tightening as a part of the search. Each pass over the ranges lets the next tuning of multipliers do better,
and each tuning lets the next pass narrow the ranges."""

import math
from typing import Any

import numpy as np

from ...discrete import Discrete
from ..settings import Settings
from .fixing import what_may_win
from .lagrangian import LagrangianBound, form_of, lagrangian
from .minima import Question, minima
from .multipliers import Multipliers
from .programs import may_compile
from .propagation import narrowed
from .proving import LagrangianPart
from .ranges import Ranges, anywhere

BLOW_UP = "the ranges of the states blow up"
PROGRESS = 0.9  # a pass that leaves less than this share of the vast points is worth repeating


def plain_bound(discrete: Discrete, with_ranges: bool) -> float:
    """Return the quickest bound, from the least that each point can cost: anywhere, or after one quick pass."""
    if not discrete.rules.degree[0]:
        return math.inf
    form = form_of(discrete)
    ranges: Ranges | None = anywhere(form)
    if ranges and with_ranges:
        ranges = narrowed(ranges, Settings.first_cells / form.points, compiled=False, sharp=False)
    return math.inf if ranges is None else _roughest(ranges).value


def _roughest(ranges: Ranges) -> LagrangianBound:
    """Return the bound with no multipliers, and one box for each choice of a block."""
    multipliers = [Multipliers.none(block) for block in ranges.form.blocks]
    questions = [Question.of(ranges.form, number, own, math.inf) for number, own in enumerate(multipliers)]
    least = [each.least for each in minima(ranges, questions, 0.0, compiled=False)]
    return LagrangianBound.of("plain", ranges, multipliers, least, math.inf)


class BoundTightening(LagrangianPart):
    """The first step bounds each point's cost with the states anywhere. Each later one is a pass over the ranges."""

    name = "bound tightening"
    kind = "plain"
    _is_stuck = False
    """Whether the last pass has left ranges vast, and hardly put that off."""
    _programmes = 0
    """The passes so far that have solved linear programmes."""

    @property
    def _wants_programmes(self) -> bool:
        return self._is_stuck and self._programmes < len(self._windows)

    @property
    def _windows(self) -> tuple[int, ...]:
        """The windows of the passes with linear programmes. A kernel with a long memory needs the longest."""
        has_memory = bool(self.instance.kernel.layout.channels)
        return self.settings.windows[-1:] if has_memory else self.settings.windows

    def patience(self, failures: int) -> float:
        """Its gains are reaped by the multipliers, so it is their failures that count."""
        return super().patience(self.known.idle_tunings) if self.known.bounds else math.inf

    def is_due(self) -> bool:
        return self.known.ranges_are_stale or self._wants_programmes

    def step(self) -> None:
        known, settings, form = self.known, self.settings, self.form
        if known.ranges is None:
            known.ranges = anywhere(form)
        if "plain" not in known.bounds:
            return self.offer(_roughest(known.ranges))
        cells = np.clip(settings.cells_by_work * known.work, settings.first_cells, settings.most_cells) / form.points
        window = self._windows[self._programmes] if self._wants_programmes else 0
        cells = max(cells, settings.cells_with_programmes if window else settings.least_cells)
        cutoff, before = known.cutoff, known.ranges.vast_points
        within, may_win = what_may_win(known.ranges, lagrangian(known.bounds.values()), cutoff)
        ranges = narrowed(within, cells, may_compile(self.instance.kernel), may_win, window)
        if ranges is None and cutoff < math.inf:
            return known.refute()
        if ranges is None:
            known.floor = math.inf
            return known.offer(known.best)  # which refutes that, if a control has been found meanwhile
        known.ranges, known.ranges_are_stale = ranges, 0 < ranges.vast_points < PROGRESS * before
        self._is_stuck = ranges.vast_points > 0 and not known.ranges_are_stale
        self._programmes += bool(window)
        if not known.bounds.keys() & {"linear", "quadratic"}:
            multipliers = [Multipliers.none(block) for block in form.blocks]
            self.prove("plain", ranges, multipliers, 10 * self.gap(self.path(form)), settings.minima_work)
        known.passes += 1

    def obstacle(self) -> str | None:
        if not (ranges := self.known.ranges) or not self.known.passes:
            return None
        if ranges.vast_points:
            return f"{BLOW_UP} by t = {self.form.discrete.grid.times[-ranges.vast_points]:.3g}"
        if self.known.floor == -math.inf:
            return (
                "the cost has no finite enclosure on the ranges, as with a Python function or a divisor that may be 0"
            )
        return None

    def saved(self) -> dict[str, Any]:
        ranges = self.known.ranges
        return super().saved() | {"ranges": ranges and [each.tolist() for each in ranges.arrays]}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        if saved["ranges"]:
            self.known.ranges = Ranges(self.form, *map(np.array, saved["ranges"]))
