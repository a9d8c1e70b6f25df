"""Linear and quadratic multipliers as parts of the search. Rank 0 tunes them, and all ranks prove their bound."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ... import clock
from ..settings import Settings
from ..statistics import Bracket, gain
from .linear import suits_simplex
from .lure import LureForm
from .proving import LagrangianPart
from .ranges import VAST, Ranges
from .resolvent import resolvent_of

if TYPE_CHECKING:
    from .newton import Tuner, Waypoint


class Tuning(LagrangianPart):
    """A step is one central path. Its bound is proven on the way, whenever that is worth the work."""

    warmth = 1.0
    """How warm a path starts, as a multiple of the gap."""
    _waypoints: Sequence[Waypoint] = ()
    _proof_work = 0.0
    """The work that the last proof took."""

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
        return None

    def step(self) -> None:
        known = self.known
        assert known.ranges
        known.tuned_at, before = known.passes, Bracket.of(known)
        self.tune(known.ranges)
        has_paid = gain(before._replace(cost=known.best.cost), Bracket.of(known)) >= self.settings.worthwhile
        known.tunings, known.idle_tunings = known.tunings + 1, 0 if has_paid else known.idle_tunings + 1
        known.ranges_are_stale = True

    def tune(self, ranges: Ranges) -> Tuner | None:
        """Follow one path. If its proof meets much that the samples had missed, take it up again from further back."""
        from .newton import Tuner  # it loads SciPy

        settings, path = self.settings, self.path(ranges.form)
        samples = int(np.clip(settings.samples / ranges.form.points, *settings.samples_at_a_point))
        tuner, gap, self._proven_at = None, self.gap(path), clock.spent()
        with suppress(np.linalg.LinAlgError):
            tuner = Tuner(ranges, path, samples, self.kind == "quadratic", self.instance.seed)
            earlier, self._waypoints = self._waypoint(tuner), ()
            tuner.start(self.warmth * gap, earlier)
            for _ in range(settings.relearnings + 1):
                estimate = self._follow(tuner, gap)
                missed, unproven = estimate - tuner.estimate, tuner.estimate - self.known.floor
                if not missed > settings.worth_its_nodes * max(abs(self.known.cutoff - estimate), unproven):
                    break
                tuner.reheat(missed)
            self._waypoints = [each for each in (earlier, *tuner.waypoints) if each]
        return tuner if tuner and tuner.steps else None

    def _follow(self, tuner: Tuner, gap: float) -> float:
        """Follow the path and prove its bound. Returns the estimate at its end, before its last proof."""
        known, settings = self.known, self.settings
        with suppress(np.linalg.LinAlgError):
            for _ in tuner.path(lambda: known.best.cost):
                would_close = tuner.estimate - known.floor > settings.worth_its_nodes * (known.cutoff - known.floor)
                is_time = clock.spent() - self._proven_at > max(settings.proof_every, 2 * self._proof_work)
                if is_time and (would_close or known.floor < known.cutoff - gap < tuner.estimate):
                    self._prove_tuned(tuner, gap, settings.passing_proofs)
        estimate = tuner.estimate
        self._prove_tuned(tuner, gap)
        if self.kind == "quadratic" and not known.refuted:  # a cheap bound for the nodes of the tree
            self.prove("linear", tuner.ranges, tuner.tangents, gap, settings.minima_work)
        return estimate

    def _waypoint(self, tuner: Tuner) -> Waypoint | None:
        """Return the last point of the last path that is still warm enough to move from."""
        least = self.settings.reheating * (self.known.best.cost - self.known.floor) / tuner.count
        return next((each for each in reversed(self._waypoints) if each.temperature >= least), None)

    def _prove_tuned(self, tuner: Tuner, gap: float, looseness: float = 1.0) -> None:
        settings, left = self.settings, abs(self.known.cutoff - tuner.estimate)
        wanted = looseness * min(max(gap, left / 10), left, 100 * tuner.unit)
        budget, began = settings.minima_work * max(clock.spent() - self._proven_at, 1), clock.spent()
        if self.kind == "quadratic":
            tuner.learn(self.prove(self.kind, tuner.ranges, tuner.multipliers, wanted, budget, tuner.sampled_minima))
        else:
            self.prove("linear", tuner.ranges, tuner.tangents, wanted, budget)
        self._proven_at, self._proof_work = clock.spent(), clock.spent() - began


class LinearMultipliers(Tuning):
    """They give a linear problem the bound of its relaxation, and serve where quadratic ones cannot."""

    name = "linear multipliers"
    kind = "linear"

    def is_due(self) -> bool:
        if not self.has_new_ranges or "quadratic" in self.known.bounds or self.obstacle():
            return False
        return self.form.is_linear or _against_products(self.form, self.settings) is not None


class QuadraticMultipliers(Tuning):
    name = "quadratic multipliers"
    kind = "quadratic"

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
        return super().obstacle() or (_against_products(self.form, self.settings) if self.known.passes else None)


def _against_products(form: LureForm, settings: Settings) -> str | None:
    """Return why no bound can be proven of quadratic multipliers, if none can."""
    if not all(block.enclosure.can_be_sharp for block in form.blocks):
        return "the formulas of one block are too large, or read too many numbers, for Taylor forms"
    rows = max((len(block.points) * len(block.priced) for block in form.blocks), default=0)
    if max(rows, form.size) * form.size > settings.factored_numbers:
        return "the grid has too many points for their proof"
    return None if resolvent_of(form) else "the linear part is too large or too unstable to be solved for"
