"""Linear and quadratic multipliers as parts of the search. Rank 0 tunes them, and all ranks prove their bound."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import clock
from ..statistics import Bracket, gain
from .linear import suits_simplex
from .lure import LureForm
from .proving import LagrangianPart
from .ranges import VAST, Ranges
from .resolvent import FLOP, resolvent_of

if TYPE_CHECKING:
    from .newton import Tuner, Waypoint

TOO_SOON = "their Newton steps need a longer run"


class Tuning(LagrangianPart):
    """A step is one central path. Its bound is proven on the way, whenever that is worth the work."""

    warmth = 1.0
    """Of a path's start, against the gap."""
    _paths = 0
    _waypoints: Sequence[Waypoint] = ()
    _proof_work = 0.0
    """Of the last proof."""

    def unknowns(self) -> int:
        """The number of second-order multipliers on the next path."""
        return 0

    @property
    def has_new_ranges(self) -> bool:
        """Each pass serves one tuning. Where the simplex method has given a bound, they are all left to it."""
        known = self.known
        return known.passes > known.tuned_at and not ("linear" in known.bounds and suits_simplex(self.form))

    def obstacle(self) -> str | None:
        return self.obstacle_on(self.known.ranges) if self.known.ranges and self.known.passes else None

    def obstacle_on(self, ranges: Ranges) -> str | None:
        form = ranges.form
        if form.size == 1:
            return "no equation can be dualised, since the integrands keep their outer time"
        if not form.of_columns(ranges.high - ranges.low).max() < VAST:
            return "they need finite ranges"
        return self.against_newton(form)

    def against_newton(self, form: LureForm) -> str | None:
        rows = sum(len(block.points) * len(block.priced) for block in form.blocks if block.square is None)
        if rows**2 > self.settings.newton_numbers:
            return "the grid has too many points for Newton's method"
        if self.known.work < self.settings.newton_steps * FLOP * rows * (form.size**2 + rows * form.size + rows**2):
            return TOO_SOON
        return None if resolvent_of(form) else "the linear part is too large or too unstable to be solved for"

    def step(self) -> None:
        known = self.known
        assert known.ranges
        known.tuned_at, before = known.passes, Bracket.of(known)
        self.tune(known.ranges)
        has_paid = gain(before._replace(cost=known.best.cost), Bracket.of(known)) >= self.settings.worthwhile
        known.tunings, known.idle_tunings = known.tunings + 1, 0 if has_paid else known.idle_tunings + 1
        known.ranges_are_stale = True

    def tune(self, ranges: Ranges) -> Tuner | None:
        """A path whose proof meets much that its samples had missed is taken up again, from further back."""
        from .newton import Tuner  # it loads SciPy

        settings, path = self.settings, self.path(ranges.form)
        samples = int(np.clip(settings.samples / ranges.form.points, *settings.samples_at_a_point))
        tuner, gap, self._proven_at = None, self.gap(path), clock.spent()
        with suppress(np.linalg.LinAlgError):
            tuner = Tuner(ranges, path, samples, self.unknowns(), self.instance.seed)
            earlier, self._waypoints = self._waypoint(tuner), ()
            tuner.start(self.warmth * gap, earlier)
            for _ in range(settings.relearnings + 1):
                estimate = self._follow(tuner, gap)
                if not estimate - tuner.estimate > settings.worth_its_nodes * abs(self.known.cutoff - estimate):
                    break
                tuner.reheat(estimate - tuner.estimate)
            self._waypoints = [each for each in (earlier, *tuner.waypoints) if each]
        self._paths += 1
        return tuner if tuner and tuner.steps else None

    def _follow(self, tuner: Tuner, gap: float) -> float:
        """Returns the estimate at the path's end, before its last proof."""
        known, settings = self.known, self.settings
        with suppress(np.linalg.LinAlgError):
            for _ in tuner.path(lambda: known.best.cost):
                would_close = tuner.estimate - known.floor > settings.worth_its_nodes * (known.cutoff - known.floor)
                is_time = clock.spent() - self._proven_at > max(settings.proof_every, 2 * self._proof_work)
                if is_time and (would_close or known.floor < known.cutoff - gap < tuner.estimate):
                    self._prove_tuned(tuner, gap)
        estimate = tuner.estimate
        self._prove_tuned(tuner, gap)
        if self.kind == "quadratic" and not known.refuted:  # a cheap bound for the nodes of the tree
            self.prove("linear", tuner.ranges, tuner.tangents, gap, settings.minima_work)
        return estimate

    def _waypoint(self, tuner: Tuner) -> Waypoint | None:
        """The last point of the last path that is still warm enough to move from."""
        least = self.settings.reheating * (self.known.best.cost - self.known.floor) / tuner.count
        return next((each for each in reversed(self._waypoints) if each.temperature >= least), None)

    def _prove_tuned(self, tuner: Tuner, gap: float) -> None:
        settings, left = self.settings, abs(self.known.cutoff - tuner.estimate)
        wanted = min(max(gap, left / 10), left, 100 * tuner.temperature * tuner.count)
        budget, began = settings.minima_work * max(clock.spent() - self._proven_at, 1), clock.spent()
        if self.kind == "quadratic":
            tuner.learn(self.prove(self.kind, tuner.ranges, tuner.multipliers, wanted, budget, tuner.sampled_minima))
        else:
            self.prove("linear", tuner.ranges, tuner.tangents, wanted, budget)
        self._proven_at, self._proof_work = clock.spent(), clock.spent() - began

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"paths": self._paths}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._paths = saved["paths"]


