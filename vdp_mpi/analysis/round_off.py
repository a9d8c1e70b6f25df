"""The round-off that given histories have really gathered, by a running error analysis.

It builds up along a history, and fades as fast as the equation forgets:

    E(q+1) = |∂x(q+1)/∂x(q)|·E(q) + Σ over terms of |W|·error(g) + ε·|x(q+1)|

It decides nothing in a sweep or a search, which go by `discrete/allowances.py`. It is a second opinion on their answer.
"""

from dataclasses import replace
from itertools import groupby

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..discrete import PointTables, Trajectory, violation
from ..discrete.form import Comparison
from ..discrete.margins import Miss
from ..discrete.simulate import finite
from ..formula import EPSILON, Expr, Symbol
from ..problem import Problem

MANY_LAGS = 16


class RoundOff:
    """The error E along a batch of paths. An unstable equation may magnify it only if it is `amplified`."""

    def __init__(self, path: Trajectory, amplified: bool = False) -> None:
        discrete = path.discrete
        # A formula that keeps its outer time is taken where its tables are largest.
        tables = PointTables(discrete.grid.last + 1, discrete.by_point)
        self._pairs = {Symbol("pair", k): tables.unshared(table.largest) for k, table in enumerate(discrete.by_pair)}
        self.path = replace(path, discrete=replace(discrete, by_point=tables.by_point))
        self._inner = np.arange(discrete.grid.last)
        self._memory = np.minimum(self._carried(), 1e100 if amplified else 1.0)
        self.of_states = np.zeros(path.x.shape)
        """E, of shape (states, points, batch)."""
        for _ in range(2):  # the second pass hands each state's error on to those that it drives
            self.of_states = self._accumulated()

    def evaluate(self, formula: Expr, points: Ints) -> Floats:
        return self.path.evaluate([fm.substitute(formula, self._pairs)], points)[0]

    def through_states(self, formula: Expr, points: Ints, sizes: Floats, but: int | None = None) -> Floats:
        """Return how far the formula moves if each state, `but` one, moves by its entry of `sizes`."""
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
        """Return |a - b| and its round-off, each of shape (points, batch)."""
        difference = fm.apply("-", comparison.a, comparison.b)
        points = comparison.points
        error = self.evaluate(comparison.error, points) + self.through_states(difference, points, self.of_states)
        return np.abs(self.evaluate(difference, points)), error

    def _carried(self) -> Floats:
        """Return |∂x(q+1)/∂x(q)| for a state that is one running sum. Any other keeps its errors."""
        discrete = self.path.discrete
        carried = np.ones(self.path.x[:, :-1].shape)
        for state in range(len(carried)):
            terms = [term for term in discrete.terms if term.state == state]
            ratios = {discrete.ratio_of(term) for term in terms}
            if len(ratios) == 1 and (ratio := ratios.pop()) is not None:
                factor = np.full(carried.shape[1:], ratio)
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


@np.errstate(all="ignore")
def breach(path: Trajectory) -> Miss | None:
    """Return a condition that this one history breaks by more than its own round-off, whatever the allowances say."""
    discrete = path.discrete
    zero = np.zeros(discrete.grid.last + 1)
    if not _misses(path, dict.fromkeys(discrete.comparisons, zero)):
        return None
    round_off = RoundOff(Trajectory(discrete, path.x[..., None], path.u[..., None]), amplified=True)
    own = {comparison: zero.copy() for comparison in discrete.comparisons}
    for comparison, errors in own.items():
        errors[comparison.points] = fm.SAFETY * finite(round_off.of_comparison(comparison)[1][:, 0])
    return max(_misses(path, own), default=None)


def _misses(path: Trajectory, errors: dict[Comparison, Floats]) -> list[Miss]:
    """Return the conditions that fail by more than their comparisons' errors, when no allowance may exceed those."""
    discrete = path.discrete
    tables = PointTables(discrete.grid.last + 1, discrete.by_point)
    narrowed = {
        comparison.allowance: fm.apply("min", comparison.allowance, tables.unshared(own))
        for comparison, own in errors.items()
        if comparison.row is not None
    }
    path = replace(path, discrete=replace(discrete, by_point=tables.by_point))
    misses = []
    for condition, points in path.conditions():
        amounts = path.evaluate([violation(fm.rewrite(condition.holds, narrowed.get))], points)[0]
        amounts = np.nan_to_num(amounts, nan=np.inf, posinf=np.inf)
        excuse = sum(own[points] for comparison, own in errors.items() if comparison.label == condition.label)
        if len(broken := np.flatnonzero(amounts > excuse)):
            misses.append(Miss(float(amounts[broken[0]]), condition.label, discrete.grid.times[points[broken[0]]]))
    return misses


def refuse_breach(problem: Problem, path: Trajectory) -> None:
    """Refuse a control that breaks a condition on its own trajectory, so that no user is ever given one."""
    if miss := breach(path):
        cause = (
            f"the best control found misses {miss.where} by {miss.amount:.2g}. That is more than its own round-off, "
            "but too little to tell from the round-off of the problem's largest numbers"
        )
        raise problem.place.error(cause, 'Set "tolerance" to what may be missed, such as 0, or rescale the states.')
