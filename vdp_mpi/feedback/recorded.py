"""The steps that have passed, as the first sum of (2.9): Σ over them of W[t, q]·g(t, q), for any later t.

Whatever in g does not depend on t is recorded as numbers when its step passes. So new parameters or forecasts leave the
past as it was, and a kernel of t - s needs one new weight for each step.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..discrete import grid_of
from ..discrete.implicit import as_taken
from ..discrete.points import check_tables
from ..discrete.weights import cell_integrals
from ..formula import LAG, Expr, S, Symbol, T
from ..problem import Integral, Problem


class SummandForm(NamedTuple):
    """A part of a term, kernel × outer × g, without its numbers. Equal shapes share one record."""

    state: int
    kernel: Expr
    order: float
    is_step_response: bool
    outer: Expr
    """A formula of t and s."""
    g: Expr
    """A formula of t, s and the symbols `recorded`."""


class Summand(NamedTuple):
    shape: SummandForm
    term: Integral
    parts: tuple[Expr, ...]
    """The formula of states, controls and s that each symbol `recorded` stands for."""


@lru_cache(maxsize=1)
def summands_of(problem: Problem) -> tuple[Summand, ...]:
    """Return the parts of the terms that depend on t. Any other adds the same to all later times."""
    found, grid = [], grid_of(problem)
    for number, state in enumerate(problem.all_states):
        for term in state.terms:
            kernel = term.kernel_of_lag
            fades = term.order != 1 or term.is_step_response or kernel.uses("t", "t-s")
            for outer, g in fm.factor(term.integrand.expr):
                if fades or outer.uses("t") or g.uses("t"):
                    outer = fm.in_terms_of_lag(as_taken(outer, problem, grid))
                    g, parts = _without_numbers(as_taken(g, problem, grid))
                    found.append(
                        Summand(SummandForm(number, kernel, term.order, term.is_step_response, outer, g), term, parts)
                    )
    return tuple(found)


def _without_numbers(g: Expr) -> tuple[Expr, tuple[Expr, ...]]:
    """Return g with a symbol for each largest part that does not depend on t, and those parts."""
    parts: dict[Expr, int] = {}

    def symbol_for(part: Expr) -> Expr | None:
        if T in part.symbols:
            return None
        if part is not g and (part.op == "constant" or part is fm.variable(S)):
            return part
        return fm.variable(Symbol("recorded", parts.setdefault(part, len(parts))))

    return fm.in_terms_of_lag(fm.rewrite(g, symbol_for)), tuple(parts)


@dataclass(frozen=True, eq=False)
class Recorded:
    """One summand over a run of integration steps, which are its cells."""

    problem: Problem
    """The problem that was in force at the first of them."""
    summand: Summand
    first: int
    """The number of that step."""
    values: Floats
    """The recorded numbers, of shape (parts, cells)."""
    _weights: dict[float, tuple[int, Floats]] = field(default_factory=dict)
    """The cached weights of a convolution.

    For each place of t within an integration step, it has the least lag kept and the weights from there.
    """

    @property
    def state(self) -> int:
        return self.summand.shape.state

    @property
    def cells(self) -> int:
        return self.values.shape[1]

    def extended(self, values: Floats) -> Recorded:
        return replace(self, values=np.hstack([self.values, values]))

    @np.errstate(all="ignore")
    def at(self, step: int, ahead: Floats) -> Floats:
        """Return its value at each time that lies `ahead` steps after the start of this step."""
        shape, substeps = self.summand.shape, self.problem.substeps
        whole, shares = np.divmod((ahead * substeps).round(12), 1)
        gaps = step * substeps + whole.astype(int) - (self.first + self.cells)  # whole steps since the last cell
        newest_first = self.values[:, ::-1].copy()
        known = {Symbol("recorded", k): row for k, row in enumerate(newest_first)}
        program, sums = fm.Program([shape.g]), np.empty(len(ahead))
        for share in np.unique(shares):
            points = np.flatnonzero(shares == share)
            least, weights = self._of_convolution(share, gaps[points].min(), gaps[points].max() + self.cells)
            for p in points:
                own = slice(gaps[p] - least, gaps[p] - least + self.cells)
                if shape.g.op == "variable" and len(weights):
                    sums[p] = weights[own] @ newest_first[0]
                    continue
                lags = gaps[p] + share + np.arange(self.cells)
                times = self._times(gaps[p] + share, lags)
                row = weights[own] if len(weights) else self._weighed(times, lags)
                sums[p] = np.sum(row * program.on((known | times).__getitem__)[0])
        if not np.isfinite(sums).all():
            cause = f"what it remembers of the past is not finite {ahead[~np.isfinite(sums)][0]:g} steps from now"
            raise self.summand.term.integrand.place.error(cause, "Give a formula that is finite at any lag.")
        return sums

    def _times(self, gap: float, lags: Floats) -> dict[Symbol, Floats]:
        """Return t, s and t - s, where t lies `gap` after the last cell, and the cells end these lags before t."""
        problem, grid = self.problem, grid_of(self.problem)
        passed = problem.present.step * problem.substeps if problem.present else 0
        t = problem.start + (self.first + self.cells - passed + gap) * grid.dt
        lag = (lags + 1 / len(grid.nodes)) * grid.dt  # the last node of a step is the one that lasts
        return {T: np.full(len(lags), t), S: t - lag, LAG: lag}

    def _weighed(self, times: dict[Symbol, Floats], lags: Floats) -> Floats:
        shape, term = self.summand.shape, self.summand.term
        check_tables(shape.outer, times, term.integrand)
        integrals = cell_integrals(shape.kernel, term, times[T], lags, lags + 1, grid_of(self.problem).dt)
        return np.asarray(fm.evaluate(shape.outer, times) * integrals)

    def _of_convolution(self, share: float, low: int, high: int) -> tuple[int, Floats]:
        """Return a first lag, and the weights of the lags from there to `high`; none, unless only the lag counts."""
        shape = self.summand.shape
        if not (shape.kernel.only("t-s") and shape.outer.only("t-s")):
            return 0, np.zeros(0)
        least, weights = self._weights.get(share, (low, np.zeros(0)))
        weights = weights[low - least :] if least <= low else np.zeros(0)
        if low + len(weights) < high:
            lags = share + np.arange(low + len(weights), high, dtype=float)
            weights = np.append(weights, self._weighed(self._times(0, lags), lags))
        if share in (0, 0.5):  # the grid's own points, which will be asked for again
            self._weights[share] = low, weights
        return low, weights
