"""Lowering: turning a Problem, with its continuous time and all its features, into the one form of `form.py`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import formula as fm
from ..arrays import Ints
from ..problem import Formula, Problem, State
from ..problem.schemes import SCHEMES
from .allowances import Scales
from .events import Events
from .form import Condition, Discrete, PointKind, Term
from .grid import Grid
from .implicit import as_taken, solved
from .quadrature import ACCURACY
from .recurrences import recurrence, recurrences
from .rules import Rules
from .switching import rules_of
from .tabling import Tabling


def grid_of(problem: Problem) -> Grid:
    return Grid(problem.start, problem.horizon, problem.steps, problem.substeps, SCHEMES[problem.scheme])


def accurate_grid(problem: Problem, substeps: int) -> Grid:
    """Return a grid with the most accurate scheme that suits the problem, on which to check an answer."""
    own = grid_of(problem)
    return replace(own, substeps=substeps, nodes=own.nodes if own.is_implicit else SCHEMES["midpoint"])


def lower(problem: Problem, grid: Grid | None = None, probes: Sequence[Formula] = ()) -> Discrete:
    """Return the discrete form, on the problem's own grid or on another.

    Each of the `probes` adds a state, right after the problem's own, which holds that formula's value one point later.
    """
    grid = grid or grid_of(problem)
    rules = rules_of(problem)
    tabling = Tabling(problem, grid)
    holders = [tabling.new_state() for _ in probes]
    events = Events(tabling)
    kinds, kind_of = _kinds(problem, tabling, events)
    terms = (*_terms(problem, tabling), *recurrences(tabling), *events.terms())
    terms += tuple(recurrence(tabling, x, tabling.lowered(probe, tabling.inner)) for x, probe in zip(holders, probes))
    scales = Scales(_collected(tabling, terms, kinds, kind_of, rules), tabling.row_errors)
    for row, allowance in scales.allowances():
        tabling.point_tables.rows[row] += allowance
    if grid.is_implicit:
        terms, kinds = solved(terms, kinds, tabling, scales)
    return _collected(tabling, terms, kinds, kind_of, rules)


def _collected(
    tabling: Tabling, terms: tuple[Term, ...], kinds: tuple[PointKind, ...], kind_of: Ints, rules: Rules
) -> Discrete:
    problem, grid = tabling.problem, tabling.grid
    levels = np.meshgrid(*(control.levels for control in problem.controls), indexing="ij")
    return Discrete(
        grid=grid,
        x0=np.array(tabling.x0),
        terms=terms,
        kinds=kinds,
        kind_of=kind_of,
        by_point=tabling.point_tables.by_point,
        by_pair=tuple(tabling.pairs.tables),
        levels=np.array([level.ravel() for level in levels]),
        rules=rules,
        delicate=tabling.delicate,
        comparisons=tuple(tabling.comparisons.values()),
        x0_error=np.array(tabling.x0_error),
    )


def _terms(problem: Problem, tabling: Tabling) -> tuple[Term, ...]:
    """Return the terms of the states' integrals. An integrand's factors of t and s go into its weights."""
    terms = []
    for number, state in enumerate(problem.all_states):
        for term in state.terms:
            if term.kernel and term.kernel.expr.symbols:
                weight_error = ACCURACY
            else:  # a weight of any other order is the difference of two powers
                weight_error = fm.EPSILON * (2 if term.order == 1 else tabling.grid.last)
            for outer, g in fm.factor(term.integrand.expr):
                weights = tabling.pairs.number(as_taken(outer, problem, tabling.grid), term.integrand, term)
                error = (
                    fm.total([tabling.error(g), fm.apply("*", weight_error, fm.apply("abs", g))])
                    if tabling.delicate
                    else fm.ZERO
                )
                g = as_taken(g, problem, tabling.grid)
                g, error = (_integrand(tabling, state, term.integrand, part) for part in (g, error))
                terms.append(Term(number, weights, g, error, weight_error=weight_error))
    return tuple(terms)


def _integrand(tabling: Tabling, state: State, source: Formula, part: fm.Expr) -> fm.Expr:
    """Lower part of an integrand. That of `integral(...)` is 0, and unchecked, at the points that do not last."""
    if not state.is_total or tabling.grid.lasting.all() or part is fm.ZERO:
        return tabling.amount(source, tabling.inner, part)
    points = tabling.inner[tabling.grid.lasting]
    return tabling.point_tables.at(points, tabling.amount(source, points, part), fm.ZERO)


def _running_cost(problem: Problem, tabling: Tabling) -> fm.Expr:
    grid, source = tabling.grid, problem.running_cost
    if source.expr is fm.ZERO:
        return fm.ZERO
    points = tabling.inner[grid.lasting]
    if grid.is_cut:
        start, end = grid.stands_for(points)
        lengths = tabling.point_tables.shared((grid.positions[end] - grid.positions[start]) * grid.dt, points)
        return fm.apply("*", lengths, tabling.amount(source, points))
    taken = as_taken(source.expr, problem, grid)
    parts = [taken] if tabling.delicate else fm.regroup(taken)
    return fm.total(tabling.amount(source, points, fm.apply("*", grid.dt, part)) for part in parts)


def _holds(tabling: Tabling, condition: Formula, points: Ints) -> fm.Expr:
    holds, enforced = tabling.condition(condition, points), tabling.enforced_at(condition, points)
    return holds if len(enforced) == len(points) else tabling.point_tables.at(enforced, holds, fm.ONE)


def _kinds(problem: Problem, tabling: Tabling, events: Events) -> tuple[tuple[PointKind, ...], Ints]:
    """Return the distinct kinds of point, ending with that at T, and the index of each point's kind."""
    grid, inner = tabling.grid, tabling.inner
    end = np.array([grid.last])

    def conditions(formulas: tuple[Formula, ...], points: Ints) -> tuple[Condition, ...]:
        return tuple(Condition(formula.label, _holds(tabling, formula, points)) for formula in formulas)

    running_cost = _running_cost(problem, tabling)
    step = [PointKind(running_cost if node.lasting else fm.ZERO, (), node.lasting) for node in grid.nodes]
    step[0] = replace(step[0], conditions=conditions(problem.constraints, inner[:: len(step)]))
    at_decisions = events.added_to(step[0], inner[:: grid.per_stage])
    step[0] = events.added_to(step[0], inner[inner % grid.per_stage > 0])
    stage = step * (grid.per_stage // len(step))
    step_cost = tabling.amount(problem.step_cost, inner[:: grid.per_stage])
    stage[0] = replace(at_decisions, cost=fm.total([at_decisions.cost, step_cost]))
    kinds = list(dict.fromkeys(stage))
    kind_of = np.append(np.tile([kinds.index(kind) for kind in stage], grid.steps), len(kinds))
    at_end = (*(c for c in problem.constraints if not c.expr.uses("control")), *problem.terminal_constraints)
    last = PointKind(tabling.amount(problem.terminal_cost, end), conditions(at_end, end), False)
    return (*kinds, events.added_to(last, end)), kind_of
