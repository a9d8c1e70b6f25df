"""Turns a problem's formulas into those of the discrete form, which have no time in them.

Whatever depends on time alone is evaluated here, once, into a table over the points or over pairs of points.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..formula import Expr, S, Symbol, T
from ..problem import Formula, Problem, State
from .allowances import is_limit
from .finiteness import Finiteness
from .form import Comparison
from .grid import Grid
from .memory import memories_of
from .past import Past
from .points import PointTables, check_tables, of_time
from .quadrature import ACCURACY
from .weights import PairTables


class Jump(NamedTuple):
    state: int
    points: Ints
    amount: Expr
    """The formula of the jump, which is 0 at all other points."""


class Tabling:
    """Lowers formulas one by one, and collects the tables, the extra states and the comparisons that they need."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid = problem, grid
        self.pairs = PairTables(grid)
        self.point_tables = PointTables(grid.last + 1)
        self.past = Past(problem, grid, self.point_tables)
        self._finiteness = Finiteness(self.point_tables, self.pairs)
        self.comparisons: dict[tuple[Expr, bytes], Comparison] = {}
        self.row_errors: dict[int, Floats] = {}
        """The round-off of the rows of `by_point` that are formulas of time, if any comparison may need it."""
        self.delicate = fm.is_delicate(formula.expr for formula in problem.formulas)
        self.jumps: list[Jump] = []
        """The jumps of the events. A formula that is lowered after these are set reads the states after their jumps."""
        self.inner = np.arange(grid.last)
        """The points before T."""
        self.x0 = [self._x0(state) for state in problem.all_states]
        self.x0_error = [self._largest_error(state.initial) for state in problem.all_states]
        """For each state, the round-off of x0."""
        self._add_past()

    def _x0(self, state: State) -> Floats:
        """Return a state's forcing term.

        That of a recurrence is 0 after point 0, since g gives the whole next value.
        """
        if state.terms:
            return of_time(state.initial, self.grid.times)
        x0 = np.zeros(self.grid.last + 1)
        if not self.problem.present:
            x0[:1] = of_time(state.initial, self.grid.times[:1])
        return x0

    def _add_past(self) -> None:
        """Add the integral over the past to x0, by (2.9). A plan's x0 is then shifted to start at its given states."""
        present, grid = self.problem.present, self.grid
        for memory in memories_of(self.problem):
            added = memory.at(present.step if present else 0, grid.positions / grid.substeps)
            self.x0[memory.state] += added
            size = np.abs(added).max()
            integrated = np.ptp(added) if present else size  # the shift below cancels a constant error
            self.x0_error[memory.state] += fm.EPSILON * size + ACCURACY / fm.SAFETY * integrated
        if not present:
            return
        for k, state in enumerate(self.problem.all_states):
            self.x0[k] -= self.x0[k][0]
            self.x0[k][: None if state.terms else 1] += present.states[k]
            self.x0_error[k] = float(np.nan_to_num(self.x0_error[k])) + present.round_off[k]

    def new_state(self, x0: Floats | float = 0.0, error: float = 0.0) -> Expr:
        """Add a state that the user did not declare, and return its symbol."""
        self.x0.append(x0 + np.zeros(self.grid.last + 1))
        self.x0_error.append(error)
        return fm.variable(Symbol("state", len(self.x0) - 1))

    def jump(self, state: int, points: Ints) -> Expr:
        """Return the formula for what events add to the state at these points."""
        return fm.total(
            each.amount for each in self.jumps if each.state == state and np.isin(each.points, points).any()
        )

    def after_jumps(self, state: int, points: Ints) -> Expr:
        """Return the formula for the state at these points, after any jumps there."""
        return fm.total([fm.variable(Symbol("state", state)), self.jump(state, points)])

    def amount(self, source: Formula, points: Ints, part: Expr | None = None) -> Expr:
        """Lower an integrand, a cost or a new value, and refuse one that no control can make finite."""
        lowered = self.lowered(source, points, part)
        self._finiteness.check_amount(lowered, source, points)
        return lowered

    def condition(self, source: Formula, points: Ints) -> Expr:
        """Lower a condition, and refuse one that compares with NaN whatever the control is."""
        lowered = self.lowered(source, points)
        self._finiteness.check_condition(lowered, source, points)
        return lowered

    def enforced_at(self, condition: Formula, points: Ints) -> Ints:
        """Return those of the points at which the condition must hold.

        In a plan that goes on from measured states, that leaves out point 0, unless a control can still act there.
        """
        present, symbols = self.problem.present, condition.expr.symbols
        is_open = any(symbol.kind == "control" and symbol.lag <= 0 for symbol in symbols)
        return points[points > 0] if present and present.is_given and not is_open else points

    def lowered(self, source: Formula, points: Ints, part: Expr | None = None) -> Expr:
        """Return a formula, or the given part of it, in the symbols of the discrete form, for use at these points."""

        def tabled(expr: Expr) -> Expr | None:
            if expr.symbols and expr.only("t", "s"):
                if T in expr.symbols:
                    return fm.variable(Symbol("pair", self.pairs.number(expr, source)))
                return self._of_time(expr, points, source)
            if expr.op == "delayed":
                lag = replace(source, expr=expr.args[1])
                return self.past.between(expr.args[0].data, lag, points, partial(self.lowered, source, points))
            if expr.op == "variable" and expr.data.lag:
                return self.past.whole_steps(expr.data, points)
            if expr.op == "variable" and expr.data.kind == "state":
                return self.after_jumps(expr.data.number, points)
            if expr.op == "allowance":
                return self.comparisons[expr, points.tobytes()].allowance
            return None

        root = part or source.expr
        for expr in fm.nodes([root], lambda expr: expr.only("t", "s")):  # inner ones first
            if expr.op == "allowance" and not expr.only("t", "s") and (expr, points.tobytes()) not in self.comparisons:
                self.comparisons[expr, points.tobytes()] = self._comparison(expr, source.label, points, tabled)
        return fm.rewrite(root, tabled)

    def _of_time(self, expr: Expr, points: Ints, source: Formula) -> Expr:
        at = {S: self.grid.times[points]}
        check_tables(expr, at, source)
        row = self.point_tables.shared(fm.evaluate(expr, at), points)
        if self.delicate:
            errors = self.row_errors.setdefault(row.data.number, np.zeros(self.grid.last + 1))
            errors[points] = np.maximum(errors[points], fm.evaluate(self.error(expr), at))
        return row

    def _comparison(self, node: Expr, label: str, points: Ints, tabled: Callable[[Expr], Expr | None]) -> Comparison:
        a, b, allowance = node.args
        row = None
        if node.data is not fm.Kind.TOLERANCE and not all(map(_is_bare, node.args)):
            parts = self._own_round_off(a, b)
            of_time = fm.total(part for part in parts if part.only("s"))
            own_row = self.point_tables.unshared(fm.evaluate(of_time, {S: self.grid.times[points]}), points)
            allowance = fm.total([own_row, fm.rewrite(fm.total(part for part in parts if not part.only("s")), tabled)])
            row = own_row.data.number
        a, b, error = (fm.rewrite(formula, tabled) for formula in (a, b, fm.total([self.error(a), self.error(b)])))
        return Comparison(label, points, node.data, a, b, error, allowance, row)

    def _own_round_off(self, a: Expr, b: Expr) -> list[Expr]:
        """Return the parts of an allowance that depend on the history being judged. `allowances.py` adds the rest.

        They are the round-off of the limits, the terms that no state moves, and of the side b. A state that reaches one
        of those is as large as it is, and may have been rounded at that size at every point.
        """
        if not (a.uses("state") or b.uses("state")):
            return [fm.apply("*", fm.SAFETY, self.error(side)) for side in (a, b)]
        limits = [part for part in fm.addends(a) if is_limit(part)] + fm.addends(b)
        share = (self.grid.last + fm.SAFETY) * fm.EPSILON
        parts = [fm.apply("*", share, fm.finite_part(fm.apply("abs", part))) for part in limits]
        return parts + [fm.apply("*", fm.SAFETY, self.error(part)) for part in limits if is_limit(part)]

    def error(self, expr: Expr) -> Expr:
        """Return a formula that bounds the round-off in evaluating this one."""
        return fm.rounding_error(expr, abs(self.problem.start) + self.problem.horizon, self._error_of_symbol)

    def _largest_error(self, of_time: Formula) -> float:
        return float(np.max(fm.evaluate(self.error(of_time.expr), {S: self.grid.times})))

    def _error_of_symbol(self, symbol: Symbol) -> Expr:
        """Return the error of a state's last bit, or of a level as it was typed. A whole level is exact."""
        value = fm.variable(symbol)
        size = fm.apply("abs", value)
        if symbol.kind == "state":
            return fm.apply("*", fm.EPSILON, size)
        control = self.problem.controls[symbol.number]
        given = control.span or control.levels[:1000].tolist()
        share = max([fm.EPSILON, *(fm.number_error(level) / abs(level) for level in given if level)])
        return fm.apply("where", fm.apply("<", fm.apply("floor", value), value), fm.apply("*", share, size), 0)


def _is_bare(expr: Expr) -> bool:
    """Whether the formula is just a level or a constant, which no arithmetic has rounded."""
    return not expr.args and expr.only("control")
