"""A problem's formulas to those of the discrete form. Whatever depends on time alone is tabled here, once."""

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..formula import Expr, S, Symbol, T
from ..problem import Formula, Problem
from .coverage import check_tables
from .form import Comparison
from .grid import Grid
from .weights import PairTables


class Tabling:
    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid = problem, grid
        self.pairs = PairTables(grid)
        self.by_point: list[Floats] = []
        self.comparisons: dict[tuple[Expr, bytes], Comparison] = {}
        self._numbers: dict[bytes, int] = {}
        self.inner = np.arange(grid.last)
        self.x0 = np.array([_of_time(state.initial, grid.times) for state in problem.states])

    def row(self, points: Ints, values: Floats) -> Expr:
        row = np.zeros(self.grid.last + 1)
        row[points] = values
        if row.tobytes() not in self._numbers:
            self._numbers[row.tobytes()] = len(self.by_point)
            self.by_point.append(row)
        return fm.variable(Symbol("point", self._numbers[row.tobytes()]))

    def lowered(self, source: Formula, points: Ints, part: Expr | None = None) -> Expr:
        """A formula, or a part of it, as it is evaluated at these points."""

        def tabled(expr: Expr) -> Expr | None:
            if expr.symbols and expr.only("t", "s"):
                if T in expr.symbols:
                    return fm.variable(Symbol("pair", self.pairs.number(expr, source)))
                at = {S: self.grid.times[points]}
                check_tables(expr, at, source)
                return self.row(points, fm.evaluate(expr, at))
            if expr.op == "variable" and expr.data.lag:
                return self._past(expr.data, points)
            if expr.op == "allowance":
                return self.comparisons[expr, points.tobytes()].allowance
            return None

        root = part or source.expr
        for expr in fm.nodes([root], lambda expr: expr.only("t", "s")):  # inner ones first
            if expr.op == "allowance" and not expr.only("t", "s") and (expr, points.tobytes()) not in self.comparisons:
                a, b, value = expr.args
                error = fm.total([self.error(a), self.error(b)])
                a, b, error = (fm.rewrite(formula, tabled) for formula in (a, b, error))
                estimated = expr.data is not fm.Kind.TOLERANCE and not all(map(_is_bare, expr.args))
                allowance = self._blank_row() if estimated else value
                comparison = Comparison(source.label, points, expr.data, a, b, error, allowance, estimated)
                self.comparisons[expr, points.tobytes()] = comparison
        return fm.rewrite(root, tabled)

    def error(self, expr: Expr) -> Expr:
        return fm.rounding_error(expr, abs(self.problem.start) + self.problem.horizon, self._error_of_symbol)

    def largest_error(self, of_time: Formula) -> float:
        return float(np.max(fm.evaluate(self.error(of_time.expr), {S: self.grid.times})))

    def _error_of_symbol(self, symbol: Symbol) -> Expr:
        value = fm.variable(symbol)
        size = fm.apply("abs", value)
        if symbol.kind == "state":
            return fm.apply("*", fm.EPSILON, size)
        control = self.problem.controls[symbol.number]
        given = control.span or control.levels[:1000].tolist()
        share = max([fm.EPSILON, *(fm.number_error(level) / abs(level) for level in given if level)])
        return fm.apply("where", fm.apply("<", fm.apply("floor", value), value), fm.apply("*", share, size), 0)

    def _blank_row(self) -> Expr:
        self.by_point.append(np.zeros(self.grid.last + 1))
        return fm.variable(Symbol("point", len(self.by_point) - 1))

    def _past(self, symbol: Symbol, points: Ints) -> Expr:
        lag = symbol.lag * self.grid.per_stage // self.problem.substeps
        past = fm.variable(symbol._replace(lag=min(lag, self.grid.last)))
        before = (self.problem.states if symbol.kind == "state" else self.problem.controls)[symbol.number].before
        early = points[points < (lag if before else 1)]
        if not len(early):
            return past
        if before is None:  # a kernel has nothing on record at point 0
            return fm.apply("where", self.row(early, np.ones(1)), fm.variable(symbol._replace(lag=0)), past)
        values = self.row(early, _of_time(before, self.grid.start + self.grid.position(early - lag) * self.grid.dt))
        return fm.apply("where", self.row(early, np.ones(len(early))), values, past)


def _is_bare(expr: Expr) -> bool:
    """A level or a number that no arithmetic has touched."""
    return not expr.args and expr.only("control")


def _of_time(formula: Formula, times: Floats) -> Floats:
    check_tables(formula.expr, {S: times}, formula)
    values = fm.evaluate(formula.expr, {S: times}) + np.zeros(len(times))
    if not np.isfinite(values).all():
        cause = f"it is not finite at t = {times[~np.isfinite(values)][0]:g}"
        raise formula.place.error(cause, "Give a formula that is finite wherever it is needed.")
    return values