class LinearMultipliers(Tuning):
    """They give a linear problem the bound of its relaxation, and serve where quadratic ones cannot."""

    name = "linear multipliers"
    kind = "linear"

    def is_due(self) -> bool:
        if not self.has_new_ranges or "quadratic" in self.known.bounds or self.obstacle():
            return False
        is_best = self.form.is_linear or not all(block.enclosure.can_be_sharp for block in self.form.blocks)
        against = super().against_newton(self.form)
        return is_best or (against is not None and (against != TOO_SOON or "linear" not in self.known.bounds))

    def against_newton(self, form: LureForm) -> None:
        """L-BFGS then takes its place."""

    def tune(self, ranges: Ranges) -> Tuner | None:
        if not super().against_newton(ranges.form):
            return super().tune(ranges)
        from .ascent import Ascent  # it loads SciPy

        known, path = self.known, self.path(ranges.form)
        if (gap := self.gap(path)) < np.inf and not any(each.uses("pair") for each in ranges.form.formulas):
            for multipliers in Ascent(ranges, path, self.instance.seed).rounds(gap):
                self.prove(
                    self.kind, ranges, multipliers, min(gap, known.cutoff - known.floor), self.settings.minima_work
                )
        return None


class QuadraticMultipliers(Tuning):
    name = "quadratic multipliers"
    kind = "quadratic"

    def unknowns(self) -> int:
        return min(self.settings.first_unknowns * 2 ** min(self._paths, 20), self.settings.most_unknowns)

    def patience(self, failures: int) -> float:
        """Linear multipliers already give a linear problem the bound of its relaxation.

        Once they have a bound, their credit also shrinks as a bound of another kind leaves it behind.
        """
        known, credit = self.known, super().patience(failures + 3 * self.form.is_linear)
        gaps = {kind: known.best.cost - bound.value for kind, bound in known.bounds.items()}
        if credit < np.inf and 0 < min(gaps.values(), default=0) < gaps.get(self.kind, 0) < np.inf:
            return credit * min(gaps.values()) / gaps[self.kind]
        return credit

    def is_due(self) -> bool:
        return self.has_new_ranges and not self.obstacle()

    def obstacle(self) -> str | None:
        if self.known.passes and not all(block.enclosure.can_be_sharp for block in self.form.blocks):
            return "the formulas of one block are too large, or read too many numbers, for Taylor forms"
        return super().obstacle()
