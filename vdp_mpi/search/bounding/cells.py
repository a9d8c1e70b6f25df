"""Rigorous enclosures of some formulas, the *outputs*, over small boxes of their continuous arguments.

Each output has a plain interval. Where it is smooth it also has a Taylor form in δ, the place in the box from -1 to 1:

    output = centre + slope·δ + δᵀ·curvature·δ ± rest

The rest comes from intervals of the second derivatives, so it shrinks as the cube of the box. That matters, because the
function to be bounded is a small difference of these outputs, and plain intervals do not see terms cancel. An enclosure
with Taylor forms is called *sharp*.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Bools, Floats, Ints
from ...discrete import Discrete
from ...formula import Expr, Interval, Symbol
from .conditions import inequalities
from .derivatives import Derivatives, Reader, derivatives_of
from .programs import IntervalProgram
from .taylor import ROUND_OFF, Taylor

MAX_FREE = 6  # beyond this many free numbers no box is small, and Taylor forms gain nothing
MAX_DERIVATIVES = 6_000  # formulas whose derivatives have more operations than this get no Taylor forms


@dataclass(frozen=True, eq=False)
class Tables:
    """The tables that the formulas read, as numbers and as intervals."""

    by_point: Floats
    intervals: dict[Symbol, Interval]
    """Each table's interval at each point. For a table of pairs it covers the entries for all the later points."""

    @staticmethod
    def of(discrete: Discrete, by_point: Floats, errors: dict[int, Floats]) -> Tables:
        """Build the intervals. The rows whose numbers are in `errors` are known only to within those errors."""
        intervals = {Symbol("point", k): fm.point(row) for k, row in enumerate(by_point)}
        for k, error in errors.items():
            intervals[Symbol("point", k)] = Interval(by_point[k] - error, by_point[k] + error, error < 0)
        for symbol in {each for term in discrete.terms for each in term.g.symbols if each.kind == "pair"}:
            table, lasting = discrete.by_pair[symbol.number], discrete.grid.lasting
            columns = [fm.point(table.column(q) if lasts else table.column(q)[:1]) for q, lasts in enumerate(lasting)]
            low, high, nan = np.array([(each.low.min(), each.high.max(), each.nan.any()) for each in columns]).T
            intervals[symbol] = Interval(low, high, nan > 0)
        return Tables(by_point, intervals)


class Boxes(NamedTuple):
    """A batch of boxes, on the last axis of each array.

    Each has a point, a choice of the controls, and a lower and an upper end for each free number.
    """

    points: Ints
    choices: Ints
    low: Floats
    high: Floats

    def only(self, keep: Bools | Ints | slice) -> Boxes:
        return Boxes._make(array[..., keep] for array in self)

    def halved(self, sides: Ints, places: Floats) -> Boxes:
        """Cut each box across its own side at its own place. The halves of box k are numbers 2k and 2k + 1."""
        each = np.arange(len(self.points))
        halves = self.only(each.repeat(2))
        halves.high[sides, 2 * each] = halves.low[sides, 2 * each + 1] = places
        return halves

    def middle_and_radius(self) -> tuple[Floats, Floats]:
        """Return those of the boxes' Taylor forms, in which a free number is middle + radius·δ."""
        middle = self.low / 2 + self.high / 2
        return middle, np.maximum(self.high - middle, middle - self.low) * (1 + ROUND_OFF)


def _work(outputs: int, free: int, boxes: int) -> float:
    """Return the work of one pass over Taylor forms of this size."""
    return 4e-5 + 2.5e-9 * boxes * outputs * (4 + free + free**2)


def times(weight: Floats | float, low: Floats | float, high: Floats | float) -> tuple[Floats, Floats]:
    """Return the ends of weight × [low, high], where 0 × inf is 0."""
    ends = np.where(weight == 0, 0.0, weight * low), np.where(weight == 0, 0.0, weight * high)
    return np.fmax(np.minimum(*ends), -np.inf), np.fmin(np.maximum(*ends), np.inf)


def product_of_sizes(matrix: Floats, vector: Floats) -> Floats:
    """Return matrix·vector for numbers that are not negative, where 0 × inf is 0."""
    return np.where((matrix == 0) | (vector == 0), 0.0, matrix * vector).sum(axis=-1)


def least_sum(terms: Floats, axis: int, share: Floats | float = ROUND_OFF) -> Floats:
    """Return a lower bound of a sum whose terms may each have this relative error."""
    return np.fmax((terms * (1 - share * np.sign(terms))).sum(axis=axis), -np.inf)


