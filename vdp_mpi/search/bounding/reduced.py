"""A quadratic bound as a problem of its own, which the ordinary kernels can walk.

    J = the convex part's least + Σ over points of { the blocks' costs − q + ½·|that point's rows of L·(v − v*)|² }

Each term is known once its step is decided, and those still to come are at least the m of the blocks. So with these
terms as its running cost, a node's cost so far gives its bound. A row of L·(v − v*) is a sum over the past, and so just
one more state.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats
from ...discrete import Condition, Discrete, Pairs, PointKind, PointTables, Term
from ...formula import Expr, Symbol
from .blocks import lagged
from .convex import ConvexPart
from .lure import Block, Read, Role
from .multipliers import Multipliers
from .ranges import Ranges

MARGIN = 1e-9  # the ranges are widened by this share of a state's size, since these kernels round in their own way


def reduced_cost_problem(ranges: Ranges, multipliers: Sequence[Multipliers]) -> tuple[Discrete, float]:
    """Return that problem, and the constant which makes its costs so far into lower bounds of J."""
    convex = ConvexPart.of(ranges, multipliers)
    return _ReducedCosts(convex, multipliers).discrete(), convex.value - 3 * convex.error


class _ReducedCosts:
    def __init__(self, convex: ConvexPart, multipliers: Sequence[Multipliers]) -> None:
        self.convex, self.ranges, self.multipliers = convex, convex.ranges, multipliers
        self.form = form = convex.ranges.form
        self._tables = PointTables(form.points, form.by_point)
        self._row = self._tables.unshared  # so that new multipliers need no new C
        columns = np.where(form.columns > 0, form.columns, 0)
        columns[:, 1:] *= columns[:, 1:] != columns[:, :-1]  # an input counts at the first point of its stage
        self.channels = np.flatnonzero(columns.any(axis=1))
        """The quantities in v. Each gets a state for its rows of L."""
        self.columns = columns[self.channels]
        self.factor = np.pad(convex.factor, (1, 0))
        """L, padded with a row and a column 0 of zeros, for the points at which a channel has no element of v."""

    def discrete(self) -> Discrete:
        form, original = self.form, self.form.discrete
        plain = original.grid.lasting.all()
        by_pair = [table if plain else replace(table, ratio=None) for table in original.by_pair]
        terms = [_silenced(term) for term in original.terms]
        values = [self._channel(k, np.arange(form.points) < original.grid.last) for k in range(len(self.channels))]
        for row, rows in enumerate(self.columns):
            for value, columns in zip(values, self.columns):
                if value is not fm.ZERO:
                    terms.append(Term(form.states + row, len(by_pair), value))
                    table = np.triu(self.factor[np.ix_(rows, columns)].T, 1)
                    by_pair.append(Pairs(table.ravel(), np.arange(original.grid.last) * form.points))
        kinds = tuple(self._kind(number) for number in range(len(original.kinds)))
        return replace(
            original,
            grid=original.grid.with_plain_points(original.grid.per_stage),
            x0=np.vstack([original.x0, (-self.factor @ self.convex.best)[self.columns]]),
            terms=tuple(terms),
            kinds=kinds,
            by_point=self._tables.by_point,
            by_pair=tuple(by_pair),
            comparisons=(),
        )

    def _masked(self, formula: Expr, at: Bools, within: Bools) -> Expr:
        """Return a formula for the points `within`. Where they are not `at` it may be undefined, and becomes 0."""
        if not (at & within).any():
            return fm.ZERO
        return formula if at[within].all() else fm.apply("where", self._tables.shared(at), formula, 0)

    def _channel(self, number: int, within: Bools) -> Expr:
        quantity, at = self.channels[number], self.columns[number] > 0
        if self.form.roles[quantity] is Role.INPUT and (at & within).any():
            return self.form.formulas[quantity]
        return self._masked(self.form.formulas[quantity], at, within)

    def _kind(self, number: int) -> PointKind:
        form, kind = self.form, self.form.discrete.kinds[number]
        within = form.discrete.kind_of == number
        parts = [kind.cost, self._minus_linear_cost(within)]
        for block, own in zip(form.blocks, self.multipliers):
            parts.append(self._masked(self._minus_q(block, own), np.isin(np.arange(form.points), block.points), within))
        values = [self._channel(k, within) for k in range(len(self.channels))]
        for row, rows in enumerate(self.columns):
            if rows[within].any():
                now = [
                    fm.apply("*", self._row(self.factor[rows, own]), value) for value, own in zip(values, self.columns)
                ]
                total = fm.total([fm.variable(Symbol("state", form.states + row)), *now])
                parts.append(fm.apply("*", 0.5, fm.apply("^", total, 2)))
        at_end = number == len(form.discrete.kinds) - 1
        return PointKind(fm.total(parts), (*kind.conditions, *self._in_ranges()), not at_end)

    def _value(self, read: Read) -> Expr:
        formula = self.form.formulas[read.quantity]
        return lagged(formula, read.lag) if read.lag else formula

    def _minus_linear_cost(self, within: Bools) -> Expr:
        forms = self.form.forms
        coefficients = forms.coefficients[:, forms.place(self.form.linear_cost)].T
        used = [(read, own) for read, own in zip(forms.reads, coefficients) if own[within].any()]
        return fm.total(fm.apply("*", self._row(-own), self._value(read)) for read, own in used)

    def _minus_q(self, block: Block, multipliers: Multipliers) -> Expr:
        def row(values: Floats) -> Expr:
            return self._row(values, block.points)

        assert multipliers.quadratic is not None
        y = [
            fm.apply("*", fm.apply("-", self._value(part), row(multipliers.centre[:, k])), row(multipliers.scale[:, k]))
            for k, part in enumerate(block.priced)
        ]
        parts = []
        for a in range(len(y)):
            slope = [row(-multipliers.linear[:, a]), fm.apply("*", row(-multipliers.quadratic[:, a, a] / 2), y[a])]
            slope += [fm.apply("*", row(-multipliers.quadratic[:, a, b]), y[b]) for b in range(a + 1, len(y))]
            parts.append(fm.apply("*", y[a], fm.total(slope)))
        return fm.total(parts)

    def _in_ranges(self) -> list[Condition]:
        """Return conditions that keep the states in their ranges, outside which no history beats the incumbent."""
        conditions = []
        for state, margin in enumerate(MARGIN * self.ranges.size):
            ends = self._row(self.ranges.low[state] - margin), self._row(self.ranges.high[state] + margin)
            conditions.append(Condition("the ranges", fm.apply("within", fm.variable(Symbol("state", state)), *ends)))
        return conditions


def _silenced(term: Term) -> Term:
    """Return the term with g set to 0 wherever its weight is 0, if g depends on the outer point.

    In the new problem every point adds to all later ones, if only with weight 0, and such a g may be NaN there.
    """
    if not term.g.uses("pair"):
        return term
    return replace(term, g=fm.apply("where", fm.variable(Symbol("pair", term.weights)), term.g, 0))
