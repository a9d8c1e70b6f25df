"""Optimisation-based bound tightening: a polytope that holds every history so far, over which a state is minimised.

Its variables are the quantities at the latest points. Its rows are the linear part, and planes on both sides of each
entry, which for a product are McCormick's. Unlike a zonotope it knows the limits on earlier states, and which side of a
plane an entry is on. HiGHS only proposes multipliers y. The bound is then c·z ≥ y·(A·z) + (c − Aᵀ·y)·z, with both terms
taken over their ranges, as in Neumaier and Shcherbina, "Safe bounds in linear and mixed-integer linear programming".
"""

from itertools import product
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from ... import formula as fm
from ...arrays import Floats, Ints
from ..jobs import checkpoint
from .cells import Boxes, Cells, least_sum, times
from .lure import Block, Role
from .ranges import Ranges
from .steps import identities
from .taylor import ROUND_OFF, magnitude

GROWTH = 0.004  # an end is tightened once it has moved out by this share of the range for each point of the window
NEGLIGIBLE = 3e-5  # a term that varies by under this share of its row's widest is moved into the row's ends
LARGEST = 1e13  # beyond this a range is of no use to the simplex method, and the polytope is given up
SCALED_UNDERFLOW = 1e-200  # the allowance for underflow in the scaled variables, whose units reach down to 1e-60
MOST_CORNERS = 3  # arguments of a block whose planes touch at every corner
OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex: steepest edges are dear to set up anew for each programme
    "simplex_iteration_limit": 5_000,
}
PIVOT = 1.5e-5, 4e-9  # the work of one, and of each entry of A in it


class _Inequality(NamedTuple):
    """low ≤ coefficients·variables ≤ high."""

    variables: Ints
    coefficients: Floats
    low: float
    high: float


