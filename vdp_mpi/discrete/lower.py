"""A Problem to the discrete form. Whatever depends on time alone is tabled here, once."""

from dataclasses import replace

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..formula import Expr, S, Symbol, T
from ..problem import Formula, Problem
from ..problem.schemes import SCHEMES
from .coverage import check_tables
from .form import Condition, Discrete, PointKind, Term
from .grid import Grid
from .rules import rules_of
from .weights import PairTables


def lower(problem: Problem, substeps: int | None = None, scheme: str | None = None) -> Discrete:
    """The discrete form, on the problem's own grid or on a finer one."""
    grid = Grid(problem.horizon, problem.steps, substeps or problem.substeps, SCHEMES[scheme or problem.scheme])
    rules = rules_of(problem)
    tables = _Tables(problem, grid)
    terms = tuple(
        Term(number, tables.pairs.number(outer, term.integrand, term), tables.lowered(term.integrand, tables.inner, g))
        for number, state in enumerate(problem.states)
        for term in state.terms
        for outer, g in fm.factor(term.integrand.expr)
    )
    kinds, kind_of = _kinds(problem, tables)
    levels = np.meshgrid(*(control.levels for control in problem.controls), indexing="ij")
    return Discrete(
        grid,
        tables.x0,
        terms,
        kinds,
        kind_of,
        np.array(tables.by_point).reshape(-1, grid.last + 1),
        tuple(tables.pairs.tables),
        np.array([level.ravel() for level in levels]),
        rules,
    )


class _Tables:
    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid = problem, grid
        self.pairs = PairTables(grid)
        self.by_point: list[Floats] = []
        self._numbers: dict[bytes, int] = {}
        self.inner = np.arange(grid.last)
        self.x0 = np.array([self._of_time(state.initial, grid.times) for state in problem.states])

    @staticmethod
    def _of_time(formula: Formula, times: Floats) -> Floats:
        check_tables(formula.expr, {S: times}, formula)
        values = fm.evaluate(formula.expr, {S: times}) + np.zeros(len(times))
        if not np.isfinite(values).all():
            cause = f"it is not finite at t = {times[~np.isfinite(values)][0]:g}"
            raise formula.place.error(cause, "Give a formula that is finite wherever it is needed.")
        return values

    def _row(self, points: Ints, values: Floats) -> Expr:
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
                return self._row(points, fm.evaluate(expr, at))
            return self._past(expr.data, points) if expr.op == "variable" and expr.data.lag else None

        return fm.rewrite(part or source.expr, tabled)

    def _past(self, symbol: Symbol, points: Ints) -> Expr:
        lag = symbol.lag * self.grid.per_stage // self.problem.substeps
        past = fm.variable(symbol._replace(lag=min(lag, self.grid.last)))
        before = (self.problem.states if symbol.kind == "state" else self.problem.controls)[symbol.number].before
        early = points[points < (lag if before else 1)]
        if not len(early):
            return past
        if before is None:  # a kernel has nothing on record at point 0
            return fm.apply("where", self._row(early, np.ones(1)), fm.variable(symbol._replace(lag=0)), past)
        values = self._row(early, self._of_time(before, (early - lag) * self.grid.gap))
        return fm.apply("where", self._row(early, np.ones(len(early))), values, past)


def _kinds(problem: Problem, tables: _Tables) -> tuple[tuple[PointKind, ...], Ints]:
    grid, inner, end = tables.grid, tables.inner, np.array([tables.grid.last])
    per_step = len(grid.nodes)

    def conditions(formulas: tuple[Formula, ...], points: Ints) -> tuple[Condition, ...]:
        return tuple(Condition(f"{f.place.key} ({f.text})", tables.lowered(f, points)) for f in formulas)

    running = fm.regroup(problem.running_cost.expr, lambda part: part.uses("control"))
    running_cost = fm.total(
        tables.lowered(problem.running_cost, inner[grid.lasting], fm.apply("*", grid.dt, part))
        for part in running
        if part is not fm.ZERO
    )
    on_grid = conditions(problem.constraints, inner[::per_step])
    phases = [
        PointKind(running_cost if node.lasting else fm.ZERO, () if k else on_grid, node.lasting)
        for k, node in enumerate(grid.nodes)
    ]
    step_cost = tables.lowered(problem.step_cost, inner[:: grid.per_stage])
    stage = [replace(phases[0], cost=fm.total([phases[0].cost, step_cost])), *(phases * grid.substeps)[1:]]
    at_end = (*(c for c in problem.constraints if not c.expr.uses("control")), *problem.terminal_constraints)
    kinds = list(dict.fromkeys(stage))
    kind_of = np.append(np.tile([kinds.index(kind) for kind in stage], grid.steps), len(kinds))
    return (*kinds, PointKind(tables.lowered(problem.terminal_cost, end), conditions(at_end, end), False)), kind_of
