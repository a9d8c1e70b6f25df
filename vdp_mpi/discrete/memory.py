"""What the time before the start adds to x0. This is the first sum of (2.9):

    x(t) = x0(t) + ∫ over s before the start of f(t, s, x(s), u(s)) ds + the usual integral

Its states and controls are known, so it is a function of t alone, on whatever grid asks for it.
"""

from functools import cached_property, lru_cache

import numpy as np

from .. import formula as fm
from ..arrays import Floats, sums_by
from ..formula import LAG, Expr, S, T
from ..formula.edges import changes, indicator_of
from ..problem import Integral, Problem, limits
from ..problem.present import Memory
from .points import check_tables
from .quadrature import integrate
from .weights import pieces_of, response_at

# A jump is located only roughly, so a formula that jumps is evaluated at least this share of a cell from its ends.
CLEAR = 2e-6
INSIDE = fm.Symbol("s inside its cell")
SAME_EDGE = 1e-8  # edges that are closer than this share of the past count as one
AT_ONCE = 2**16  # pairs of a time and a cell that are integrated in one batch


class PastIntegral:
    """One term's integral over the `past`, by adaptive quadrature between the jumps and kinks of its integrand."""

    def __init__(self, problem: Problem, state: int, term: Integral) -> None:
        self.problem, self.state, self.term = problem, state, term
        self._kernel = term.kernel_of_lag

    @cached_property
    @np.errstate(all="ignore")
    def _edges(self) -> Floats:
        """The ends of the quadrature cells, as times before the start, in rising order."""
        start, past = self.problem.start, self.problem.past
        found = [np.zeros(0)]
        for part in fm.nodes([self.term.integrand.expr], lambda part: part.op in ("allowance", "call")):
            if part.op == "table" and part.args[0] is fm.variable(S):
                found.append(start - part.data.at)
            elif part.symbols == {S} and (part.op == "table" or fm.may_jump(part)):
                indicator = indicator_of(fm.substitute(part, {S: fm.apply("-", start, fm.variable(S))}))
                found += [changes(indicator, past)] if indicator else []
        ages = np.sort(np.concatenate(found))
        ages = ages[(ages > SAME_EDGE * past) & (ages < past * (1 - SAME_EDGE))]
        return np.concatenate([[0], ages[np.diff(ages, prepend=0) > SAME_EDGE * past], [past]])

    @property
    def cells(self) -> int:
        return len(self._edges) - 1

    @np.errstate(all="ignore")
    def at(self, step: int, ahead: Floats) -> Floats:
        """Return its value at each time that lies `ahead` steps after the start of this step."""
        if self.cells * len(ahead) > limits.WEIGHTS:
            cause = f"its {self.cells:,} pieces and {len(ahead):,} points make too many pairs to integrate"
            raise (self.problem.place / "past").error(cause, "Take fewer steps, a shorter past or a coarser record.")
        elapsed = (step + ahead) * self.problem.h
        if not (self._kernel.symbols or self.term.is_step_response or T in self.term.integrand.expr.symbols):
            return np.repeat(self._integrals(np.zeros(1)), len(ahead))  # so that it is constant to the last bit
        batches = np.array_split(elapsed, -(-len(elapsed) // max(AT_ONCE // self.cells, 1)))
        return np.concatenate([self._integrals(batch) for batch in batches])

    def _integrals(self, elapsed: Floats) -> Floats:
        term, kernel = self.term, self._kernel
        t = np.repeat(self.problem.start + elapsed, self.cells)
        low, high = (np.add.outer(elapsed, ages).ravel() for ages in (self._edges[:-1], self._edges[1:]))
        nearest, farthest = low + CLEAR * (high - low), high - CLEAR * (high - low)
        for lag in farthest, nearest:
            check_tables(term.integrand.expr, _times(t, lag), term.integrand)
            if term.kernel and not term.is_step_response:
                check_tables(kernel, _times(t, lag), term.kernel)
        if term.kernel and term.is_step_response:  # by parts, since the response need have no derivative
            f = term.integrand.expr
            values = response_at(kernel, term.kernel, t, high) * fm.evaluate(f, _times(t, farthest))
            values -= response_at(kernel, term.kernel, t, low) * fm.evaluate(f, _times(t, nearest))
            if (slope := fm.differentiate(f, S)) is not fm.ZERO:
                values += _quadrature(kernel, slope, t, (nearest, farthest), (nearest, farthest))
        else:
            values = _quadrature(kernel, term.integrand.expr, t, (low, high), (nearest, farthest))
        if not (is_finite := np.isfinite(values)).all():
            k = is_finite.argmin()
            cause = f"its past cannot be integrated from s = {t[k] - high[k]:.6g} to {t[k] - low[k]:.6g}"
            raise term.integrand.place.error(
                cause, 'The kernel, and the integrand with "before", must be finite there.'
            )
        return values.reshape(len(elapsed), -1).sum(axis=1)


def _times(t: Floats, lag: Floats) -> dict[fm.Symbol, Floats]:
    return {T: t, S: t - lag, LAG: lag}


def _quadrature(kernel: Expr, f: Expr, t: Floats, lags: tuple[Floats, Floats], clear: tuple[Floats, Floats]) -> Floats:
    """Return ∫ kernel·f over each cell of `lags`. The parts of f that jump are read only between the `clear` lags."""

    def kept_inside(part: Expr) -> Expr | None:
        return fm.substitute(part, {S: fm.variable(INSIDE)}) if part.symbols == {S} and fm.may_jump(part) else None

    product = fm.apply("*", kernel, fm.in_terms_of_lag(fm.rewrite(f, kept_inside)))
    program = fm.Program([product])

    def function(number: Floats, lag: Floats) -> Floats:
        cell = number.astype(int)
        inside = t[cell] - np.clip(lag, clear[0][cell], clear[1][cell])
        return program.on((_times(t[cell], lag) | {INSIDE: inside}).__getitem__)[0]

    cell, *pieces = pieces_of(kernel, t, *lags)
    return sums_by(cell, integrate(function, cell.astype(float), *pieces))


@lru_cache(maxsize=1)  # a replay lowers one problem many times
def memories_of(problem: Problem) -> tuple[Memory, ...]:
    if problem.present:
        return problem.present.memories
    return tuple(PastIntegral(problem, k, term) for k, state in enumerate(problem.states) for term in state.past_terms)
