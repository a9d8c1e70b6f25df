"""The part of a comparison's allowance that stands for the round-off in the states.

Two numbers count as equal if they differ by no more than the *allowance*, so that x ≤ 5 is not broken by a last bit.

This part is an a priori estimate from the problem's own numbers, and no history is simulated for it. So the sweep,
the search and the simulator all decide alike, and the kernels carry nothing more. The *scale* of a state is its start
plus all that its equation could have added, and each point adds a rounding error of that size:

    scale(p) = |x0| + Σ over terms, Σ over q < p of |W|·size(g)
    error(p) = ε·(8·scale(p) + Σ over q ≤ p of scale(q)) + Σ over terms, Σ over q < p of |W|·error(g)

The *size* of a formula is the sum of its terms' magnitudes, at the largest levels. Feedback is left out of it, so an
unstable equation cannot inflate an allowance. What a state gains by feedback is in proportion to the limit that it then
meets, and `tabling.py` allows for that. (A *limit* is a term of a comparison that no state moves, as the 5 in x ≤ 5.)
"""

from collections.abc import Callable, Mapping
from functools import cache, cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..formula import EPSILON, Expr, Interval, Symbol
from ..formula.decimals import typing_error
from ..formula.derivatives import links
from .form import Comparison, Discrete, Term
from .simulate import finite

LARGEST_MISS = 1e-9
"""The share of a limit that a state may miss it by. A state that has decayed has far less round-off than its scale."""

_STATES = ("state", "ahead")  # the second is a state at the end of an implicit step; see implicit.py
_SELECTING = ("negate", "abs", "min", "max", "where", "pick")


class Size(NamedTuple):
    """The magnitude of a formula and its round-off. Each field has a number for each point, or one for all."""

    magnitude: Any
    """The sum of the absolute values of its addends. For a state, this is its scale."""
    error: Any
    """How far the errors of the states, of tabled times and of typed digits can move the formula."""


NOTHING = Size(0.0, 0.0)


def is_limit(term: Expr) -> bool:
    """Whether the states can at most switch this term of a comparison, so that their round-off does not move it."""
    parts = fm.nodes(
        [term], lambda part: isinstance(fm.smoothness_of(part), fm.PiecewiseConstant) if part.args else True
    )
    return not any(part.op == "variable" and part.data.kind in _STATES for part in parts)


def _states_in(*formulas: Expr) -> set[int]:
    return {symbol.number for formula in formulas for symbol in formula.symbols if symbol.kind in _STATES}


def _magnitude(interval: Interval) -> Any:
    return finite(np.maximum(np.abs(interval.low), np.abs(interval.high)))


