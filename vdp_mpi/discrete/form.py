"""The one discrete form, (2.1) and (2.2) on evaluation points p:

    x(p) = x0(p) + Σ over terms, Σ over q < p of W[p, q] · g(p, q, x(q), u(q), their lagged values)
    J = Σ over p of Φ(p, x(p), u(p))

Formulas here know no time. Their symbols are `state` and `control`, with lags in points; `point`, a row of
`by_point`; and `pair`, an entry of `by_pair`. A lag that reaches before point 0 gives the value at 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..formula import ONE, ZERO, Expr, Kind, Symbol, all_nodes, total
from .grid import Grid
from .rules import Rules


@dataclass(frozen=True, eq=False)
class Pairs:
    """A table with a number W[p, q] for each pair of points q < p, which is stored at data[offset[q] + p].

    The columns of a convolution are shifted copies of each other, so they share their storage.
    """

    data: Floats
    offset: Ints
    ratio: float | None = None
    """ρ, if W[p+1, q] = ρ·W[p, q] in every lasting column, as for an exponential kernel. One running sum can then stand
    for the table.
    """

    @staticmethod
    def next_only(points: int) -> "Pairs":
        """Return the weights of a recurrence, x(q+1) = g(q), for this many points before T."""
        return Pairs(np.eye(1, points)[0], -np.arange(points) - 1, 0.0)

    @staticmethod
    def ones(points: int) -> "Pairs":
        """Return the weights of a plain sum, x(q+1) = x(q) + g(q), for this many points before T."""
        return Pairs(np.ones(points), -np.arange(points) - 1, 1.0)

    def column(self, q: int) -> Floats:
        """Return W[p, q] for p = q+1 to the last point."""
        start = self.offset[q]
        return self.data[start + q + 1 : start + len(self.offset) + 1]

    @cached_property
    def nearest(self) -> Floats:
        """W[q+1, q] for each q."""
        return self.data[self.offset + np.arange(1, len(self.offset) + 1)]

    @cached_property
    def largest(self) -> Floats:
        """The largest |W[p, q]| for each q."""
        return np.array([np.fmax.reduce(np.abs(self.column(q))) for q in range(len(self.offset))])

    def row(self, p: int) -> Floats:
        """Return W[p, q] for q = 0 to p-1."""
        return self.data[self.offset[:p] + p]


@dataclass(frozen=True)
class Term:
    """One sum Σ over q < p of W[p, q]·g in the equation of a state."""

    state: int
    weights: int
    """The index of W in `by_pair`."""
    g: Expr
    error: Expr = ZERO
    """The round-off of g and of its weight, in the units of g. Only kept where some comparison needs it."""
    integrates: bool = True
    """Whether the sum is a quadrature. A recurrence or a jump is not, so no step can be too long for it."""
    weight_error: float = 0.0
    """The relative error of the weights."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two formulas that count as equal when |a - b| ≤ allowance + kind.relative·|b|."""

    label: str
    points: Ints
    kind: Kind
    a: Expr
    b: Expr
    error: Expr
    """The round-off in computing a - b, if the states had none of their own."""
    allowance: Expr
    row: int | None
    """The row of `by_point` that holds the part of the allowance which depends on time alone. It is None if the user
    gave a `tolerance`, or if only levels and constants are compared.
    """


@dataclass(frozen=True)
class Condition:
    """A constraint. The formula `holds` is nonzero where it is met, and `label` names it in messages."""

    label: str
    holds: Expr

    @property
    def switch(self) -> Expr | None:
        """The row of `by_point` that switches the condition on, if it has the form where(row, condition, 1)."""
        if self.holds.op == "where" and self.holds.args[2] is ONE:
            row = self.holds.args[0]
            return row if row.op == "variable" and row.data.kind == "point" else None
        return None


@dataclass(frozen=True)
class PointKind:
    """The cost Φ and the set Ξ of (2.24), for all the points that share those formulas."""

    cost: Expr
    conditions: tuple[Condition, ...]
    lasting: bool
    """Whether the integrands at these points count for all later points. See `Grid.lasting`."""

    def with_penalties(self, penalties: list[Expr]) -> "PointKind":
        """Return the kind with these formulas added to its cost, in place of its conditions."""
        return PointKind(total([self.cost, *penalties]), (), self.lasting)


@dataclass(frozen=True, eq=False)
class Discrete:
    """The discrete problem. It is all that the kernels, the search and the simulator know of a problem."""

    grid: Grid
    x0: Floats
    """The forcing term, of shape (states, points)."""
    terms: tuple[Term, ...]
    kinds: tuple[PointKind, ...]
    """The distinct kinds of point. The last is that of the point at T."""
    kind_of: Ints
    """For each point, the index of its kind."""
    by_point: Floats
    by_pair: tuple[Pairs, ...]
    levels: Floats
    """The controls' values at each of the M levels, of shape (controls, M)."""
    rules: Rules
    delicate: bool
    """Whether the last bit of a state can decide a comparison, or make a formula non-finite. If so, every sum must be
    computed in the order in which it is written.
    """
    comparisons: tuple[Comparison, ...]
    x0_error: Floats
    """For each state, the round-off of x0."""

    @property
    def steps(self) -> int:
        return self.grid.steps

    @cached_property
    def formulas(self) -> list[Expr]:
        conditions = [condition.holds for kind in self.kinds for condition in kind.conditions]
        return [*(term.g for term in self.terms), *(kind.cost for kind in self.kinds), *conditions]

    @property
    def constrained(self) -> bool:
        return any(kind.conditions for kind in self.kinds)

    @property
    def calls_python(self) -> bool:
        """Whether a Python function reads states or controls. One of time alone has become a table of numbers."""
        return any(part.op == "call" for part in all_nodes(self.formulas))

    @property
    def at_levels(self) -> dict[Symbol, Floats]:
        """The values that each control's symbol takes at the M levels."""
        return {Symbol("control", k): row for k, row in enumerate(self.levels)}

    def ratio_of(self, term: Term) -> float | None:
        """Return the ρ with which one running sum can stand for a term, or None if it needs its whole past."""
        return None if term.g.uses("pair") else self.by_pair[term.weights].ratio

    def points_of(self, kind: int) -> Ints:
        return np.flatnonzero(self.kind_of == kind)

    def held(self, history: Ints) -> Floats:
        """Return the controls at each point before T, given each stage's level number. A second axis is a batch."""
        return np.repeat(self.levels[:, history], self.grid.per_stage, axis=1)
