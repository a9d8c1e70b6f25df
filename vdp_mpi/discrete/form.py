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
from ..formula import ONE, ZERO, Expr, Kind
from .grid import Grid
from .rules import Rules


@dataclass(frozen=True, eq=False)
class Pairs:
    """A number for each pair of points q < p, at data[offset[q] + p]. The columns of a convolution overlap."""

    data: Floats
    offset: Ints
    ratio: float | None = None
    """ρ, where each lasting column goes W[p+1, q] = ρ·W[p, q], so that one running sum can stand for it."""

    @staticmethod
    def next_only(points: int) -> "Pairs":
        """The weights of a recurrence, x(q+1) = g(q), for this many points before T."""
        return Pairs(np.eye(1, points)[0], -np.arange(points) - 1, 0.0)

    def column(self, q: int) -> Floats:
        """For p = q+1 to the last point."""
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
        """For q = 0 to p-1."""
        return self.data[self.offset[:p] + p]


@dataclass(frozen=True)
class Term:
    state: int
    weights: int
    """Its entry of `by_pair`."""
    g: Expr
    error: Expr = ZERO
    """The round-off of g and of its weight, in the units of g. Only kept where some comparison needs it."""
    integrates: bool = True
    """If not, it is exact on any grid, and no step can be too long for it."""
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
    """The row of `by_point` that is its allowance's own. There is none for a `tolerance`, or between bare numbers."""


@dataclass(frozen=True)
class Condition:
    label: str
    holds: Expr

    @property
    def switch(self) -> Expr | None:
        """The row of `by_point` that is 0 where it need not hold, if it is where(that row, a condition, 1)."""
        if self.holds.op == "where" and self.holds.args[2] is ONE:
            row = self.holds.args[0]
            return row if row.op == "variable" and row.data.kind == "point" else None
        return None


@dataclass(frozen=True)
class PointKind:
    """Φ and the set Ξ of (2.24), for the points that share them."""

    cost: Expr
    conditions: tuple[Condition, ...]
    lasting: bool


@dataclass(frozen=True, eq=False)
class Discrete:
    grid: Grid
    x0: Floats
    """States × points."""
    terms: tuple[Term, ...]
    kinds: tuple[PointKind, ...]
    """The last is the one at T."""
    kind_of: Ints
    by_point: Floats
    by_pair: tuple[Pairs, ...]
    levels: Floats
    """Controls × M."""
    rules: Rules
    delicate: bool
    """The last bit of a state can decide a comparison, or whether a formula is finite. No sum may then be regrouped."""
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

    def points_of(self, kind: int) -> Ints:
        return np.flatnonzero(self.kind_of == kind)

    def held(self, history: Ints) -> Floats:
        """The controls at each point before T, for the level numbers of each stage; a second axis is a batch."""
        return np.repeat(self.levels[:, history], self.grid.per_stage, axis=1)
