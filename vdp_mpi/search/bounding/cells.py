"""Enclosures of Φ and z over small boxes of a point's free numbers.

Each output has a plain interval. Where it is smooth it also has a Taylor form in δ, the place in the box from -1 to 1:

    output = centre + slope·δ + δᵀ·curvature·δ ± rest

The rest comes from intervals of the second derivatives, so it shrinks as the cube of the box. That matters, because
the function to be bounded is a small difference of these outputs, and plain intervals do not see terms cancel.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Bools, Floats, Ints
from ...formula import Interval, Symbol
from .coordinates import Coordinates
from .smoothness import Smoothness

ROUND_OFF = 1e-13  # of a short sum, against the size of its terms
MAX_FREE = 6  # beyond this many free numbers no box is small, and Taylor forms gain nothing
MAX_DERIVATIVES = 4_000  # operations


class Boxes(NamedTuple):
    """Each array has the boxes on its last axis."""

    points: Ints
    choices: Ints
    low: Floats
    high: Floats

    def only(self, keep: Any) -> Boxes:
        return Boxes(*(array[..., keep] for array in self))


class Taylor(NamedTuple):
    centre: Floats
    """Outputs × boxes; `rest` likewise."""
    slope: Floats
    """Outputs × free numbers × boxes. `curvature` has the free numbers twice."""
    curvature: Floats
    rest: Floats


def _work(outputs: int, free: int, boxes: int) -> float:
    """Of one pass over some Taylor forms."""
    return 6e-5 + 3.5e-9 * boxes * outputs * (4 + free + free**2)


def times(weight: Any, low: Any, high: Any) -> tuple[Floats, Floats]:
    """weight × [low, high], where 0 × inf is 0."""
    ends = np.where(weight == 0, 0.0, weight * low), np.where(weight == 0, 0.0, weight * high)
    return np.fmax(np.minimum(*ends), -np.inf), np.fmin(np.maximum(*ends), np.inf)


def magnitude(low: Any, high: Any) -> Any:
    """Of the ends that are finite."""
    return np.maximum(*(np.where(np.isfinite(end), np.abs(end), 0.0) for end in (low, high)))


def least_of_quadratic(slope: Floats, curvature: Floats) -> Floats:
    """A lower bound of slope·δ + δᵀ·curvature·δ for |δ| ≤ 1, by 2·|δ(k)·δ(l)| ≤ δ(k)² + δ(l)²."""
    diagonal = np.einsum("kkc->kc", curvature)
    bend = diagonal + np.abs(diagonal) - np.abs(curvature).sum(axis=1)
    steep = np.abs(slope)
    return np.where(steep < 2 * bend, -(steep**2) / (4 * bend), bend - steep).sum(axis=0)


@dataclass(frozen=True)
class Cells:
    """Boxes with their enclosures. Output 0 is Φ, and the others are z."""

    low: Floats
    high: Floats
    possible: Bools
    """Whether the conditions may hold somewhere in the box."""
    taylor: Taylor | None

    def only(self, keep: Bools) -> Cells:
        taylor = self.taylor and Taylor(*(array[..., keep] for array in self.taylor))
        return Cells(self.low[:, keep], self.high[:, keep], self.possible[keep], taylor)

    def extent(self, outputs: slice) -> tuple[Floats, Floats]:
        """The tighter of the two enclosures."""
        low, high = self.low[outputs], self.high[outputs]
        if not self.taylor:
            return low, high
        centre, slope, curvature, rest = (array[outputs] for array in self.taylor)
        reach = np.abs(slope).sum(axis=1) + np.abs(curvature).sum(axis=(1, 2)) + rest
        return np.fmax(low, centre - reach), np.fmin(high, centre + reach)

    def lowest(self, weights: Floats) -> Floats:
        """A lower bound of weights·outputs on each box. `weights` is outputs × (boxes, or 1)."""
        used = np.flatnonzero(weights.any(axis=1))
        weights = weights[used]
        clock.spend(_work(len(used), self.taylor.slope.shape[1] if self.taylor else 0, len(self.possible)))
        low = self.low[used]
        high = self.high[used]
        terms = times(weights, low, high)[0]
        least = (terms * (1 - ROUND_OFF * np.sign(terms))).sum(axis=0)
        if self.taylor:
            centre, slope, curvature, rest = (array[used] for array in self.taylor)
            smooth = (weights * centre - np.abs(weights) * rest).sum(axis=0)
            slope = (weights[:, None] * slope).sum(axis=0)
            least = np.fmax(least, smooth + least_of_quadratic(slope, (weights[:, None, None] * curvature).sum(axis=0)))
        return np.fmax(least, -np.inf)


@lru_cache(maxsize=16)
def enclosure_of(coordinates: Coordinates, kind: int) -> Enclosure:
    return Enclosure(coordinates, kind)


class Enclosure:
    """For the points of one kind."""

    def __init__(self, coordinates: Coordinates, kind: int) -> None:
        self.coordinates = coordinates
        own = coordinates.discrete.kinds[kind]
        self.outputs = [own.cost, *coordinates.z_at(kind)]
        self.formulas = [*self.outputs, *(condition.holds for condition in own.conditions)]
        self._plain = fm.Program(self.formulas, "interval")
        work = [self.formulas[0], *self.formulas[1 + coordinates.states :]]
        self.matters = np.array([any(symbol in formula.symbols for formula in work) for symbol in coordinates.free])
        """For each free number, whether a smaller range of it can sharpen anything."""
        self._derivatives: _Derivatives | None = None

    @property
    def can_be_sharp(self) -> bool:
        return len(self.coordinates.free) <= MAX_FREE and self.derivatives.size <= MAX_DERIVATIVES

    @property
    def is_linear(self) -> bool:
        """In the free numbers, for each choice."""
        return self.can_be_sharp and self.derivatives.all_are_constant

    @property
    def derivatives(self) -> _Derivatives:
        self._derivatives = self._derivatives or _Derivatives(self.outputs, self.coordinates.free)
        return self._derivatives

    def __call__(self, boxes: Boxes, sharp: bool) -> Cells:
        count, outputs = len(boxes.points), len(self.outputs)
        on_boxes = self._reader(boxes, boxes.low, boxes.high)
        values = self._plain.on(on_boxes)
        low, high, nan = _stacked(values[:outputs], count)
        possible = np.ones(count, bool)
        for holds in values[outputs:]:
            possible &= fm.nonzero(holds).high > 0
        if not (sharp and self.can_be_sharp):
            return Cells(low, high, possible, None)
        clock.spend(2 * _work(outputs, len(boxes.low), count))
        middle = boxes.low / 2 + boxes.high / 2
        radius = np.maximum(boxes.high - middle, middle - boxes.low) * (1 + ROUND_OFF)
        taylor, smooth = self.derivatives.taylor(self._reader(boxes, middle, middle), on_boxes, radius)
        smooth &= ~nan & np.isfinite(taylor.rest)
        if not smooth.all():  # an interval is a Taylor form too, if a poor one
            taylor = Taylor(
                np.where(smooth, taylor.centre, low / 2 + high / 2),
                np.where(smooth[:, None], taylor.slope, 0.0),
                np.where(smooth[:, None, None], taylor.curvature, 0.0),
                np.where(smooth, taylor.rest, high / 2 - low / 2 + ROUND_OFF * magnitude(low, high)),
            )
        return Cells(low, high, possible, taylor)

    def _reader(self, boxes: Boxes, low: Floats, high: Floats) -> Callable[[Symbol], Interval]:
        coordinates, discrete = self.coordinates, self.coordinates.discrete

        def interval(symbol: Symbol) -> Interval:
            if symbol in coordinates.free:
                k = coordinates.free.index(symbol)
                return Interval(low[k], high[k])
            if symbol.kind == "control":
                values = coordinates.choices[coordinates.chosen.index(symbol), boxes.choices]
                return Interval(values, values)
            if symbol.kind == "point":
                return fm.point(discrete.by_point[symbol.number, boxes.points])
            return Interval(*(end[boxes.points] for end in _over_later_points(coordinates, symbol.number)))

        return interval


@lru_cache(maxsize=64)
def _over_later_points(coordinates: Coordinates, number: int) -> tuple[Floats, Floats, Bools]:
    """For each q, the interval of a table of pairs over the p that read it."""
    table, lasting = coordinates.discrete.by_pair[number], coordinates.discrete.grid.lasting
    columns = [fm.point(table.column(q) if lasts else table.column(q)[:1]) for q, lasts in enumerate(lasting)]
    low, high, nan = np.array([(each.low.min(), each.high.max(), each.nan.any()) for each in columns]).T
    return low, high, nan > 0


def _stacked(values: list[Interval], count: int) -> tuple[Floats, Floats, Bools]:
    low, high = np.empty((2, len(values), count))
    nan = np.empty((len(values), count), bool)
    for k, value in enumerate(values):
        low[k], high[k], nan[k] = value
    return low, high, nan


def _middles(values: list[Interval], count: int) -> tuple[Floats, Floats]:
    """With the radii, which are inf where a value may be NaN."""
    low, high, nan = _stacked(values, count)
    return low / 2 + high / 2, np.where(nan, np.inf, high / 2 - low / 2)


class _Derivatives:
    def __init__(self, outputs: list[fm.Expr], free: list[Symbol]) -> None:
        self._shape = len(outputs), len(free)
        first = [fm.differentiate(output, symbol) for output in outputs for symbol in free]
        second = {
            (number, k, m): fm.differentiate(first[number * len(free) + k], free[m])
            for number in range(len(outputs))
            for k, m in combinations_with_replacement(range(len(free)), 2)
        }
        second = {place: formula for place, formula in second.items() if formula is not fm.ZERO}
        self._places = list(second)
        self._at_centre = fm.Program([*outputs, *first], "interval")
        self._second = fm.Program(second.values(), "interval")
        self._smoothness = Smoothness(outputs, free)
        self.all_are_constant = not second and self._smoothness.is_certain
        self.size = len(self._at_centre) + len(self._second)

    def taylor(
        self, at_centres: Callable[[Symbol], Interval], on_boxes: Callable[[Symbol], Interval], radius: Floats
    ) -> tuple[Taylor, Bools]:
        """Also where each output is smooth. Elsewhere its form means nothing."""
        (outputs, free), count = self._shape, radius.shape[1]
        middle, doubt = _middles(self._at_centre.on(at_centres), count)
        slope = middle[outputs:].reshape(outputs, free, count) * radius
        rest = doubt[:outputs] + (doubt[outputs:].reshape(outputs, free, count) * radius).sum(axis=1)
        curvature = np.zeros((outputs, free, free, count))
        for (number, k, m), second, doubt in zip(self._places, *_middles(self._second.on(on_boxes), count)):
            curvature[number, k, m] = curvature[number, m, k] = second * radius[k] * radius[m] / 2
            rest[number] += doubt * radius[k] * radius[m] * (0.5 if k == m else 1)
        size = np.abs(middle[:outputs]) + np.abs(slope).sum(axis=1) + np.abs(curvature).sum(axis=(1, 2)) + rest
        taylor = Taylor(middle[:outputs], slope, curvature, rest + ROUND_OFF * size)
        return taylor, self._smoothness(on_boxes, count)
