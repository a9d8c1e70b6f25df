"""The discrete problem to first order along one path. A change du of the controls changes the states by

    dx(p) = Σ over terms, Σ over q < p of W[p, q] · Σ over the symbols y of g of ∂g/∂y(q) · dy(q).

`tangent` solves that forwards, and `adjoint` solves its transpose backwards. Each point is one small matrix, from

    (dx, running sums, du, lagged values) at q    to    (dg of the terms with memory, dx, running sums) at q + 1,

so a pass takes one product for each point, however long the formulas are. A term with memory adds a sum over q.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import clock
from ..arrays import Floats
from ..formula import Expr, Program, Symbol, differentiate
from .form import Pairs, Term
from .simulate import Trajectory, finite

MATRIX_NUMBERS = 2**20  # in the matrices that are held at once
POINT, SUM, NUMBER = 2e-6, 5e-6, 2e-10  # the work of a point, of a sum over the past, and of each number in either


@lru_cache(maxsize=256)
def slopes_of(expr: Expr, lagged_only: bool = False) -> tuple[list[Symbol], list[Expr]]:
    """Return the states and controls in a formula, and its derivatives in them."""
    symbols = [symbol for symbol in sorted(expr.symbols) if symbol.kind in ("state", "control")]
    if lagged_only:
        symbols = [symbol for symbol in symbols if symbol.kind == "state" or symbol.lag]
    return symbols, [differentiate(expr, symbol) for symbol in symbols]


class Weighted:
    """The table W[p, q]·f(p, q) along a path, for a formula f of both points. It has the methods of `Pairs`."""

    def __init__(self, path: Trajectory, term: Term, formula: Expr) -> None:
        self._path, self._weights, self._program = path, path.discrete.by_pair[term.weights], Program([formula])

    def row(self, p: int) -> Floats:
        def value_of(symbol: Symbol) -> Floats:
            if symbol.kind == "pair":
                return self._path.discrete.by_pair[symbol.number].row(p)
            return self._path.value_of(symbol, np.arange(p))

        return finite(self._weights.row(p) * self._program.on(value_of)[0])

    def column(self, q: int) -> Floats:
        return finite(self._weights.column(q) * self._program.on(lambda symbol: self._path.value_of(symbol, q))[0])


class _LinearTerm(NamedTuple):
    """A term's part in dx: the weights times Σ slope·d(symbol), with a slope for each symbol and point."""

    term: int
    state: int
    weights: Pairs | Weighted
    symbols: list[Symbol]
    slopes: Floats


def _links(path: Trajectory, lagged_only: bool) -> Iterator[_LinearTerm]:
    points = np.arange(path.discrete.grid.last)
    for number, term in enumerate(path.discrete.terms):
        symbols, slopes = slopes_of(term.g, lagged_only)
        if term.g.uses("pair"):
            for symbol, slope in zip(symbols, slopes):
                yield _LinearTerm(number, term.state, Weighted(path, term, slope), [symbol], np.ones((1, len(points))))
        else:
            weights = path.discrete.by_pair[term.weights]
            yield _LinearTerm(number, term.state, weights, symbols, finite(path.evaluate(slopes, points)))


