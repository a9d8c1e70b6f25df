"""Tables over pairs of points: the weights W[p, q], and any other formula of t and s."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints, sums_by
from ..errors import ProblemError
from ..formula import LAG, Expr, S, T
from ..problem import Formula, Integral, limits
from .form import Pairs
from .grid import Grid
from .points import check_tables
from .quadrature import integrate
from .rules import ragged_range

FINEST = 1024  # pieces over the horizon, for the quadrature of a kernel
MAX_CUTS = 2**20


@dataclass(frozen=True)
class _QuadratureCells:
    """The pairs (p, q) that need a value. `slot` is the place of each in the table's data.

    The quadrature cell of point q covers the lags from `low` to `high`, in units of dt.
    """

    slot: Ints
    p: Ints
    q: Ints
    low: Floats
    high: Floats


class PairTables:
    """Collects the tables of one problem, within one budget of memory."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.tables: list[Pairs] = []
        self._numbers: dict[Hashable, int] = {}
        self._budget = limits.WEIGHTS

    def number(self, factor: Expr, source: Formula, term: Integral | None = None) -> int:
        """Return the number of the table of `factor` at each (t, s), and build that table if it is new.

        With a `term`, each entry is multiplied by the integral of its kernel over the cell: this is product
        integration.
        """
        factor = fm.in_terms_of_lag(factor)
        kernel = term.kernel_of_lag if term else fm.ONE
        key = (factor, kernel, term and (term.order, term.is_step_response))
        if key not in self._numbers:
            convolution = factor.only("t-s") and kernel.only("t-s") and self.grid.repeats
            size, offset, cells = self._layout(convolution, source)
            grid, data = self.grid, np.zeros(size)
            lags = (grid.positions[cells.p] - grid.positions[cells.q]) * grid.dt
            at = {T: grid.times[cells.p], S: grid.times[cells.q], LAG: lags}
            check_tables(factor, at, source)
            with np.errstate(all="ignore"):
                integrals = cell_integrals(kernel, term, at[T], cells.low, cells.high, grid.dt) if term else 1
                data[cells.slot] = fm.evaluate(factor, at) * integrals
            if term and not (is_finite := np.isfinite(data[cells.slot])).all():
                first = is_finite.argmin()
                raise _not_finite(source, at[T][first], at[S][first])
            self._numbers[key] = self.add(
                Pairs(data, offset, self._ratio(data, term) if convolution and term else None)
            )
        return self._numbers[key]

    @cached_property
    def next_only(self) -> int:
        return self.add(Pairs.next_only(self.grid.last))

    def add(self, table: Pairs) -> int:
        self.tables.append(table)
        return len(self.tables) - 1

    def _layout(self, convolution: bool, source: Formula) -> tuple[int, Ints, _QuadratureCells]:
        """Return the size of a new table, its offsets and its cells. A convolution stores only one step's columns."""
        grid, per_step = self.grid, self.grid.per_step
        points = np.arange(grid.last)
        columns = points[:per_step] if convolution else points
        lengths = grid.last - columns
        self._budget -= int(lengths.sum())
        if self._budget < 0:
            cause = f"it is not a function of t - s alone, and {grid.last:,} points make too many pairs to table"
            raise source.place.error(cause, "Take fewer steps or substeps, or write t only as t - s.")
        starts = np.cumsum(lengths) - lengths
        offset = starts[points % per_step if convolution else points] - points - 1
        needed = np.where(grid.lasting[columns], lengths, 1)
        q = np.repeat(columns, needed)
        p = q + 1 + np.arange(len(q)) - np.repeat(np.cumsum(needed) - needed, needed)
        start, end = (np.repeat(grid.positions[point], needed) for point in grid.stands_for(columns))
        low, high = grid.positions[p] - end, grid.positions[p] - start
        return int(lengths.sum()), offset, _QuadratureCells(offset[q] + p, p, q, low, high)

    def _ratio(self, data: Floats, term: Integral) -> float | None:
        """Return ρ if the kernel is exponential, and make its weights exactly geometric, so that all code agrees."""
        column = data[len(data) - (self.grid.last - len(self.grid.nodes) + 1) :]
        if self.grid.is_cut or len(column) < 2 or column[0] == 0:
            return None
        with np.errstate(all="ignore"):
            ratio = 1.0 if abs(column[1] / column[0] - 1) < 1e-14 else float(column[1] / column[0])
            geometric = column[0] * ratio ** np.arange(len(column))
            # The differences of a step response carry the round-off of the response itself.
            noise = 2 * fm.EPSILON * abs(column.sum()) if term.is_step_response else 1e-16 * abs(column[0])
            if not np.allclose(geometric, column, rtol=1e-9, atol=noise):
                return None
        column[:] = geometric
        return ratio


