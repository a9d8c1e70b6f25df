"""Consecutive points as one formula. If F(q) is the layout's move at point q, then

    node(q + n) = F(q + n - 1) ∘ … ∘ F(q) (node(q)),

which is found by running the moves on formulas instead of numbers (symbolic execution).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..formula import Expr, Symbol
from .form import Condition, Discrete, Pairs, PointKind, Term
from .layout import Layout
from .points import PointTables


class Composition:
    """A node whose rows are formulas. A subclass extends `value` to say how the layout's tables are read."""

    def __init__(self, layout: Layout, rows: list[Expr]) -> None:
        self.layout, self.rows = layout, list(rows)

    def pending_row(self, channel: int, p: int) -> int:
        return self.layout.pending_row(channel, p)

    def reached(self, channel: int, q: int) -> Iterable[int]:
        """Return the later points whose pending sums the move at point q adds to."""
        return range(q + 1, self.layout.last + 1 if self.layout.move_at(q).lasting else q + 2)

    def value(self, symbol: Symbol, q: int, p: int) -> Expr:
        """Return what a symbol of the move at point q stands for; p is the later point that the move adds to."""
        kind, number, lag = symbol
        if kind in ("pending", "later"):
            return self.rows[self.pending_row(number, q if kind == "pending" else p)]
        return self.rows[number if kind == "row" else self.layout.ring_row(number, q - lag)]

    def at(self, q: int, formula: Expr, p: int = 0) -> Expr:
        """Return a formula of the move at point q, on the present rows."""
        return fm.rewrite(formula, lambda part: self.value(part.data, q, p) if part.op == "variable" else None)

    def advance(self, q: int) -> None:
        """Take the rows from point q to point q + 1."""
        layout, move = self.layout, self.layout.move_at(q)
        updates = {row: self.at(q, value) for row, value in enumerate(move.sums)}
        updates |= {layout.ring_row(ring, q): self.at(q, value) for ring, value in enumerate(move.records)}
        for channel, value in enumerate(move.later_split if layout.splits(q) else move.later):
            updates |= {self.pending_row(channel, p): self.at(q, value, p) for p in self.reached(channel, q)}
        for row, value in updates.items():
            self.rows[row] = value


class Joining(Composition, ABC):
    """Builds a new discrete problem in which every `count` consecutive points of a layout are one point.

    Each joined point begins with the given `rows`, which are formulas of the new problem's states.
    """

    SUM, RECURRENCE = 0, 1
    """The two tables of weights that a new term may have: its g is added to the state, or it is the next state."""

    def __init__(self, layout: Layout, rows: list[Expr], count: int) -> None:
        super().__init__(layout, rows)
        self.count, self._start = count, rows
        self.first = 0
        """The point at which the joined point in hand begins."""
        self.tables = PointTables(layout.last // count + 1)

    @abstractmethod
    def terms(self) -> list[Term]:
        """Return the new problem's terms, from the rows at the end of the first joined point."""

    def discrete(self, x0: Floats) -> Discrete:
        """Return the new problem, whose states have the forcing term `x0`.

        It has up to three kinds of point: the first of a stage, any other within a stage, and the one at T.
        """
        original, last = self.layout.discrete, self.layout.last // self.count
        per_stage = self.layout.per_stage // self.count
        kinds, terms = [self._joined(0)], tuple(self.terms())
        kinds += [self._joined(self.count)] if per_stage > 1 else []
        kinds.append(self._joined(self.layout.last))
        return replace(
            original,
            grid=original.grid.with_plain_points(per_stage),
            x0=x0,
            terms=terms,
            kinds=tuple(kinds),
            kind_of=np.append(np.tile(np.minimum(np.arange(per_stage), 1), original.steps), len(kinds) - 1),
            by_point=self.tables.by_point,
            by_pair=(Pairs.ones(last), Pairs.next_only(last)),
            comparisons=(),
        )

    def table(self, values: Floats, q: int) -> Expr:
        """Turn a table over the old points into one over the joined points, and return the formula that reads it.

        Each joined point gets the value at the old point which has the same place in it as q has in its own.
        """
        return self.tables.constant_or_shared(
            values[q:] if q == self.layout.last else values[q % self.count : -1 : self.count]
        )

    def value(self, symbol: Symbol, q: int, p: int) -> Expr:
        if symbol.kind == "point":
            return self.table(self.layout.by_point[symbol.number], q)
        return self.layout.of_level[symbol.number] if symbol.kind == "level" else super().value(symbol, q, p)

    def at(self, q: int, formula: Expr, p: int = 0) -> Expr:
        """Return a formula of the move at point q, without the rows that are 0 or the branches that are never taken.

        Both would slow the bounds.
        """

        def placed(part: Expr) -> Expr | None:
            if part.op == "+" and any(arg.op == "variable" and arg.data.kind == "row" for arg in part.args):
                return fm.total(self.at(q, arg) for arg in part.args)
            if part.op == "where" and part.args[0].only("point"):
                branch = {fm.ONE: part.args[1], fm.ZERO: part.args[2]}.get(self.at(q, part.args[0]))
                return None if branch is None else self.at(q, branch, p)
            return self.value(part.data, q, p) if part.op == "variable" else None

        return fm.rewrite(formula, placed)

    def conditions(self, q: int) -> list[Condition]:
        """Return the conditions of the move at point q, on the present rows."""
        return [Condition(each.label, self.at(q, each.holds)) for each in self.layout.move_at(q).conditions]

    def _joined(self, first: int) -> PointKind:
        """Run the moves of the joined point that begins at `first`, and return its cost and conditions."""
        self.first, self.rows = first, list(self._start)
        costs, conditions = [], []
        for q in range(first, min(first + self.count, self.layout.last + 1)):
            costs += [self.at(q, part) for part in self.layout.move_at(q).costs]
            conditions += self.conditions(q)
            self.advance(q)
        return PointKind(fm.total(costs), tuple(conditions), first < self.layout.last)
