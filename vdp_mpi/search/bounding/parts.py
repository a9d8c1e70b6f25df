"""The Lagrangian bound as three parts of the search: the ranges, linear multipliers and quadratic ones.

Each tuning of multipliers lets the next pass narrow the ranges, and each pass lets the next tuning do better. Rank 0
proposes multipliers. The minima that make them a bound are found by all ranks.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ...discrete import Discrete, Simulator, Trajectory, costate
from ...parallel import Worker
from ..part import BoundingPart
from ..settings import Settings
from ..statistics import Bracket, gain
from .cells import enclosure_of
from .convex import FLOP, slots
from .coordinates import Coordinates, Ranges, coordinates_of
from .costates import is_linear, tuned_costate
from .lagrangian import LagrangianBound, lagrangian, reduced_cost_test
from .minima import least_costs, minima
from .multipliers import Multipliers
from .ranges import anywhere, narrowed
from .samples import Samples

POINTS_PER_RANK = 16  # fewer are not worth a message
VAST = 1e30  # a range as wide as this is of no use to a multiplier
BLOW_UP = "the ranges of the states blow up"


def plain_bound(discrete: Discrete, with_ranges: bool) -> float:
    """The quickest one, from the least that each point can cost; anywhere, or after one pass over the ranges."""
    if not discrete.rules.degree[0]:
        return math.inf
    coordinates = coordinates_of(discrete)
    ranges: Ranges | None = anywhere(coordinates)
    if ranges and with_ranges:
        cells = Settings.first_cells / coordinates.points / len(coordinates.z)
        ranges = narrowed(coordinates, ranges, cells, sharp=False)
    return math.inf if ranges is None else _without_multipliers(coordinates, ranges).value


def _without_multipliers(coordinates: Coordinates, ranges: Ranges) -> LagrangianBound:
    least = least_costs(coordinates, ranges)
    return LagrangianBound.of(coordinates, Multipliers.none(coordinates), least, ranges, math.inf)


def _minima(
    multipliers: Multipliers, ranges: Ranges, points: Ints, tolerance: float, budget: float, worker: Worker
) -> Floats:
    return minima(coordinates_of(worker.kernel.discrete), multipliers, ranges, points, tolerance, budget)


class _Lagrangian(BoundingPart):
    kinds: tuple[str, ...]
    """Of the bounds that it saves."""

    @property
    def coordinates(self) -> Coordinates:
        return coordinates_of(self.instance.discrete)

    @property
    def has_new_ranges(self) -> bool:
        """Each pass serves one tuning."""
        return self.known.passes > self.known.tuned_at

    def prove(self, multipliers: Multipliers, gap: float, tuning: float) -> None:
        """Make a bound of multipliers, which took this much work to tune and are expected to leave this gap."""
        known, settings, points = self.known, self.settings, np.arange(self.coordinates.points)
        ranges, cutoff = known.ranges, known.cutoff
        if ranges is None:  # an earlier bound of this step has been refuted
            return
        tolerance, budget = settings.minima_share * gap / len(points), settings.minima_work * max(tuning, 1)

        def shares(ranks: int) -> list[Callable[[Worker], Floats]]:
            count = int(np.clip(len(points) // POINTS_PER_RANK, 1, ranks))
            return [partial(_minima, multipliers, ranges, points[k::count], tolerance, budget) for k in range(count)]

        least, found = np.empty(len(points)), self.in_parallel(shares)
        for k, share in enumerate(found):
            least[k :: len(found)] = share
        with suppress(np.linalg.LinAlgError):
            self._offer(LagrangianBound.of(self.coordinates, multipliers, least, ranges, cutoff))

    def _offer(self, bound: LagrangianBound) -> None:
        if not bound.is_quadratic or bound.value > -math.inf:  # or its terms would not be numbers
            self.known.offer_bound(bound.kind, bound)

    def path(self) -> Trajectory | None:
        discrete, history = self.coordinates.discrete, self.known.best.history
        return Simulator(discrete)(discrete.held(np.array(history))) if history else None

    def gap(self, path: Trajectory | None) -> float:
        """The size of what there is to gain."""
        value = max(bound.value for bound in lagrangian(self.known.bounds.values()))
        scale = float(np.abs(path.costs()).sum()) if path else abs(value)
        gap = min(self.known.best.cost - value, 2 * scale if 0 < scale < math.inf else 1.0)
        return gap if gap > 0 else 1.0

    def samples(self, path: Trajectory | None, share: float) -> Samples:
        assert self.known.ranges
        count = share * np.clip(self.settings.samples / self.coordinates.points, 96, 512)
        return Samples(self.coordinates, self.known.ranges, int(count), path, self.instance.seed)

    def end_tuning(self, before: Bracket) -> None:
        known = self.known
        has_paid = gain(before._replace(cost=known.best.cost), Bracket.of(known)) >= self.settings.worthwhile
        known.tunings, known.idle_tunings = known.tunings + 1, 0 if has_paid else known.idle_tunings + 1
        known.ranges_are_stale = True

    def saved(self) -> dict[str, Any]:
        return {
            "bounds": [bound.saved() for bound in lagrangian(self.known.bounds.values()) if bound.kind in self.kinds]
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for bound in saved["bounds"]:
            self._offer(LagrangianBound.restored(bound))


class BoundTightening(_Lagrangian):
    """The first step bounds each point's cost with the states anywhere. Each later one is a pass over the ranges."""

    name = "bound tightening"
    kinds = ("plain",)

    def patience(self, failures: int) -> float:
        """Its gains are reaped by the multipliers, so it is their failures that count."""
        return super().patience(self.known.idle_tunings) if self.known.bounds else math.inf

    def is_due(self) -> bool:
        return self.known.ranges_are_stale

    def step(self) -> None:
        known, settings, coordinates = self.known, self.settings, self.coordinates
        if known.ranges is None:
            known.ranges = anywhere(coordinates)
        if "plain" not in known.bounds:
            return self._offer(_without_multipliers(coordinates, known.ranges))
        numbers = np.clip(settings.cells_by_work * known.work, settings.first_cells, settings.most_cells)
        cells, cutoff = numbers / coordinates.points / (coordinates.states + coordinates.terms), known.cutoff
        may_win = reduced_cost_test(coordinates, lagrangian(known.bounds.values()), cutoff)
        ranges = narrowed(coordinates, known.ranges, cells, known.passes > 0, may_win)
        if ranges is None and cutoff < math.inf:
            return known.refute()
        if ranges is None:
            known.floor = math.inf
            return known.offer(known.best)  # which refutes that, if a control has been found meanwhile
        known.ranges, known.ranges_are_stale = ranges, False
        if not known.passes:
            self.prove(Multipliers.none(coordinates), self.gap(self.path()), 0.0)
        known.passes += 1

    def obstacle(self) -> str | None:
        if not (ranges := self.known.ranges) or not self.known.passes:
            return None
        states = slice(self.coordinates.states)
        is_vast = ~(ranges.high[states] - ranges.low[states] < VAST).all(axis=0)
        if is_vast.any():
            return f"{BLOW_UP} by t = {self.coordinates.discrete.grid.times[is_vast.argmax()]:.3g}"
        if self.known.floor == -math.inf:
            return (
                "the cost has no finite enclosure on the ranges, as with a Python function or a divisor that may be 0"
            )
        return None

    def saved(self) -> dict[str, Any]:
        ranges = self.known.ranges
        return super().saved() | {"ranges": ranges and {key: ends.tolist() for key, ends in ranges._asdict().items()}}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        if saved["ranges"]:
            self.known.ranges = Ranges(**{key: np.array(ends) for key, ends in saved["ranges"].items()})


