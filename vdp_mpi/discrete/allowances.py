"""The allowance of each comparison at each point: the round-off of the histories that come close to it.

A state's round-off builds up along a history, and fades as fast as its equation forgets:

    E(q+1) = |∂x(q+1)/∂x(q)|·E(q) + Σ over terms of |W|·error(g) + ε·|x(q+1)|

This is run on the probes. An allowance belongs to the problem and not to a history, so the sweep, the search and the
simulator all decide alike, and the kernels carry nothing more.
"""

from dataclasses import replace
from itertools import groupby

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..formula import EPSILON, Expr, Symbol
from .form import Comparison, Discrete
from .simulate import Trajectory, finite

MANY_LAGS = 16
NEAREST = 1 / 3  # the share of the probes that count as close


class RoundOff:
    """Along a batch of paths. With `amplified`, an unstable equation may magnify it; if not, it can only fade."""

    def __init__(self, path: Trajectory, amplified: bool = False) -> None:
        discrete = path.discrete
        # A formula that keeps its outer time is taken where its tables are largest.
        largest = [np.append(table.largest, 0) for table in discrete.by_pair]
        self._pairs = {
            Symbol("pair", k): fm.variable(Symbol("point", len(discrete.by_point) + k)) for k in range(len(largest))
        }
        self.path = replace(path, discrete=replace(discrete, by_point=np.vstack([discrete.by_point, *largest])))
        self._inner = np.arange(discrete.grid.last)
        self._memory = np.minimum(self._carried(), 1e100 if amplified else 1.0)
        self.of_states = np.zeros(path.x.shape)
        """E: states × points × the batch."""
        for _ in range(2):  # the second pass hands each state's error on to those that it drives
            self.of_states = self._accumulated()

    def evaluate(self, formula: Expr, points: Floats) -> Floats:
        return self.path.evaluate([fm.substitute(formula, self._pairs)], points)[0]

    def through_states(self, formula: Expr, points: Floats, sizes: Floats, but: int | None = None) -> Floats:
        """How far the formula moves if each state, `but` one, moves by its entry of `sizes`."""
        moved = np.zeros((len(points), self.path.x.shape[2]))
        states = sorted(symbol for symbol in formula.symbols if symbol.kind == "state" and symbol.number != but)
        for number, group in groupby(states, lambda symbol: symbol.number):
            symbols = list(group)
            if len(symbols) > MANY_LAGS:  # the window of a lag that varies moves as one, by its largest error
                slope = self.evaluate(fm.differentiate(formula, *symbols), points)
                moved += finite(np.abs(slope) * np.fmax.accumulate(sizes[number])[points])
                continue
            for symbol in symbols:
                slope = self.evaluate(fm.differentiate(formula, symbol), points)
                moved += finite(np.abs(slope) * sizes[number, np.maximum(points - symbol.lag, 0)])
        return moved

    def of_comparison(self, comparison: Comparison) -> tuple[Floats, Floats]:
        """|a - b| and its round-off: points × the batch."""
        difference = fm.apply("-", comparison.a, comparison.b)
        points = comparison.points
        error = self.evaluate(comparison.error, points) + self.through_states(difference, points, self.of_states)
        return np.abs(self.evaluate(difference, points)), error

    def _carried(self) -> Floats:
        """|∂x(q+1)/∂x(q)| for a state that is one running sum. Any other keeps its errors."""
        discrete = self.path.discrete
        carried = np.ones(self.path.x[:, :-1].shape)
        for state in range(len(carried)):
            terms = [term for term in discrete.terms if term.state == state]
            ratios = {None if term.g.uses("pair") else discrete.by_pair[term.weights].ratio for term in terms}
            if len(ratios) == 1 and (factor := ratios.pop()) is not None:
                for term in terms:
                    slope = self.evaluate(fm.differentiate(term.g, Symbol("state", state)), self._inner)
                    factor = factor + discrete.by_pair[term.weights].nearest[:, None] * finite(slope)
                carried[state, discrete.grid.lasting] = np.abs(factor)[discrete.grid.lasting]
        return carried

    def _accumulated(self) -> Floats:
        discrete = self.path.discrete
        added = EPSILON * np.abs(self.path.x[:, 1:])
        for term in discrete.terms:
            error = self.evaluate(term.error, self._inner)
            error = error + self.through_states(term.g, self._inner, self.of_states, but=term.state)
            added[term.state] += finite(discrete.by_pair[term.weights].largest[:, None] * error)
        errors = np.empty(self.path.x.shape)
        errors[:, 0] = discrete.x0_error[:, None]
        for q in self._inner:
            errors[:, q + 1] = self._memory[:, q] * errors[:, q] + added[:, q]
        forced = np.ptp(discrete.x0, axis=1) > 0
        errors[forced] += discrete.x0_error[forced, None, None]
        return errors


def _near_the_edge(gap: Floats, error: Floats) -> Floats:
    """For each point, the largest error among the probes that come closest to a tie.

    An error in proportion to the gap says nothing of a tie: a big-M term makes both.
    """
    telling = np.isfinite(gap) & np.isfinite(error) & (error > 8 * EPSILON * gap)
    ranked = np.sort(np.where(telling, gap, np.inf), axis=1)
    last_close = (telling.sum(axis=1, keepdims=True) * NEAREST).astype(int)
    close = (gap <= np.take_along_axis(ranked, last_close, axis=1)) | (gap <= error)
    return np.where(telling & close, error, 0.0).max(axis=1)


@np.errstate(all="ignore")
def with_allowances(paths: Trajectory) -> Discrete:
    """Fills the rows of the estimated allowances, from a batch of paths."""
    discrete, round_off = paths.discrete, RoundOff(paths)
    by_point = discrete.by_point.copy()
    for comparison in discrete.comparisons:
        if comparison.estimated:
            error = _near_the_edge(*round_off.of_comparison(comparison))
            by_point[comparison.allowance.data.number, comparison.points] = fm.SAFETY * error
    return replace(discrete, by_point=by_point)