class Scales:
    """Computes scale(p) and error(p) for each state, and from those the allowances of the comparisons.

    `row_errors` has the round-off of those rows of `by_point` that are formulas of time.
    """

    def __init__(self, discrete: Discrete, row_errors: Mapping[int, Floats]) -> None:
        self._discrete, self._row_errors = discrete, row_errors
        self._terms = [[term for term in discrete.terms if term.state == k] for k in range(len(discrete.x0))]
        self._starts = np.maximum.accumulate(np.abs(discrete.x0), axis=1)
        self._known: dict[int, Size] = {}
        self._is_proportional = cache(self._is_only_multiplied)  # each comparison asks

    @np.errstate(all="ignore")
    def allowances(self) -> list[tuple[int, Floats]]:
        """For each comparison that reads a state, return its row of `by_point` and the allowance to add to it."""
        nothing = np.zeros(self._discrete.grid.last + 1)
        return [
            (comparison.row, finite(nothing + self._allowance(comparison)))
            for comparison in self._discrete.comparisons
            if comparison.row is not None and _states_in(comparison.a, comparison.b)
        ]

    @np.errstate(all="ignore")
    def round_off(self, state: int) -> float:
        """Return the largest error(p) of the state."""
        return float(finite(self._of_state(state).error).max())

    @np.errstate(all="ignore")
    def handed_on(self, state: int) -> float:
        """Return the round-off of x0 with which a problem that goes on from T would get the same allowance."""
        scale, error = self._of_state(state)
        return float(finite(np.minimum(error, LARGEST_MISS * scale))[-1]) / fm.SAFETY

    def _allowance(self, comparison: Comparison) -> Any:
        """Return the states' part of a comparison's allowance at each point.

        A limit that a history can switch off, as in a big-M constraint, is left out. `tabling.py` allows for that one
        by a formula, which sees whether it is on.

        Plain sums of levels and data get their whole a priori error. For other states that may be far too much, so it
        is capped at LARGEST_MISS of the limit. A limit of 0 gives no cap. There the error counts in full, unless the
        states are only ever multiplied, and so cannot cross 0 by round-off.
        """
        whole = fm.apply("-", comparison.a, comparison.b)
        difference = fm.total(term for term in fm.addends(whole) if term.only("point", "pair") or not is_limit(term))
        states = _states_in(difference)
        without_states = self._size(difference, lambda state: NOTHING)
        has_one_state_a_side = all(len(_states_in(side)) <= 1 for side in (comparison.a, comparison.b))
        with_states = self._size(difference, self._of_state).error
        if all(map(self._is_plain_sum, states)) and not fm.is_delicate([difference]):
            return with_states
        at_zero = 0.0 if has_one_state_a_side and all(map(self._is_proportional, states)) else with_states
        with_switched = self._size(whole, lambda state: NOTHING)
        limit = np.where(without_states.magnitude > 0, without_states.magnitude, with_switched.magnitude)
        return without_states.error + np.where(limit > 0, np.minimum(with_states, LARGEST_MISS * limit), at_zero)

    # The states

    @cached_property
    def _upstream(self) -> list[set[int]]:
        """For each state, those that its equation reads, directly or through others."""
        upstream = [_states_in(*(term.g for term in terms)) for terms in self._terms]
        for middle, its_own in enumerate(upstream):
            for states in upstream:
                if middle in states:
                    states |= its_own
        return upstream

    def _of_state(self, state: int) -> Size:
        """Return a state's scale and error, after finding those of the states that it reads.

        Within a feedback loop, the other states count only with their initial values. A state whose scale comes out as
        0 that way is computed once more, from the results of the first pass.
        """
        if state not in self._known:
            loop = [k for k in sorted(self._upstream[state] | {state}) if k == state or state in self._upstream[k]]
            for k in self._upstream[state] - set(loop):
                self._of_state(k)
            self._known |= {k: Size(self._starts[k], 0.0) for k in loop}
            self._known |= {k: self._accumulated(k) for k in loop}
            self._known |= {k: self._accumulated(k) for k in loop if not self._known[k].magnitude.any()}
        return self._known[state]

    def _sources(self, state: int) -> Size:
        """Return what each point can add to the state, leaving out what is in proportion to the state itself."""
        added, error = np.zeros((2, self._starts.shape[1]))
        for term in self._terms[state]:
            weight = np.append(self._discrete.by_pair[term.weights].largest, 0)
            g = self._size(term.g, lambda k: NOTHING if k == state else self._known[k])
            added += np.roll(finite(weight * g.magnitude), 1)
            error += np.roll(finite(weight * (g.error + term.weight_error * g.magnitude)), 1)
        return Size(added, error)

    def _accumulated(self, state: int) -> Size:
        """Sum a state's sources over time. If it loses a share of itself at each point, the sum is geometric, and so is
        at most the largest source divided by that share.
        """
        sources, loss = self._sources(state), self._loss(state).low
        added, inherited = (
            np.minimum(np.cumsum(each), np.maximum.accumulate(each) / loss) if loss > 0 else np.cumsum(each)
            for each in sources
        )
        scale = self._starts[state] + added
        at_start = fm.SAFETY * self._discrete.x0_error[state]
        return Size(scale, EPSILON * (fm.SAFETY * scale + np.cumsum(scale)) + inherited + at_start)

    def _loss(self, state: int) -> Interval:
        """Return the least and the largest share of its value that the state loses at one point, near its start."""
        discrete, terms = self._discrete, self._terms[state]
        low = high = 1 - max((self._ratio(term) for term in terms), default=1.0)
        for term in terms:
            slope = fm.differentiate(term.g, *(Symbol(kind, state) for kind in _STATES))
            weight = np.append(discrete.by_pair[term.weights].nearest, 0)
            ends = [weight * end for end in self._near_start([slope])[slope][:2]]
            low, high = low - np.maximum(*ends), high - np.minimum(*ends)
        lows, highs = (np.broadcast_to(end, discrete.grid.last + 1)[:-1][discrete.grid.lasting] for end in (low, high))
        return Interval(lows.min(), highs.max())

    def _ratio(self, term: Term) -> float:
        ratio = self._discrete.by_pair[term.weights].ratio
        return 1.0 if ratio is None else ratio

    def _is_plain_sum(self, state: int) -> bool:
        """Whether the state only adds up levels and data. Its round-off then never fades."""
        weights = [self._discrete.by_pair[term.weights] for term in self._terms[state]]
        return not self._upstream[state] and all(table.ratio == 1 for table in weights)

    def _is_only_multiplied(self, state: int) -> bool:
        """Whether each point only multiplies the state, and never by 0.

        Nothing cancels in such a state, so its round-off stays in proportion to its value, however small that gets.
        """
        discrete, terms = self._discrete, self._terms[state]
        ratios = {discrete.by_pair[term.weights].ratio for term in terms}
        is_unforced = ratios == {0} or (ratios == {1} and not np.ptp(discrete.x0[state]))
        can_be_emptied = ratios == {1} and not discrete.grid.is_implicit and not self._loss(state).high < 1 - 1e-6
        return is_unforced and not can_be_emptied and not self._sources(state).magnitude.any()

    # Formulas

    def _size(self, formula: Expr, of_state: Callable[[int], Size]) -> Size:
        """Return the size of a formula, given that of each state. Errors pass through functions by their slopes."""
        parts = fm.nodes([formula], lambda part: part.only("control") and not _has_lags(part))
        sizes: dict[Expr, Size] = {}
        parts = [part for part in parts if part.op != "solve"]  # its roots are linked to its arguments
        functions = [part for part in parts if part.args and part.op not in ("+", "-", "*", "whole_power", *_SELECTING)]
        slopes = {part: links(part) for part in functions}
        divisors = [fm.apply("/", 1, part.args[1]) for part in functions if part.op == "/"]
        values = self._near_start([*functions, *divisors, *(slope for own in slopes.values() for _, slope in own)])
        for part in parts:
            if part.only("control") and not _has_lags(part):
                sizes[part] = self._of_levels(part)
            elif part.op == "variable":
                sizes[part] = of_state(part.data.number) if part.data.kind in _STATES else self._of_data(part.data)
            elif part in slopes:
                error = sum(_magnitude(values[slope]) * sizes[arg].error for arg, slope in slopes[part])
                sizes[part] = Size(_size_of_function(part, sizes, values), error)
            else:
                sizes[part] = _of_arithmetic(part, [sizes[arg] for arg in part.args])
        return sizes[formula]

    def _of_levels(self, formula: Expr) -> Size:
        """Return the size of a constant, or of a formula of the present controls, at the level where it is largest."""
        levels = self._discrete.at_levels

        def of_level(symbol: Symbol) -> Expr:
            return fm.constant(max(map(typing_error, levels[symbol][:1000].tolist())) / fm.SAFETY)

        size = np.max(finite(np.abs(fm.evaluate(formula, levels))))
        return Size(size, fm.SAFETY * np.max(fm.evaluate(fm.rounding_error(formula, 0, of_level), levels)))

    def _of_data(self, symbol: Symbol) -> Size:
        if symbol.kind == "control":
            return self._of_levels(fm.variable(symbol._replace(lag=0)))
        errors = self._row_errors if symbol.kind == "point" else {}
        return Size(_magnitude(self._range_of(symbol)), fm.SAFETY * errors.get(symbol.number, 0.0))

    def _near_start(self, formulas: list[Expr]) -> dict[Expr, Interval]:
        """Return an interval for each part of these formulas, over all the levels and with the states at their starts.

        A Python function or the root of an equation has no interval form, and is evaluated at both ends instead.
        """
        values: dict[Expr, Any] = {}
        for part in fm.nodes(formulas):
            args = [values[arg] for arg in part.args]
            if not args:
                values[part] = self._range_of(part.data) if part.symbols else fm.point(np.float64(part.data))
            elif part.op == "call":
                ends = [part.data(*(np.atleast_1d(arg[end]) for arg in args)) for end in (0, 1)]
                values[part] = Interval(np.fmin(*ends), np.fmax(*ends))
            elif part.op == "solve":
                ends = [part.data(*(np.asarray(arg[end], float)[()] for arg in args)) for end in (0, 1)]
                values[part] = [Interval(np.fmin(*pair), np.fmax(*pair)) for pair in zip(*ends)]
            else:
                values[part] = fm.bound_form(part, "interval")(*args)
        return values

    def _range_of(self, symbol: Symbol) -> Interval:
        discrete = self._discrete
        if symbol.kind == "control":
            return Interval(discrete.levels[symbol.number].min(), discrete.levels[symbol.number].max())
        if symbol.kind == "pair":
            largest = np.append(discrete.by_pair[symbol.number].largest, 0)
            return Interval(-largest, largest)
        return fm.point(discrete.by_point[symbol.number] if symbol.kind == "point" else discrete.x0[symbol.number, 0])


def _has_lags(formula: Expr) -> bool:
    return any(symbol.lag for symbol in formula.symbols)


def _of_arithmetic(part: Expr, args: list[Size]) -> Size:
    if part.op in _SELECTING:
        choices = args[1:] if part.op in ("where", "pick") else args
        return Size(*(reduce(np.maximum, field) for field in zip(*choices)))
    if part.op in ("+", "-"):
        return Size(args[0].magnitude + args[1].magnitude, args[0].error + args[1].error)
    factors = args * part.data if part.op == "whole_power" else args
    return reduce(lambda a, b: Size(a.magnitude * b.magnitude, a.magnitude * b.error + a.error * b.magnitude), factors)


def _size_of_function(part: Expr, sizes: Mapping[Expr, Size], values: Mapping[Expr, Interval]) -> Any:
    if part.op == "/":
        return sizes[part.args[0]].magnitude * _magnitude(values[fm.apply("/", 1, part.args[1])])
    if part.op == "table":
        return np.abs(part.data.values).max()
    return np.maximum(_magnitude(values[part]), 1.0 if fm.may_jump(part) or part.op in ("and", "or", "not") else 0.0)