class LinearMultipliers(_Lagrangian):
    name = "linear multipliers"
    kinds = ("linear",)

    def is_due(self) -> bool:
        bounds = self.known.bounds
        is_overtaken = "quadratic" in bounds and bounds["quadratic"].value >= self.known.floor
        return self.has_new_ranges and not is_overtaken

    def step(self) -> None:
        known, coordinates, path = self.known, self.coordinates, self.path()
        assert known.ranges
        known.tuned_at, gap, before = known.passes, self.gap(path), Bracket.of(known)
        linear_ones = [bound for bound in lagrangian(known.bounds.values()) if not bound.is_quadratic]
        starts = [bound.multipliers.linear[:, : coordinates.states].T for bound in linear_ones]
        if path:  # on a linear problem, this co-state is the best there is
            starts.append(costate(path).x)
        self.prove(tuned_costate(coordinates, known.ranges, self.samples(path, 0.5), starts, gap), gap, clock.spent())
        self.end_tuning(before)


class QuadraticMultipliers(_Lagrangian):
    """A step is one central path. Its bound is proven on the way, whenever that is worth the work."""

    name = "quadratic multipliers"
    kinds = ("quadratic",)
    _paths = 0

    def patience(self, failures: int) -> float:
        """Linear multipliers already give a linear problem the bound of its relaxation."""
        return super().patience(failures + 3 * is_linear(self.coordinates))

    def is_due(self) -> bool:
        is_next = self.known.tunings >= self.settings.linear_tunings or "quadratic" in self.known.bounds
        return is_next and self.known.passes > 1 and self.has_new_ranges and not self.obstacle()

    def obstacle(self) -> str | None:
        if not (ranges := self.known.ranges) or self.known.passes < 2:
            return None
        coordinates, settings = self.coordinates, self.settings
        entries, rows = len(slots(coordinates)[0]), coordinates.dualised.size
        if not entries:
            return "no equation can be dualised, since the grid is too long or the integrands keep their outer time"
        if rows**2 > settings.newton_numbers:
            return "the grid has too many points for Newton's method"
        low, high = coordinates.range_of_z(ranges)
        if not (high - low)[coordinates.dualised].max() < VAST:
            return "they need finite ranges"
        if not all(enclosure_of(coordinates, kind).can_be_sharp for kind in range(len(coordinates.discrete.kinds))):
            return "the formulas of one point are too large, or read too many numbers, for Taylor forms"
        if self.known.work < settings.newton_steps * FLOP * rows * entries * (5 * entries + rows):
            return "their Newton steps need a longer run"
        return None

    def step(self) -> None:
        from .newton import Tuner  # it loads SciPy

        known, settings, path = self.known, self.settings, self.path()
        known.tuned_at, before = known.passes, Bracket.of(known)
        unknowns = min(settings.first_unknowns * 2 ** min(self._paths, 20), settings.most_unknowns)
        start = max(lagrangian(known.bounds.values()), key=lambda bound: bound.value).multipliers
        gap, tuner, proven_at = self.gap(path), None, 0.0
        with suppress(np.linalg.LinAlgError):
            tuner = Tuner(self.coordinates, self.samples(path, 1), start, 2 * gap, unknowns)
            for _ in tuner.path(lambda: known.best.cost):
                would_close = tuner.estimate - known.floor > settings.worth_its_nodes * min(
                    known.cutoff - known.floor, gap
                )
                if would_close and clock.spent() - proven_at > settings.proof_every:
                    self.prove(
                        tuner.multipliers, min(gap, abs(known.cutoff - tuner.estimate)), clock.spent() - proven_at
                    )
                    proven_at = clock.spent()
        if tuner:
            self.prove(tuner.multipliers, min(gap, abs(known.cutoff - tuner.estimate)), clock.spent())
        self._paths += 1
        self.end_tuning(before)

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"paths": self._paths}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._paths = saved["paths"]
