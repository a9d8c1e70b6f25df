"""Delayed states and controls, as symbols whose lags count points.

Between two points a state is interpolated; a control is held, and so is a state with `next`. Before the start they
are `before`, or else the value at the start.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..formula import Expr, S, Symbol
from ..problem import Formula, Problem, limits
from .grid import Grid
from .points import PointTables, of_time

ON_POINT = 1e-9  # a lag this close to a point, relative to the lag or to the spacing, is taken to land on it

Lowering = Callable[[Expr], Expr]


class Past:
    """Lowers the delayed values in a problem's formulas."""

    def __init__(self, problem: Problem, grid: Grid, point_tables: PointTables) -> None:
        self.problem, self.grid, self.point_tables = problem, grid, point_tables
        self.recorders: dict[Symbol, Symbol] = {}
        """For each state that jumps, the extra state that holds its value after the jump, one point later."""

    def whole_steps(self, symbol: Symbol, points: Ints) -> Expr:
        """Lower a symbol whose lag is a whole number of the problem's integration steps."""
        lag = symbol.lag * self.grid.per_stage // self.problem.substeps
        return self._or_before(symbol, self._back(symbol, lag), points, self.grid.position(points - lag))

    def between(self, symbol: Symbol, lag: Formula, points: Ints, lowered: Lowering) -> Expr:
        """Lower a symbol whose lag is any formula, and so may end between two points."""
        symbol = symbol._replace(lag=0)
        if lag.expr.only("s"):
            return self._by_time(symbol, lag, points, lowered)
        return self._by_state(symbol, lag, points, lowered)

    def _by_time(self, symbol: Symbol, lag: Formula, points: Ints, lowered: Lowering) -> Expr:
        """Lower a lag that depends on time alone, and so can be tabled."""
        grid = self.grid
        lags = of_time(lag, grid.times[points]) / grid.dt
        if lags.min() < -ON_POINT:
            cause = f"a lag of delayed is {lags.min() * grid.dt:g} at t = {grid.times[points[lags.argmin()]]:g}"
            raise lag.place.error(cause, "A lag cannot be negative. Write max(..., 0).")
        then = grid.positions[points] - lags
        then[np.abs(then) <= ON_POINT * np.maximum(lags, 1)] = 0
        back = points - grid.place_of(then)
        back = np.where(np.abs(back - back.round()) <= ON_POINT * np.maximum(back, 1), back.round(), back)
        if self._is_held(symbol):
            back = np.maximum(np.ceil(back), points == grid.last if symbol.kind == "control" else 0)
        back = np.minimum(back, grid.last)
        needed = back[then >= 0] if self._before(symbol) and then.max() >= 0 else back
        window = self._window(needed.min(), needed.max(), lag)
        past = self._within(symbol, window, self.point_tables.shared(back - window[0], points), lowered)
        return self._or_before(symbol, past, points, then)

    def _by_state(self, symbol: Symbol, lag: Formula, points: Ints, lowered: Lowering) -> Expr:
        """Lower a lag that depends on the states or the controls. The grid must not be cut."""
        grid = self.grid
        back = fm.apply("*", lowered(lag.expr), grid.per_step / grid.dt)
        rows = {Symbol("point", k): row[points] for k, row in enumerate(self.point_tables.rows)}
        low, high, _ = fm.enclose(back, {key: fm.Interval(row.min(), row.max()) for key, row in rows.items()})
        back = _rounded_up(back) if self._is_held(symbol) else _snapped(back)
        low = min(max(low, symbol.kind == "control" and points[-1] == grid.last), grid.last)  # no control acts at T
        window = self._window(low, np.clip(high - ON_POINT, low, grid.last), lag)
        past = self._within(symbol, window, fm.apply("-", back, window[0]), lowered)
        if (before := self._before(symbol)) is None:
            return self._or_before(symbol, past, points, points.astype(float) - 1)
        then = fm.apply("-", fm.variable(S), lag.expr)
        is_early = fm.apply("<", self.point_tables.shared(points.astype(float), points), back)
        return fm.apply("where", is_early, lowered(fm.substitute(before.expr, {S: then})), past)

    def _is_held(self, symbol: Symbol) -> bool:
        return symbol.kind == "control" or self.problem.all_states[symbol.number].next is not None

    def _window(self, low: float, high: float, lag: Formula) -> range:
        """Return the range of lags, in whole points, that covers those from `low` to `high`."""
        window = range(math.floor(low), math.ceil(high) + 1)
        if len(window) > limits.DELAY_POINTS:
            cause = f"a lag of delayed ranges over {len(window):,} points, and the limit is {limits.DELAY_POINTS:,}"
            raise lag.place.error(cause, "Take fewer steps or substeps, or a shorter longest lag.")
        return window

    def _within(self, symbol: Symbol, window: range, position: Expr, lowered: Lowering) -> Expr:
        """Return the formula that interpolates the symbol's lagged values at this position within the window."""
        values = [self._back(symbol, count) if count else lowered(fm.variable(symbol)) for count in window]
        if len(values) == 1:
            return values[0]
        if symbol not in self.recorders or self._is_held(symbol):
            return fm.apply("pick", position, *values)
        # From the value after the jump at the older point, to that before the jump at the newer one.
        newer = fm.apply("floor", position)
        share = fm.apply("-", position, newer)
        unjumped = fm.apply("pick", newer, *(fm.variable(symbol._replace(lag=count)) for count in window))
        jump = fm.apply("-", fm.apply("pick", newer, *values), unjumped)
        too_soon = fm.apply("where", share, fm.apply("*", fm.apply("-", 1, share), jump), 0)
        return fm.apply("-", fm.apply("pick", position, *values), too_soon)

    def _back(self, symbol: Symbol, count: int) -> Expr:
        count = min(count, self.grid.last)
        if recorder := self.recorders.get(symbol._replace(lag=0)):
            return fm.variable(recorder._replace(lag=count - 1))
        return fm.variable(symbol._replace(lag=count))

    def _before(self, symbol: Symbol) -> Formula | None:
        if symbol.kind == "control":
            return self.problem.controls[symbol.number].before
        state = self.problem.all_states[symbol.number]
        if state.before is None and symbol._replace(lag=0) in self.recorders:  # a jump at the start does not reach back
            return replace(state.initial, expr=fm.substitute(state.initial.expr, {S: fm.constant(self.grid.start)}))
        return state.before

    def _or_before(self, symbol: Symbol, past: Expr, points: Ints, then: Floats) -> Expr:
        """Return `past`, with `before` in its place at the points whose lagged position `then` is before the start."""
        early, before = then < 0, self._before(symbol)
        if before is None:  # a kernel has nothing on record at point 0
            return self.point_tables.at(points[early & (points == 0)], fm.variable(symbol._replace(lag=0)), past)
        if not early.any():
            return past
        values = of_time(before, self.grid.start + then[early] * self.grid.dt)
        return self.point_tables.at(points[early], self.point_tables.shared(values, points[early]), past)


def _rounded_up(back: Expr) -> Expr:
    return fm.apply("ceil", fm.apply("-", back, ON_POINT))


def _snapped(back: Expr) -> Expr:
    """Return the nearest whole number if it is within ON_POINT, so that no last bit puts a lag beyond a jump."""
    rounded_down = fm.apply("floor", fm.apply("+", back, ON_POINT))
    return fm.apply("max", fm.apply("min", back, _rounded_up(back)), rounded_down)