class Linearised:
    """The tangent and adjoint equations along a path. With `lagged_only`, a control acts only through its lags."""

    def __init__(self, path: Trajectory, lagged_only: bool = False) -> None:
        self.path, self._lasting = path, path.discrete.grid.lasting
        self._memory: list[_LinearTerm] = []
        self._running: list[tuple[_LinearTerm, Pairs]] = []
        links = list(_links(path, lagged_only))
        for link in links:
            if isinstance(link.weights, Pairs) and link.weights.ratio is not None:
                self._running.append((link, link.weights))
            else:
                self._memory.append(link)
        sums = dict.fromkeys((link.state, weights.ratio) for link, weights in self._running)
        lagged = sorted({symbol for link in links for symbol in link.symbols if symbol.lag})
        states, controls = [Symbol("state", k) for k in range(len(path.x))], range(len(path.u))
        names = [*range(len(self._memory)), *states, *sums, *(Symbol("control", k) for k in controls), *lagged]
        self._place = {name: place for place, name in enumerate(names)}
        """Where each quantity stands among those of a point."""
        self._states = slice(len(self._memory), len(self._memory) + len(states))
        self._controls = slice(self._states.stop + len(sums), self._states.stop + len(sums) + len(controls))
        self._lags = [(self._place[each], self._place[each._replace(lag=0)], each.lag) for each in lagged]
        length = max(MATRIX_NUMBERS // len(names) ** 2, 1)
        self._stretches = [range(q, min(q + length, len(self._lasting))) for q in range(0, len(self._lasting), length)]

    def _matrices(self, points: range, batch: int) -> Floats:
        """Return the matrix of each of these points, and count the work of using them."""
        own, place = slice(points.start, points.stop), self._place
        matrices = np.zeros((len(points), self._controls.start, len(place)))
        for k, link in enumerate(self._memory):
            matrices[:, k, [place[symbol] for symbol in link.symbols]] = link.slopes[:, own].T
        for link, weights in self._running:
            state, total = place[Symbol("state", link.state)], place[link.state, weights.ratio]
            columns, gains = [place[each] for each in link.symbols], (link.slopes[:, own] * weights.nearest[own]).T
            matrices[:, state, columns] += gains
            matrices[:, total, columns] += gains * self._lasting[own, None]
            matrices[:, [state, total], total] = weights.ratio
        numbers = batch * (matrices[0].size + len(self._memory) * (points.start + points.stop) / 2)
        clock.spend(len(points) * (POINT * (1 + len(self._lags)) + SUM * len(self._memory) + NUMBER * numbers))
        return matrices

    def tangent(self, du: Floats) -> Floats:
        """Return dx for du. Each is of shape (states or controls, points, directions)."""
        changes = np.zeros((len(self._lasting) + 1, len(self._place), du.shape[2]))
        changes[:-1, self._controls] = du.transpose(1, 0, 2)
        written, dx, dg = changes[1:, : self._controls.start], changes[:, self._states], changes[1:]
        for points in self._stretches:
            for q, matrix in zip(points, self._matrices(points, du.shape[2])):
                for place, source, lag in self._lags:
                    changes[q, place] = changes[max(q - lag, 0), source]
                matrix.dot(changes[q], written[q])
                for k, link in enumerate(self._memory):
                    dx[q + 1, link.state] += link.weights.row(q + 1) @ dg[: q + 1, k]
        return dx.transpose(1, 0, 2)

    def adjoint(self, by_state: Floats, by_control: Floats) -> tuple[Floats, Floats, Floats]:
        """From the partial derivatives of a cost, return the total ones in x, in u, and in each term's g.

        Each has a column for each point. The row of a term whose g depends on p has no meaning.
        """
        totals = np.zeros((len(self._lasting) + 1, len(self._place)))
        totals[:, self._states], totals[:-1, self._controls] = by_state.T, by_control.T
        following, costate = totals[1:, : self._controls.start], totals[:, self._states].T
        for points in reversed(self._stretches):
            for q, matrix in zip(reversed(points), self._matrices(points, 1)[::-1]):
                for k, link in enumerate(self._memory):
                    following[q, k] = costate[link.state, q + 1 :].dot(link.weights.column(q))
                totals[q] += following[q].dot(matrix)
                for place, source, lag in self._lags:
                    totals[max(q - lag, 0), source] += totals[q, place]
        by_term = np.zeros((len(self.path.discrete.terms), len(self._lasting)))
        by_term[[link.term for link in self._memory]] = following[:, : len(self._memory)].T
        for link, weights in self._running:
            later = self._lasting * following[:, self._place[link.state, weights.ratio]]
            by_term[link.term] = weights.nearest * (costate[link.state, 1:] + later)
        return costate.copy(), totals[:-1, self._controls].T.copy(), by_term
