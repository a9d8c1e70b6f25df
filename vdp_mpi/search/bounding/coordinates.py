"""What a point is, to a bound.

At point j the formulas read some *free* numbers, each within a range, and a *choice* of levels. These fix Φ(j) and

    z(j) = (the states, each term's g, the lagged states, the controls that several points share).

Let v hold each stage's shared controls and each point's g, in the order of time. Then z(j) is affine in v.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Floats, Ints
from ...discrete import Discrete
from ...formula import Expr, Symbol
from .condense import condensed

MAX_CHOICES = 128  # controls with more levels than this count as free numbers between their least and their largest
MAX_MATRIX = 8e6  # entries of W; past that nothing is dualised


class Ranges(NamedTuple):
    """They hold every history still in question. Each array is the states and then each term's g, × points."""

    low: Floats
    high: Floats
    size: Floats
    """For the states alone: |x0| + Σ |W·g| at most, to which their round-off is in proportion."""


@lru_cache(maxsize=1)
@clock.uncounted()
def coordinates_of(discrete: Discrete) -> Coordinates:
    return Coordinates(condensed(discrete))


class Coordinates:
    def __init__(self, discrete: Discrete) -> None:
        self.discrete = discrete
        self.points = discrete.grid.last + 1
        self.states, self.terms = len(discrete.x0), len(discrete.terms)
        read = sorted({symbol for formula in discrete.formulas for symbol in formula.symbols})
        lagged = [symbol for symbol in read if symbol.kind == "state" and symbol.lag]
        controls = [symbol for symbol in read if symbol.kind == "control"]
        controls = sorted({*controls, *(symbol._replace(lag=0) for symbol in controls)})
        self.allowed_levels = np.array(list(discrete.rules.reachable(discrete.steps)))
        self.chosen, self.choices, self.allowed = self._choices(controls)
        states = [Symbol("state", k) for k in range(self.states)]
        self.free = [*states, *lagged, *(symbol for symbol in controls if symbol not in self.chosen)]
        delayed = {symbol.number for symbol in controls if symbol.lag}
        self.shared = sorted({c.number for c in controls if discrete.grid.per_stage > 1 or c.number in delayed})
        self.further = [*lagged, *(symbol for symbol in controls if symbol.number in self.shared)]
        """The parts of z after the states and the terms."""
        self.z = [*map(fm.variable, states), *(term.g for term in discrete.terms), *map(fm.variable, self.further)]

    def z_at(self, kind: int) -> list[Expr]:
        """At T there is no g and no present control."""
        if kind < len(self.discrete.kinds) - 1:
            return self.z
        further = (fm.variable(symbol) if symbol.lag else fm.ZERO for symbol in self.further)
        return [*self.z[: self.states], *[fm.ZERO] * self.terms, *further]

    def part_of_control(self, number: int) -> int:
        return self.states + self.terms + self.further.index(Symbol("control", number))

    def stage_of(self, points: Ints, lag: int = 0) -> Ints:
        return np.minimum(np.maximum(points - lag, 0) // self.discrete.grid.per_stage, self.discrete.steps - 1)

    def _choices(self, controls: list[Symbol]) -> tuple[list[Symbol], Floats, Floats]:
        """The symbols that are tried level by level, their values in each choice, and points × the choices allowed."""
        levels, points = self.discrete.levels, np.arange(self.points)
        lags = sorted({symbol.lag for symbol in controls})
        while levels.shape[1] ** len(lags) > MAX_CHOICES:
            lags.pop()
        picks = np.indices([levels.shape[1]] * len(lags)).reshape(len(lags), levels.shape[1] ** len(lags))
        chosen = [symbol for symbol in controls if symbol.lag in lags]
        values = np.array([levels[symbol.number, picks[lags.index(symbol.lag)]] for symbol in chosen])
        allowed = np.ones((self.points, picks.shape[1]), bool)
        for lag, pick in zip(lags, picks):
            allowed &= self.allowed_levels[self.stage_of(points, lag)][:, pick]
        if lags and lags[0] == 0:  # nothing at T reads the present level, so one will do
            allowed[-1] &= picks[0] == self.allowed_levels[-1].argmax()
        return chosen, values.reshape(len(chosen), picks.shape[1]), allowed

    @cached_property
    def scales(self) -> Floats:
        """For each free number: a range much wider than this is vast."""
        of_states = 4 * np.maximum(np.abs(self.discrete.x0).max(axis=1), 1.0)
        return np.array([of_states[each.number] if each.kind == "state" else np.inf for each in self.free])

    @cached_property
    def _control_ranges(self) -> tuple[Floats, Floats]:
        """Controls × stages."""
        levels = [self.discrete.levels[:, allowed] for allowed in self.allowed_levels]
        return np.array([each.min(axis=1) for each in levels]).T, np.array([each.max(axis=1) for each in levels]).T

    def range_of(self, symbols: list[Symbol], ranges: Ranges, points: Ints) -> tuple[Floats, Floats]:
        """Symbols × points, twice."""
        found = np.empty((2, len(symbols), len(points)))
        for k, (kind, number, lag) in enumerate(symbols):
            if kind == "state":
                earlier = np.maximum(points - lag, 0)
                found[:, k] = ranges.low[number, earlier], ranges.high[number, earlier]
            else:
                found[:, k] = [end[number, self.stage_of(points, lag)] for end in self._control_ranges]
        return found[0], found[1]

    def range_of_z(self, ranges: Ranges) -> tuple[Floats, Floats]:
        """Points × z, twice."""
        low, high = self.range_of(self.further, ranges, np.arange(self.points))
        return np.vstack([ranges.low, low]).T, np.vstack([ranges.high, high]).T

    @cached_property
    def matrices(self) -> dict[int, Floats]:
        """W[p, q] in full for each table of weights; none if they are too large."""
        discrete = self.discrete
        if self.points**2 * self.terms > MAX_MATRIX:
            return {}
        matrices = {term.weights: np.zeros((self.points, self.points)) for term in discrete.terms}
        for number, matrix in matrices.items():
            for q in range(self.points - 1):
                matrix[q + 1 :, q] = discrete.by_pair[number].column(q)
        return matrices

    @cached_property
    def dualised(self) -> Floats:
        """Points × z: whether that part of z is affine in v. A state whose g keeps its outer time is not."""
        terms = self.discrete.terms
        affine = np.full(self.states, bool(self.matrices))
        for term in terms:
            if term.g.uses("pair") or not np.isfinite(self.matrices.get(term.weights, 0)).all():
                affine[term.state] = False
        further = [symbol.kind == "control" or affine[symbol.number] for symbol in self.further]
        dualised = np.tile([*affine, *(affine[term.state] for term in terms), *further], (self.points, 1))
        dualised[-1] &= [part is not fm.ZERO for part in self.z_at(len(self.discrete.kinds) - 1)]
        for k, symbol in enumerate(self.further, self.states + self.terms):
            dualised[0, k] &= not symbol.lag  # a kernel has nothing on record at point 0
        return dualised