def cell_integrals(kernel: Expr, term: Integral, t: Floats, low: Floats, high: Floats, dt: float) -> Floats:
    """Return the integral of a term's kernel, in terms of the lag, over each cell of lags from low·dt to high·dt."""
    order = term.order
    if term.kernel and term.is_step_response:
        return response_at(kernel, term.kernel, t, high * dt) - response_at(kernel, term.kernel, t, low * dt)
    if term.kernel is None or (kernel.op == "constant" and math.isfinite(kernel.data)):
        return kernel.data * dt**order * (high**order - low**order) / math.gamma(order + 1)
    low, high = low * dt, high * dt
    for lag in low + 1e-11 * dt, high - 1e-11 * dt:
        check_tables(kernel, {T: t, S: t - lag, LAG: lag}, term.kernel)
    program = fm.Program([kernel])

    def function(t: Floats, lag: Floats) -> Floats:
        return program.on({LAG: lag, T: t, S: t - lag}.__getitem__)[0]

    cell, *lags = pieces_of(kernel, t, low, high)
    result = sums_by(cell, integrate(function, t[cell], *lags))
    if np.isnan(result).any():
        k = int(np.isnan(result).argmax())
        cause = f"the kernel cannot be integrated from s = {t[k] - high[k]:.6g} to {t[k] - low[k]:.6g} at t = {t[k]:g}"
        cure = "It must be finite for s < t, and at s = t no more singular than (t-s)^(-a) with a < 1."
        raise term.kernel.place.error(cause, cure)
    return result


def response_at(response: Expr, source: Formula, t: Floats, lag: Floats) -> Floats:
    """Return a step response at these lags. It is 0 at lag 0, where its formula need not have a value."""
    values, is_later = np.zeros(len(t)), lag > 0
    at = {T: t[is_later], S: (t - lag)[is_later], LAG: lag[is_later]}
    check_tables(response, at, source)
    values[is_later] = fm.evaluate(response, at)
    if not (is_finite := np.isfinite(values)).all():
        cause = f"it is not finite at t = {t[is_finite.argmin()]:g}, for a step {lag[is_finite.argmin()]:g} earlier"
        raise source.place.error(cause, "A step response must be finite for s < t.")
    return values


def _not_finite(source: Formula, t: float, s: float) -> ProblemError:
    cause = f"its factor of t and s is not finite at t = {t:g} and s = {s:g}, for any control"
    return source.place.error(cause, "Write it so that no part overflows, or give its values as a table of t - s.")


def pieces_of(kernel: Expr, t: Floats, low: Floats, high: Floats) -> tuple[Ints, Floats, Floats]:
    """Cut the cells finely, and at the rows of tables, so that no narrow pulse falls between the quadrature's nodes.

    Returns each piece's cell, its least lag and its largest lag.
    """
    count = max(min(math.ceil(FINEST * (high - low).max() / high.max()), MAX_CUTS // 16 // len(t)), 1)
    cells = [np.arange(len(t)).repeat(count)]
    shares = [np.tile(np.arange(count) / count, len(t))]
    for part in (part for part in fm.nodes([kernel]) if part.op == "table"):
        rows = part.data.starts
        a, b = (fm.evaluate(part.args[0], {T: t, S: t - lag, LAG: lag}) + 0 * t for lag in (low, high))
        first, end = np.searchsorted(rows, [np.minimum(a, b), np.maximum(a, b)])
        if (end - first).sum() <= MAX_CUTS:
            cell = np.arange(len(t)).repeat(end - first)
            share = (rows[ragged_range(first, end - first)] - a[cell]) / (b - a)[cell]
            inside = np.abs(share - 0.5) < 0.5 - 1e-9
            cells, shares = [*cells, cell[inside]], [*shares, share[inside]]
    cell, share = np.concatenate(cells), np.concatenate(shares)
    if len(cells) > 1:
        order = np.lexsort((share, cell))
        cell, share = cell[order], share[order]
    starts = low[cell] + share * (high - low)[cell]
    return cell, starts, np.where(np.diff(cell, append=-1), high[cell], np.roll(starts, -1))
