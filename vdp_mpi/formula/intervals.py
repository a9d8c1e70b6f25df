"""Interval arithmetic on arrays of intervals.

An interval holds every value other than NaN that floating point can give, and `nan` says whether NaN is possible too.
That flag is needed because a comparison turns NaN back into a number.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .tables import Table

INF = np.inf
SLACK = 2e-15  # nine units in the last place: room for fused multiply-adds and for vector maths libraries


class Interval(NamedTuple):
    low: Any
    high: Any
    nan: Any = False


def rounded(low: Any, high: Any, *args: Interval, nan: Any = False) -> Interval:
    """Round outwards. NaN may come from an argument, or from an infinite one: inf - inf, 0·inf, sin(inf)."""
    for arg in args:
        nan = nan | arg.nan | (arg.low == -INF) | (arg.high == INF)
    low, high = np.minimum(low, 1e308), np.maximum(high, -1e308)
    return Interval(np.fmax(low - SLACK * np.abs(low), -INF), np.fmin(high + SLACK * np.abs(high), INF), nan)


def anything(*_: Any) -> Interval:
    return Interval(-INF, INF, True)


def unless(unknown: Any, a: Interval) -> Interval:
    return Interval(np.where(unknown, -INF, a.low), np.where(unknown, INF, a.high), a.nan | unknown)


def add(a: Interval, b: Interval) -> Interval:
    return rounded(a.low + b.low, a.high + b.high, a, b)


def negate(a: Interval) -> Interval:
    return Interval(-a.high, -a.low, a.nan)


def subtract(a: Interval, b: Interval) -> Interval:
    return add(a, negate(b))


def _corners(f: Callable[[Any, Any], Any], a: Interval, b: Interval) -> tuple[Any, Any]:
    values = [f(x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    return reduce(np.fmin, values), reduce(np.fmax, values)


def multiply(a: Interval, b: Interval) -> Interval:
    low, high = _corners(np.multiply, a, b)
    zero = np.isnan(low)  # 0 × (-inf, inf)
    return rounded(np.where(zero, 0.0, low), np.where(zero, 0.0, high), a, b)


def divide(a: Interval, b: Interval) -> Interval:
    return unless((b.low <= 0) & (b.high >= 0), rounded(*_corners(np.divide, a, b), a, b))


def absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high), a.nan)


def rising(f: Callable[[Any], Any], start: float = -INF, end: float = INF) -> Callable[[Interval], Interval]:
    """Return the rule for a function that rises on [start, end], and is NaN elsewhere."""

    def rule(a: Interval) -> Interval:
        outside = (a.low < start) | (a.high > end)
        return rounded(f(np.clip(a.low, start, end)), f(np.clip(a.high, start, end)), a, nan=outside)

    return rule


def stepping(f: Callable[..., Any]) -> Callable[..., Interval]:
    """Return the rule for an exact function that never falls in any argument."""
    return lambda *args: Interval(
        f(*(a.low for a in args)), f(*(a.high for a in args)), reduce(np.logical_or, (a.nan for a in args))
    )


def whole_power(n: int, a: Interval) -> Interval:
    low, high, _ = a if n % 2 else absolute(a)
    return rounded(np.power(low, n), np.power(high, n), a)


def power(a: Interval, b: Interval) -> Interval:
    """Enclose a^b. A negative base gives a number only under a whole exponent, and then of either sign."""
    whole = (a.low < 0) & (np.floor(b.high) >= b.low) | (a.low == -INF) | (a.low == 0) & (b.low < 0)
    base = Interval(np.maximum(a.low, 0.0), np.maximum(a.high, 0.0))
    low, high = _corners(np.power, base, b)
    one = a.nan | b.nan  # NaN^0 and 1^NaN are 1
    low = np.where(one, np.minimum(low, 1.0), low)
    high = np.where(one, np.maximum(high, 1.0), high)
    return unless(whole, rounded(low, high, a, b, nan=a.low < 0))


def _meets(a: Interval, first: float, period: float) -> Any:
    """Whether first + k·period may lie in the interval for a whole k."""
    pad = 1e-12 * (1 + np.abs(a.low) + np.abs(a.high))
    return ~(np.floor((a.high + pad - first) / period) < np.ceil((a.low - pad - first) / period))


def wave(f: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    def rule(a: Interval) -> Interval:
        ends = f(a.low), f(a.high)
        low = np.where(_meets(a, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
        return rounded(low, np.where(_meets(a, crest, 2 * np.pi), 1.0, np.maximum(*ends)), a)

    return rule


def tangent(a: Interval) -> Interval:
    return unless(_meets(a, np.pi / 2, np.pi), rounded(np.tan(a.low), np.tan(a.high), a))


def angle(y: Interval, x: Interval) -> Interval:
    cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    low, high = _corners(np.arctan2, y, x)
    return rounded(np.where(cut, -np.pi, low), np.where(cut, np.pi, high), y, x)


def modulo(a: Interval, b: Interval) -> Interval:
    one_period = (b.low == b.high) & (b.low > 0) & ~_meets(a, 0.0, b.low) & (b.low < INF)
    low = np.where(one_period, np.mod(a.low, b.low), np.minimum(b.low, 0.0))
    high = np.where(one_period, np.mod(a.high, b.low), np.maximum(b.high, 0.0))
    return rounded(low, high, a, b, nan=(b.low <= 0) & (b.high >= 0))


def gamma(f: Callable[[Any], Any]) -> Callable[[Interval], Interval]:
    """Return the rule for Γ. Γ is convex on the positive axis, with its least value 0.885603… at 1.4616…."""

    def rule(a: Interval) -> Interval:
        ends = f(a.low), f(a.high)
        low = np.where((a.low < 1.462) & (a.high > 1.461), 0.8856, np.minimum(*ends))
        return unless(a.low <= 0, rounded(low * (1 - 1e-12), np.maximum(*ends) * (1 + 1e-12), a))

    return rule


def log_gamma(f: Callable[[Any], Any]) -> Callable[[Interval], Interval]:
    """Return the rule for log Γ.

    It is convex on the positive axis, with its least value -0.121486…. Near its zeros, a library's error is absolute.
    """

    def rule(a: Interval) -> Interval:
        ends = f(a.low), f(a.high)
        low = np.where((a.low < 1.462) & (a.high > 1.461), -0.121487, np.minimum(np.minimum(*ends), 1e308))
        high = np.maximum(*ends)
        return unless(a.low <= 0, rounded(low - 1e-13 * (1 + np.abs(low)), high + 1e-13 * (1 + np.abs(high)), a))

    return rule


def erfc(f: Callable[[Any], Any]) -> Callable[[Interval], Interval]:
    """Return the rule for erfc, which falls. Far out, libraries differ in the 13th digit and in their underflow."""
    return lambda a: rounded(np.maximum(f(a.high) * (1 - 1e-12) - 1e-300, 0.0), f(a.low) * (1 + 1e-12) + 1e-300, a)


def truth(certain: Any, possible: Any) -> Interval:
    return Interval(1.0 * certain, 1.0 * possible, False)


def ordered(holds: Callable[[Any, Any], Any]) -> Callable[[Interval, Interval], Interval]:
    return lambda a, b: truth(holds(a.high, b.low) & np.logical_not(a.nan | b.nan), holds(a.low, b.high))


def nonzero(a: Interval) -> Interval:
    return truth((a.low > 0) | (a.high < 0), (a.low < 0) | (a.high > 0) | a.nan)


def both(a: Interval, b: Interval) -> Interval:
    return stepping(np.minimum)(nonzero(a), nonzero(b))


def either(a: Interval, b: Interval) -> Interval:
    return stepping(np.maximum)(nonzero(a), nonzero(b))


def opposite(a: Interval) -> Interval:
    low, high, _ = nonzero(a)
    return Interval(1 - high, 1 - low, False)


def within(a: Interval, low: Interval, high: Interval) -> Interval:
    return both(ordered(np.less_equal)(low, a), ordered(np.less_equal)(a, high))


def where(condition: Interval, a: Interval, b: Interval) -> Interval:
    certain, possible, _ = nonzero(condition)
    first, second = possible > 0, certain == 0
    return Interval(
        np.minimum(np.where(first, a.low, INF), np.where(second, b.low, INF)),
        np.maximum(np.where(first, a.high, -INF), np.where(second, b.high, -INF)),
        first & a.nan | second & b.nan,
    )


def look_up(table: Table, a: Interval) -> Interval:
    left, right = np.broadcast_arrays(a.low, a.high)
    ends = table.within(left), table.within(right)
    first, last = table.row(left) + 1, table.row(right) + 1
    edges = np.stack([first, last], axis=-1).ravel()
    padded = np.append(table.values, 0.0)
    pad = 0.0 if table.hold else SLACK * np.abs(table.values).max()
    bounds = []
    for pick, side in (np.minimum, -1), (np.maximum, 1):
        between = pick.reduceat(padded, edges)[::2].reshape(left.shape)
        bound = np.where(first < last, pick(pick(*ends), between), pick(*ends)) + side * pad
        if table.outside is not None and not table.has_gaps:
            bound = np.where(table.covers(left) & table.covers(right), bound, pick(bound, table.outside))
        bounds.append(bound)
    return Interval(bounds[0], bounds[1], a.nan | table.has_gaps & ~(table.covers(left) & table.covers(right)))
