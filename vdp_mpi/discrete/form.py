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
from ..formula import Expr
from .grid import Grid
from .rules import Rules


@dataclass(frozen=True, eq=False)
class Pairs:
    """A number for each pair of points q < p, at data[offset[q] + p]. The columns of a convolution overlap."""

    data: Floats
    offset: Ints
    ratio: float | None = None
    """ρ, where each lasting column goes W[p+1, q] = ρ·W[p, q], so that one running sum can stand for it."""

    def column(self, q: int) -> Floats:
        """For p = q+1 to the last point."""
        start = self.offset[q]
        return self.data[start + q + 1 : start + len(self.offset) + 1]

    def row(self, p: int) -> Floats:
        """For q = 0 to p-1."""
        return self.data[self.offset[:p] + p]


@dataclass(frozen=True)
class Term:
    state: int
    weights: int
    """Its entry of `by_pair`."""
    g: Expr


@dataclass(frozen=True)
class Condition:
    label: str
    holds: Expr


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
        """The controls at each point before T, for the level numbers of each stage."""
        return np.repeat(self.levels[:, history], self.grid.per_stage, axis=1)
