"""A quadratic bound as a problem of its own, which the ordinary kernels can walk.

    J = the bound + Σ over points of { Φ(j) − q(j) − m(j) + ½·|that point's rows of L·(v − v*)|² }

Each term is at least 0, and is known once its step is decided. Taken as the running cost, the cost so far of a node is
then how far its bound lies above the root's. A row of L·(v − v*) is a sum over the past, and so just one more state.
"""

from dataclasses import replace

import numpy as np

from ... import formula as fm
from ...arrays import Floats
from ...discrete import Condition, Discrete, Pairs, PointKind, PointTables, Term
from ...formula import Expr, Symbol
from .convex import ConvexPart
from .coordinates import Coordinates, Ranges
from .multipliers import Multipliers
from .ranges import round_off_share

MARGIN = 1e-9  # by which the ranges are widened, since these kernels round in their own way


@np.errstate(all="ignore")
def reduced_cost_problem(
    coordinates: Coordinates, multipliers: Multipliers, least: Floats, ranges: Ranges
) -> tuple[Discrete, float]:
    """Also the number to add to its costs, to have lower bounds of J."""
    convex = ConvexPart.of(coordinates, multipliers, ranges)
    # The costs so far hold each −m(j), which this takes off again. Where m is huge, their round-off is too.
    error = 2 * convex.error + round_off_share(coordinates.discrete, coordinates.points) * np.abs(least).sum()
    return _ReducedCosts(coordinates, multipliers, least, ranges, convex).discrete(), convex.value + least.sum() - error


class _ReducedCosts:
    def __init__(
        self, coordinates: Coordinates, multipliers: Multipliers, least: Floats, ranges: Ranges, convex: ConvexPart
    ) -> None:
        self.coordinates = coordinates
        self.original = coordinates.discrete
        self.multipliers, self.least, self.ranges = multipliers, least, ranges
        self._tables = PointTables(coordinates.points, self.original.by_point)
        self._row = self._tables.unshared  # so that new multipliers need no new C
        self.used = np.flatnonzero(multipliers.scale.any(axis=0)).tolist()
        self.entries = np.unique(convex.affine.parts)
        """The parts of z that are in v. Each gets a state for its rows of L."""
        count = coordinates.points
        channel, point = np.searchsorted(self.entries, convex.affine.parts), convex.affine.points
        self.factor = np.zeros((len(self.entries), count, len(self.entries), count))
        self.factor[channel[:, None], point[:, None], channel, point] = convex.factor
        self.start = np.zeros((len(self.entries), count))
        self.start[channel, point] = -convex.factor @ convex.best
        self._centres = {k: self._row(multipliers.centre[:, k]) for k in self.used}
        self._scales = {k: self._row(multipliers.scale[:, k]) for k in self.used}

    def discrete(self) -> Discrete:
        original, y = self.original, self._y(self.coordinates.z)
        plain = original.grid.lasting.all()
        by_pair = [table if plain else replace(table, ratio=None) for table in original.by_pair]
        terms = [_silenced(term) for term in original.terms]
        for row in range(len(self.entries)):
            for column, part in enumerate(self.entries):
                terms.append(Term(self.coordinates.states + row, len(by_pair), y[part]))
                by_pair.append(
                    Pairs(
                        self.factor[row, :, column].T.ravel(), np.arange(original.grid.last) * self.coordinates.points
                    )
                )
        kinds = tuple(self._kind(number) for number in range(len(original.kinds)))
        return replace(
            original,
            grid=original.grid.with_plain_points(original.grid.per_stage),
            x0=np.vstack([original.x0, self.start]),
            terms=tuple(terms),
            kinds=kinds,
            by_point=self._tables.by_point,
            by_pair=tuple(by_pair),
            comparisons=(),
        )

    def _y(self, z: list[Expr]) -> dict[int, Expr]:
        return {k: fm.apply("*", fm.apply("-", z[k], self._centres[k]), self._scales[k]) for k in self.used}

    def _kind(self, number: int) -> PointKind:
        coordinates = self.coordinates
        multipliers = self.multipliers
        kind = self.original.kinds[number]
        assert multipliers.quadratic is not None
        y = self._y(coordinates.z_at(number))
        parts = [kind.cost, self._row(-self.least)]
        for a in y:
            slope = [
                self._row(-multipliers.linear[:, a]),
                fm.apply("*", self._row(-multipliers.quadratic[:, a, a] / 2), y[a]),
            ]
            slope += [fm.apply("*", self._row(-multipliers.quadratic[:, a, b]), y[b]) for b in y if b > a]
            parts.append(fm.apply("*", y[a], fm.total(slope)))
        for row in range(len(self.entries)):
            sum_ = [fm.variable(Symbol("state", coordinates.states + row))]
            for column, part in enumerate(self.entries):
                sum_.append(fm.apply("*", self._row(np.diagonal(self.factor[row, :, column])), y[part]))
            parts.append(fm.apply("*", 0.5, fm.apply("^", fm.total(sum_), 2)))
        at_end = number == len(self.original.kinds) - 1
        return PointKind(fm.total(parts), (*kind.conditions, *self._in_ranges()), not at_end)

    def _in_ranges(self) -> list[Condition]:
        """Outside them a history cannot win, and its terms may be negative."""
        low, high, size = self.ranges
        conditions = []
        for state, margin in enumerate(MARGIN * size):
            ends = self._row(low[state] - margin), self._row(high[state] + margin)
            conditions.append(Condition("the ranges", fm.apply("within", fm.variable(Symbol("state", state)), *ends)))
        return conditions


def _silenced(term: Term) -> Term:
    """Here every point counts for all later ones, if only with weight 0. A g that keeps its p may be NaN there."""
    if not term.g.uses("pair"):
        return term
    return replace(term, g=fm.apply("where", fm.variable(Symbol("pair", term.weights)), term.g, 0))
