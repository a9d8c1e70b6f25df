"""Narrow the ranges and tune the multipliers in turn: first none, then linear ones, then quadratic ones while they pay.

One rank proposes multipliers. The minima that make them a bound are found by all.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Floats, Ints
from ...discrete import Discrete, Simulator, Trajectory, costate
from ...errors import Stopped
from ..incumbent import TOLERANCE, Incumbent
from .cells import enclosure_of
from .convex import slots
from .coordinates import Coordinates, Ranges, coordinates_of
from .costates import tuned_costate
from .lagrangian import Bounds, LagrangianBound, reduced_cost_test
from .minima import least_costs
from .multipliers import Multipliers
from .ranges import anywhere, narrowed
from .samples import Samples

if TYPE_CHECKING:
    from .newton import Tuner

FIRST_NUMBERS, MOST_NUMBERS = 4e4, 1.2e6  # in all the cells of one pass over the ranges; they treble from pass to pass
SAMPLES = 8e4  # over all points
LINEAR_TURNS = 2  # before quadratic multipliers are tried: they are quick, and narrow the ranges
WORTHWHILE = 0.03  # a turn that closes less than this share of the gap was the last of its kind
FIRST_UNKNOWNS, MOST_UNKNOWNS = 600, 2400  # second-order multipliers; they double from path to path
MINIMA_SHARE = 0.01  # of the gap, that the minima may give away
MAX_NUMBERS = 2.5e7  # in the largest array of a Newton step: 200 MB
FLOPS = 2e10  # a second, to plan with
AN_HOUR = 3600.0
USUAL_STEPS = 40  # of Newton's method, before there is a bound worth having


@dataclass(frozen=True)
class Proposal:
    multipliers: Multipliers
    ranges: Ranges | None
    """None if no history is as cheap as the cutoff."""
    cutoff: float
    tolerance: float = 0.0
    """For each m(j)."""


@dataclass
class _Turns:
    """Of one kind of multipliers."""

    taken: int = 0
    pay: bool = True


class Tightening:
    def __init__(self, discrete: Discrete, saved: Iterable[LagrangianBound] = ()) -> None:
        self.coordinates = coordinates = coordinates_of(discrete)
        self.ranges = ranges = anywhere(coordinates)
        least = least_costs(coordinates, ranges)
        self.bounds = Bounds(LagrangianBound.of(coordinates, Multipliers.none(coordinates), least, ranges, math.inf))
        for bound in sorted(saved, key=lambda bound: bound.value):
            self.bounds.offer(bound)
            self.ranges = bound.ranges
        self._passes = 0
        self._pass_seconds = 0.0
        self._linear, self._quadratic = _Turns(), _Turns()
        self._tuner: Tuner | None = None
        """While a central path is being followed. The ranges stay as they are meanwhile."""
        self._value_before = -math.inf

    @property
    def is_rising(self) -> bool:
        return self._linear.pay or self._quadratic.pay

    @property
    def wants_more_time(self) -> bool:
        is_untried = self._quadratic.taken == 0 and self.bounds.quadratic is None
        return self.is_rising or (is_untried and _quadratic_fits(self.coordinates, self.ranges, AN_HOUR))

    def renew(self) -> None:
        """A better incumbent makes it worth trying again."""
        self._linear.pay = self._quadratic.pay = True

    @np.errstate(all="ignore")
    def propose(self, best: Incumbent, seconds: float, time_left: float, stop: Ints) -> Proposal | None:
        """None if `seconds` were too few to get anywhere."""
        deadline = time.monotonic() + min(max(seconds, 4 * self._pass_seconds), 0.9 * time_left)

        def check() -> None:
            if stop[0] or time.monotonic() > deadline:
                raise Stopped

        cutoff, multipliers = best.cost + TOLERANCE * abs(best.cost), Multipliers.none(self.coordinates)
        if not self._tuner:
            try:
                if not self._narrow(cutoff, check):
                    self._linear.pay = self._quadratic.pay = False
                    return Proposal(multipliers, None, cutoff)
            except Stopped:
                return None
            self._choose_kind(best, time_left)
        gap = self._gap(best)
        if tuner := self._tuner:
            self._follow_path(tuner, best, check)
            multipliers, gap = tuner.multipliers, min(gap, abs(cutoff - tuner.estimate))
        elif self._passes > 1:
            multipliers = self._tuned_costate(best, check)
        return Proposal(multipliers, self.ranges, cutoff, MINIMA_SHARE * gap / self.coordinates.points)

    def take(self, proposal: Proposal, least: Floats) -> None:
        with suppress(np.linalg.LinAlgError):
            self.bounds.offer(
                LagrangianBound.of(self.coordinates, proposal.multipliers, least, self.ranges, proposal.cutoff)
            )
        if self._tuner or self._passes == 1:
            return
        value, gap = self.bounds.value, proposal.cutoff - self._value_before
        paid = value - self._value_before > WORTHWHILE * (gap if gap < math.inf else abs(value))
        if proposal.multipliers.quadratic is None:
            self._linear.taken += 1
            self._linear.pay = paid or self._linear.taken <= LINEAR_TURNS
        else:
            self._quadratic.pay = paid or self._unknowns < min(MOST_UNKNOWNS, self._every_unknown)
            self._quadratic.taken += 1
            self._linear.pay &= not paid

    def _narrow(self, cutoff: float, check: Callable[[], None]) -> bool:
        """Returns whether any history is left."""
        coordinates, began = self.coordinates, time.monotonic()
        numbers = min(FIRST_NUMBERS * 3**self._passes, MOST_NUMBERS)
        count = numbers / coordinates.points / (coordinates.states + coordinates.terms)
        sharp = self._passes > 0 or self.bounds.quadratic is not None
        ranges = narrowed(
            coordinates, self.ranges, count, sharp, reduced_cost_test(coordinates, self.bounds.all, cutoff), check
        )
        self.ranges = ranges or self.ranges
        self._passes += 1
        self._pass_seconds = time.monotonic() - began
        self._value_before = self.bounds.value
        return ranges is not None

    def _gap(self, best: Incumbent) -> float:
        """The size of what there is to gain."""
        path = self._path(best)
        scale = float(np.abs(path.costs()).sum()) if path else abs(self.bounds.value)
        gap = min(best.cost - self.bounds.value, 2 * scale if 0 < scale < math.inf else 1.0)
        return gap if gap > 0 else 1.0

    def _path(self, best: Incumbent) -> Trajectory | None:
        discrete = self.coordinates.discrete
        return Simulator(discrete)(discrete.held(np.array(best.history))) if best.history else None

    def _samples(self, best: Incumbent, share: float) -> Samples:
        count = share * np.clip(SAMPLES / self.coordinates.points, 96, 512)
        return Samples(self.coordinates, self.ranges, int(count), self._path(best))

    def _tuned_costate(self, best: Incumbent, check: Callable[[], None]) -> Multipliers:
        starts = [bound.multipliers.linear[:, : self.coordinates.states].T for bound in self.bounds.linear_ones]
        if path := self._path(best):  # on a linear problem, this co-state is the best there is
            starts.append(costate(path).x)
        return tuned_costate(self.coordinates, self.ranges, self._samples(best, 0.5), starts, self._gap(best), check)

    @property
    def _unknowns(self) -> int:
        return min(FIRST_UNKNOWNS * 2**self._quadratic.taken, MOST_UNKNOWNS)

    @property
    def _every_unknown(self) -> int:
        parts = self.coordinates.dualised.sum(axis=1)
        return int((parts * (parts + 1)).sum() // 2)

    def _choose_kind(self, best: Incumbent, time_left: float) -> None:
        """Start on a central path, if it is the turn of quadratic multipliers."""
        is_due = self._linear.taken >= LINEAR_TURNS or self.bounds.quadratic is not None
        if not (is_due and self._quadratic.pay):
            return
        if not _quadratic_fits(self.coordinates, self.ranges, time_left):
            self._quadratic.pay = self._linear.pay  # narrower ranges may yet make it fit
            return
        from .newton import Tuner  # it loads SciPy

        start = max(self.bounds.all, key=lambda bound: bound.value).multipliers
        try:
            self._tuner = Tuner(self.coordinates, self._samples(best, 1), start, 2 * self._gap(best), self._unknowns)
        except np.linalg.LinAlgError:
            self._quadratic.pay = False

    def _follow_path(self, tuner: Tuner, best: Incumbent, check: Callable[[], None]) -> None:
        with suppress(Stopped):  # the next turn goes on from there
            with suppress(np.linalg.LinAlgError):
                tuner.follow_path(best.cost, check)
            self._tuner = None


def plain_bound(discrete: Discrete, with_ranges: bool) -> float:
    """The quickest one, from the least that each point can cost; anywhere, or after one pass over the ranges."""
    if not discrete.rules.degree[0]:
        return math.inf
    coordinates = coordinates_of(discrete)
    ranges: Ranges | None = anywhere(coordinates)
    if ranges and with_ranges:
        ranges = narrowed(coordinates, ranges, FIRST_NUMBERS / coordinates.points / len(coordinates.z), sharp=False)
    if ranges is None:
        return math.inf
    return LagrangianBound.of(
        coordinates, Multipliers.none(coordinates), least_costs(coordinates, ranges), ranges, math.inf
    ).value


def _quadratic_fits(coordinates: Coordinates, ranges: Ranges, time_left: float) -> bool:
    entries, rows = len(slots(coordinates)[0]), coordinates.dualised.size
    low, high = coordinates.range_of_z(ranges)
    if not entries or rows**2 > MAX_NUMBERS or not (high - low)[coordinates.dualised].max() < 1e30:
        return False
    if USUAL_STEPS * rows * entries * (5 * entries + rows) / FLOPS > time_left:
        return False
    return all(enclosure_of(coordinates, kind).can_be_sharp for kind in range(len(coordinates.discrete.kinds)))