class Polytope:
    """It follows a pass over the ranges, whose arrays it reads and narrows."""

    def __init__(self, ranges: Ranges, window: int, share: float, compiled: bool) -> None:
        """It looks back over one or two windows of points. A state's round-off is at most `share` times its size."""
        self.ranges, self.form, self.share, self.compiled = ranges, ranges.form, share, compiled
        self._count, self._window = len(self.form.roles), window
        self._rows: list[_Inequality] = []
        arguments = {part.quantity for block in self.form.blocks if block.entries for part in block.priced}
        self._tightened = {
            k: [np.inf, -np.inf] for k in sorted(arguments) if self.form.roles[k] in (Role.STATE, Role.FORM)
        }
        """For each quantity that the entries read, its ends when they were last tightened."""
        self._is_given_up = False
        self._begin_at(0)

    def _begin_at(self, point: int) -> None:
        """Start a new programme, in which earlier quantities count with their ranges alone."""
        self._first = point * self._count
        self._rows = [row for row in self._rows if row.variables.max() >= self._first]
        self._matrix, self._ends = sparse.csr_matrix((0, (2 * self._window + 1) * self._count)), np.zeros((0, 2))
        self._units = np.ones(self._matrix.shape[1])
        """HiGHS sees each variable in these units, and each row with its largest term near 1."""
        self._highs = highspy.Highs()
        for option, value in OPTIONS.items():
            self._highs.setOptionValue(option, value)

    def _variables(self, quantities: Ints, points: Ints) -> Ints:
        """An input has one for its whole stage."""
        starts = self.form.stage_of(points) * self.form.discrete.grid.per_stage
        return np.where(np.isin(quantities, self.form.with_role(Role.INPUT)), starts, points) * self._count + quantities

    def _bounds(self, variables: Ints) -> tuple[Floats, Floats]:
        points, quantities = np.divmod(variables, self._count)
        return self.ranges.low[quantities, points], self.ranges.high[quantities, points]

    def _box(self, variables: Ints) -> Floats:
        """The ranges as HiGHS sees them."""
        return np.array(self._bounds(self._first + variables)) / self._units[variables]

    def _add(self, variables: Ints, coefficients: Floats, low: float, high: float) -> None:
        self._rows.append(_Inequality(variables, coefficients, low, high))

    def _shortened(self, row: _Inequality) -> _Inequality:
        """Without the terms that are small or early, and in the programme's own numbers of the variables."""
        least, most = times(row.coefficients, *self._bounds(row.variables))
        sizes = np.maximum(np.abs(least), np.abs(most))
        pad = self.share * (sizes.sum() + abs(row.low) + abs(row.high))
        if not pad < np.inf:
            return _Inequality(row.variables[:0], row.coefficients[:0], 0.0, 0.0)
        is_kept = (most - least > NEGLIGIBLE * (most - least).max()) & (row.variables >= self._first)
        ends = row.low - most[~is_kept].sum() - pad, row.high - least[~is_kept].sum() + pad
        variables, unit = row.variables[is_kept] - self._first, _unit(sizes.max())
        return _Inequality(variables, row.coefficients[is_kept] * self._units[variables] / unit, *np.divide(ends, unit))

    def add_forms(self, places: Ints, q: int) -> None:
        forms = self.form.forms
        reads = self._variables(forms.read_quantities, forms.read_points[q])
        for place in places:
            if not self.form.opaque[quantity := forms.quantities[place]]:
                error = np.abs(times(forms.errors[q, place], *self._bounds(reads))).max(axis=0).sum()
                variables = np.append(reads, q * self._count + quantity)
                self._add(variables, np.append(forms.coefficients[q, place], -1.0), -error, error)

    def add_step(self, q: int) -> None:
        """Tie the states at q + 1 to what went before."""
        x0, size, earlier = self.form.discrete.x0, self.ranges.size, np.arange(q + 1) * self._count
        for state, (ratio,), residuals in identities(self.form, q):
            variables = [
                state + self._count * np.array([q + 1, q]),
                *(earlier + self.form.of_terms[k] for k in residuals),
            ]
            coefficients = np.concatenate([[1.0, -ratio], *(-each for each in residuals.values())])
            rest = x0[state, q + 1] - ratio * x0[state, q]
            pad = 4 * self.share * (size[state, q + 1] + abs(ratio) * size[state, q])
            self._add(np.concatenate(variables), coefficients, rest - pad, rest + pad)

    def add_planes(self, block: Block, q: int, cells: Cells) -> None:
        """Their slopes are the entries' at the corners and the centre of the box, for the first and the last choice."""
        reads = [(each.number, each.lag) for each in block.free if each.kind == "state"]
        entries = [k for k in block.entries if k < len(block.priced)]
        if not (entries and cells.taylor and reads and all(read in block.priced for read in reads)):
            return
        low, high = self.ranges.of_free(block, np.array([q]))
        corners = product((0.0, 1.0), repeat=len(low)) if len(low) <= MOST_CORNERS else ()
        shares = np.array([*corners, [0.5] * len(low)]).T
        choices = np.unique([0, block.enclosure.choices.shape[1] - 1]).repeat(shares.shape[1])
        middle = np.tile(low + (high - low) * np.clip(shares, 1e-6, 1 - 1e-6), len(choices) // shares.shape[1])
        radius = 1e-7 * (high - low)
        touching = block.enclosure(
            Boxes(0 * choices + q, choices, middle - radius, middle + radius), True, self.compiled
        )
        assert touching.taylor
        slopes = np.nan_to_num(touching.taylor.slope[1:] / radius, posinf=0.0, neginf=0.0)[entries, : len(reads)]
        directions = np.zeros((len(entries), len(choices), 1 + len(block.priced)))
        directions[np.arange(len(entries)), :, np.add(entries, 1)] = 1.0
        directions[..., [1 + block.priced.index(read) for read in reads]] = -slopes.transpose(0, 2, 1)
        directions = np.unique(directions.reshape(-1, directions.shape[2]).astype(np.float32), axis=0).astype(float)
        least, most = cells.support(np.vstack([directions, -directions])).reshape(2, -1)
        quantities, lags = np.array(block.priced).T
        variables = self._variables(quantities, np.maximum(q - lags, 0))
        for direction, *ends in zip(directions, least, -most):
            self._add(variables, direction[1:], *ends)

    def tighten(self, q: int) -> None:
        """Narrow those ranges at this point that have widened."""
        low, high = self.ranges.low, self.ranges.high
        if q * self._count - self._first > 2 * self._window * self._count:
            self._begin_at(q - self._window)
        for quantity, last in self._tightened.items():
            self._is_given_up |= not high[quantity, q] - low[quantity, q] < LARGEST
            variable, allowed = (
                q * self._count + quantity - self._first,
                GROWTH * self._window * max(last[1] - last[0], 0),
            )
            if not self._is_given_up and low[quantity, q] < last[0] - allowed:
                self._update(q)
                last[0] = low[quantity, q] = np.fmax(low[quantity, q], self._least(variable, 1.0))
            if not self._is_given_up and high[quantity, q] > last[1] + allowed:
                self._update(q)
                last[1] = high[quantity, q] = np.fmin(high[quantity, q], -self._least(variable, -1.0))

    def _update(self, q: int) -> None:
        """Hand HiGHS the new variables, ranges and rows."""
        highs, variables = self._highs, np.arange((q + 1) * self._count - self._first, dtype=np.int32)
        unused = variables[self._matrix.getnnz(axis=0)[variables] == 0]
        self._units[unused] = _unit(magnitude(*self._bounds(self._first + unused)))
        new = len(variables) - highs.getNumCol()
        highs.addVars(new, np.zeros(new), np.zeros(new))
        highs.changeColsBounds(len(variables), variables, *self._box(variables))
        if added := [self._shortened(row) for row in self._rows[len(self._ends) :]]:
            checkpoint(5e-4 + 5e-5 * len(added))
            columns, values, low, high = zip(*added)
            entries = np.concatenate(values), np.concatenate(columns), np.cumsum([0, *map(len, columns)])
            rows = sparse.csr_matrix(entries, (len(low), self._matrix.shape[1]))
            rows.sum_duplicates()
            highs.addRows(len(low), np.array(low), np.array(high), rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
            self._matrix = sparse.vstack([self._matrix, rows], "csr")
            self._ends = np.vstack([self._ends, np.transpose([low, high])])

    def _least(self, variable: int, sign: float) -> float:
        highs, matrix = self._highs, self._matrix
        highs.changeColCost(variable, sign)
        highs.run()
        y, pivots = np.nan_to_num(highs.getSolution().row_dual), max(highs.getInfo().simplex_iteration_count, 0)
        highs.changeColCost(variable, 0.0)
        checkpoint(6e-4 + 1e-6 * len(y) + 6e-8 * matrix.nnz + pivots * (PIVOT[0] + PIVOT[1] * matrix.nnz))
        if len(y) != matrix.shape[0]:
            return -np.inf
        reduced, sizes = -(y @ matrix), np.abs(y) @ abs(matrix)
        reduced[variable], sizes[variable] = reduced[variable] + sign, sizes[variable] + 1
        used = np.flatnonzero(sizes)
        low, high = self._box(used)
        terms = np.concatenate([times(y, *self._ends.T)[0], times(reduced[used], low, high)[0]])
        share = ROUND_OFF + 2 * len(terms) * fm.EPSILON
        least = least_sum(terms, 0, share) - share * sizes[used] @ np.maximum(np.abs(low), np.abs(high))
        return float(least - SCALED_UNDERFLOW) * self._units[variable]


def _unit(size: Any) -> Any:
    """A power of two, by which numbers are divided exactly."""
    return 2.0 ** np.ceil(np.log2(np.clip(size, 1e-60, 1e60)))