@dataclass(frozen=True)
class Cells:
    """The enclosures of the outputs on a batch of boxes. `low` and `high` have shape (outputs, boxes)."""

    low: Floats
    high: Floats
    possible: Bools
    """Whether the conditions may hold somewhere in the box."""
    certain: Bools
    """Whether those hold everywhere in it of which `margins` says nothing."""
    taylor: Taylor | None
    """The Taylor forms of the first `Enclosure.sharp_outputs` outputs, if they were asked for."""
    margins: Taylor | None = None
    """The Taylor forms of a − b, for each inequality a ≤ b among the conditions."""
    causes: Floats | None = None
    """How much of each Taylor form's rest each side of the box causes, as outputs × free numbers × boxes."""

    def only(self, keep: Bools | Ints | slice) -> Cells:
        taylor, margins = (each and each.only(keep) for each in (self.taylor, self.margins))
        return Cells(self.low[:, keep], self.high[:, keep], self.possible[keep], self.certain[keep], taylor, margins)

    def extent(self) -> tuple[Floats, Floats]:
        """Return the lower and the upper ends of the outputs, by the tighter of the interval and the Taylor form."""
        low, high = self.low.copy(), self.high.copy()
        if self.taylor:
            centre, slope, curvature, rest = self.taylor
            reach = np.abs(slope).sum(axis=1) + np.abs(curvature).sum(axis=(1, 2)) + rest
            low[: len(reach)] = np.fmax(low[: len(reach)], centre - reach)
            high[: len(reach)] = np.fmin(high[: len(reach)], centre + reach)
        return low, high

    def lowest(self, weights: Floats) -> Floats:
        """Return a lower bound of weights·outputs on each box. `weights` has shape (sharp outputs, boxes or 1)."""
        used = np.flatnonzero(weights.any(axis=1))
        clock.spend(_work(len(used), self.taylor.slope.shape[1] if self.taylor else 0, len(self.possible)))
        least = least_sum(times(weights[used], self.low[used], self.high[used])[0], 0)
        return np.fmax(least, self.least_where_admissible(self.taylor.combined(weights))) if self.taylor else least

    def least_where_admissible(self, form: Taylor) -> Floats:
        """Return a lower bound of a Taylor form over the part of each box where the inequalities hold.

        There a margin is at most 0, so any positive multiple of it may be added. The Karush-Kuhn-Tucker multiple
        cancels the slope across the constraint, which keeps the bound sharp on boxes that the constraint cuts.
        """
        least = form.least_of_one()
        for margin in map(Taylor._make, zip(*self.margins)) if self.margins else ():
            clock.spend(2 * _work(1, len(form.slope), len(least)))
            multiple = -(form.slope * margin.slope).sum(axis=0) / (margin.slope**2).sum(axis=0)
            shifted = Taylor(*(own + np.fmax(multiple, 0.0) * other for own, other in zip(form, margin)))
            least = np.fmax(least, shifted.least_of_one())
        return least

    def support(self, directions: Floats) -> Floats:
        """Return a lower bound of direction·outputs over all the boxes together, for each row of `directions`."""
        return self.lowest_along(directions).min(axis=1)

    def lowest_along(self, directions: Floats) -> Floats:
        """Return a lower bound of direction·outputs, of shape (directions, boxes)."""
        count = directions.shape[1]
        clock.spend(_work(len(directions), self.taylor.slope.shape[1] if self.taylor else 0, len(self.possible)))
        least = least_sum(times(directions[..., None], self.low[:count], self.high[:count])[0], 1)
        if self.taylor:
            used = np.flatnonzero(directions.any(axis=0))
            directions, (centre, slope, curvature, rest) = directions[:, used], (each[used] for each in self.taylor)
            centre, slope, curvature = (np.tensordot(directions, each, 1) for each in (centre, slope, curvature))
            least = np.fmax(least, Taylor(centre, slope, curvature, np.abs(directions) @ rest).least())
        return least


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Some formulas and conditions, ready to be enclosed. Calling it on `Boxes` returns their `Cells`.

    The `free` symbols range over a box. The `chosen` ones are controls, whose values the box's choice fixes.
    """

    outputs: tuple[Expr, ...]
    conditions: tuple[Expr, ...]
    free: tuple[Symbol, ...]
    chosen: tuple[Symbol, ...]
    choices: Floats
    """The values of the chosen symbols, of shape (symbols, choices)."""
    tables: Tables
    sharp_outputs: int
    """The number of leading outputs that get Taylor forms."""

    @property
    def can_be_sharp(self) -> bool:
        return len(self.free) <= MAX_FREE and self.derivatives.size <= MAX_DERIVATIVES

    @property
    def is_linear(self) -> bool:
        """Whether the outputs are affine in the free numbers, with the same slopes for every choice."""
        return self.can_be_sharp and self.derivatives.all_are_constant

    @cached_property
    def _sides(self) -> tuple[Expr, ...]:
        """The sides of the inequalities that involve free numbers: all the lesser sides, and then all the greater."""
        clauses = (clause for clause in self.conditions if not clause.symbols.isdisjoint(self.free))
        pairs = [pair for clause in clauses for pair in inequalities(clause)]
        return tuple(pair[k] for k in (0, 1) for pair in pairs)

    @property
    def derivatives(self) -> Derivatives:
        return derivatives_of((*self.outputs[: self.sharp_outputs], *self._sides), self.free)

    def __call__(self, boxes: Boxes, sharp: bool, compiled: bool = False) -> Cells:
        count, outputs = len(boxes.points), len(self.outputs)
        on_boxes = self._reader(boxes, boxes.low, boxes.high)
        low, high, nan = _program((*self.outputs, *self._sides, *self.conditions)).on(on_boxes, count, compiled)
        holds = slice(outputs + len(self._sides), None)
        possible = ((low[holds] < 0) | (high[holds] > 0) | nan[holds]).all(axis=0)
        certain = (low[holds] > 0) & ~nan[holds]
        if not (sharp and self.can_be_sharp):
            return Cells(low[:outputs], high[:outputs], possible, certain.all(axis=0), None)
        own = np.r_[: self.sharp_outputs, outputs : holds.start]
        forms, causes = self._taylor(boxes, on_boxes, Interval(low[own], high[own], nan[own]), compiled)
        taylor, margins = Taylor(*(array[: self.sharp_outputs] for array in forms)), None
        if self._sides:
            lesser, greater = zip(*(np.split(array[self.sharp_outputs :], 2) for array in forms))
            margins = Taylor(*(a - b for a, b in zip(lesser, greater)))._replace(rest=lesser[3] + greater[3])
            possible &= ~(margins.least() > 0).any(axis=0)
        certain = certain[[not inequalities(clause) for clause in self.conditions]].all(axis=0)
        return Cells(low[:outputs], high[:outputs], possible, certain, taylor, margins, causes[: self.sharp_outputs])

    def plain(self, boxes: Boxes, compiled: bool) -> Interval:
        """Return the plain intervals of the sharp outputs, whatever the conditions say."""
        program = _program(self.outputs[: self.sharp_outputs])
        return program.on(self._reader(boxes, boxes.low, boxes.high), len(boxes.points), compiled)

    def with_slopes(self, boxes: Boxes, compiled: bool) -> tuple[Interval, Interval]:
        """Return those, and the intervals of their slopes as outputs × free numbers × boxes.

        The slopes of an output are infinite on a box where it may jump, or be undefined.
        """
        derivatives, count = derivatives_of(self.outputs[: self.sharp_outputs], self.free), len(boxes.points)
        return derivatives.with_slopes(self._reader(boxes, boxes.low, boxes.high), count, compiled)

    def _taylor(self, boxes: Boxes, on_boxes: Reader, plain: Interval, compiled: bool) -> tuple[Taylor, Floats]:
        clock.spend(2 * _work(len(plain.low), len(boxes.low), len(boxes.points)))
        middle, radius = boxes.middle_and_radius()
        taylor, smooth, causes = self.derivatives.taylor(
            self._reader(boxes, middle, middle), on_boxes, radius, compiled
        )
        is_kept = smooth & ~plain.nan & np.isfinite(taylor.rest)
        if not self.derivatives.is_bilinear:  # then a form is exact but for round-off
            is_kept &= ~(taylor.rest > (plain.high - plain.low) / 2)
        causes = np.where(smooth[:, None] & np.isfinite(causes), causes, 0.0)
        return taylor.or_interval(plain.low, plain.high, is_kept), causes

    def _reader(self, boxes: Boxes, low: Floats, high: Floats) -> Reader:
        def interval(symbol: Symbol) -> Interval:
            if symbol in self.free:
                k = self.free.index(symbol)
                return Interval(low[k], high[k])
            if symbol.kind == "control":
                values = self.choices[self.chosen.index(symbol), boxes.choices]
                return Interval(values, values)
            return Interval(*(end[boxes.points] for end in self.tables.intervals[symbol]))

        return interval


@lru_cache(maxsize=256)
def _program(formulas: tuple[Expr, ...]) -> IntervalProgram:
    return IntervalProgram(formulas)
