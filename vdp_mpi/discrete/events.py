"""Events, lowered onto the points at which they happen.

The stored value of a state at an event's point is that before the jump. Formulas read it with the jump added, and a
further term carries the jump to the later points.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import formula as fm
from ..arrays import Ints
from ..formula import Expr, Symbol
from ..problem import Formula
from ..problem.misreadings import looked_back_at
from .form import Condition, Pairs, PointKind, Term
from .recurrences import recurrence
from .tabling import Jump, Tabling


class Events:
    """Lowers a problem's events. Create it before lowering any other formula, since it sets `tabling.jumps`."""

    def __init__(self, tabling: Tabling) -> None:
        self._tabling = tabling
        problem, grid = tabling.problem, tabling.grid
        self._jumping = problem.jumping_states
        self._add_recorders()
        self._parts: list[tuple[Ints, PointKind]] = []
        jumps = []
        for event in problem.events:
            points = np.array(event.at) * grid.per_stage // problem.substeps
            conditions = [Condition(each.label, self._holds_at(points, each)) for each in event.constraints]
            self._parts.append((points, PointKind(self._only_at(points, event.cost), tuple(conditions), False)))
            jumps += [Jump(state, points, self._only_at(points, amount)) for state, amount in event.jumps.items()]
        tabling.jumps = jumps

    def added_to(self, kind: PointKind, points: Ints) -> PointKind:
        """Return the kind with the costs and the conditions of the events that fall on any of these points."""
        parts = [part for own, part in self._parts if np.isin(own, points).any()]
        conditions = tuple(condition for part in parts for condition in part.conditions)
        cost = fm.total([kind.cost, *(part.cost for part in parts)])
        return replace(kind, cost=cost, conditions=conditions + kind.conditions)

    def terms(self) -> Iterator[Term]:
        """Yield the terms that carry the jumps to later points, and those that record states for their delays."""
        tabling = self._tabling
        for number in self._jumping:
            amount = tabling.jump(number, tabling.inner)
            if recorder := tabling.past.recorders.get(Symbol("state", number)):
                yield recurrence(tabling, fm.variable(recorder), tabling.after_jumps(number, tabling.inner))
            if tabling.problem.states[number].terms and amount is not fm.ZERO:  # a recurrence carries its own
                yield from self._for_good(number, amount)

    def _for_good(self, state: int, amount: Expr) -> Iterator[Term]:
        """Yield the terms that add a jump to a state at all later points.

        Where the first point of a step does not last, an extra state hands the jump on to the point that does.
        """
        tabling, grid = self._tabling, self._tabling.grid
        if not grid.lasting[0]:
            handed_on = tabling.new_state()
            yield recurrence(tabling, handed_on, amount)
            amount = fm.apply("+", amount, handed_on)
        columns = np.append(np.eye(1, grid.last), np.ones(grid.last))
        weights = tabling.pairs.add(Pairs(columns, grid.lasting * grid.last - tabling.inner - 1, 1.0))
        yield Term(state, weights, amount, fm.apply("*", 2 * fm.EPSILON, fm.apply("abs", amount)), integrates=False)

    def _add_recorders(self) -> None:
        """Give each state that both jumps and is delayed an extra state, which records its value after the jump."""
        tabling = self._tabling
        delayed = looked_back_at(tabling.problem)
        for number in self._jumping:
            if Symbol("state", number) in delayed:
                tabling.past.recorders[Symbol("state", number)] = tabling.new_state().data

    def _only_at(self, points: Ints, formula: Formula) -> Expr:
        if formula.expr is fm.ZERO:
            return fm.ZERO
        return self._tabling.point_tables.at(points, self._tabling.amount(formula, points), fm.ZERO)

    def _holds_at(self, points: Ints, formula: Formula) -> Expr:
        if formula.expr is fm.ONE:
            return fm.ONE
        tabling = self._tabling
        return tabling.point_tables.at(tabling.enforced_at(formula, points), tabling.condition(formula, points), fm.ONE)
