"""An interval for the root that Newton's method finds of one smooth equation G(y) = 0, over a box of its data.

It is not enough to enclose some root, since the method may settle on another. By the mean value theorem, a step takes
the error e to (1 − G'(ξ)/G'(y))·e. So if |G'| varies by a factor of at most 1 + θ on an interval H, each step within H
leaves at most θ of the error. If H also holds the start, and all that is within θ·|start − root| of the root, no step
leaves H, and the method finds the only root there. The interval Newton method shows that this root exists, and
encloses it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import intervals as iv
from .intervals import Interval
from .iterations import SETTLED

CONTRACTION = 0.7  # θ. The plain rounds of Newton's method are then enough to reach round-off
INFLATIONS, REFINEMENTS = 3, 5
STALLED = 0.9  # a refinement that leaves this share of the width is the last: the rest comes from the box of data

Equation = Callable[[Interval], Sequence[Interval]]
"""Gives the intervals of G, of G' and of the round-off in G, for an interval of y."""


def enclose_root(equation: Equation, start: Interval) -> Interval:
    """Return an interval for the root. It is the whole line, with NaN, wherever the argument above fails."""
    middle = _middle(start)
    value, slope, _ = equation(middle)
    for _ in range(INFLATIONS):
        region = _visited(start, _step(middle, value, slope), 1.3)
        over_region, slope, noise = equation(region)
        root = _step(middle, value, slope)
        visited = _visited(start, root, 1.0)
        is_inside = (region.low <= visited.low) & (visited.high <= region.high)
        if np.all(is_inside):
            break
    steepness = iv.absolute(slope)
    is_sure = is_inside & np.isfinite(region.high - region.low)
    is_sure &= (steepness.high < (1 + CONTRACTION) * steepness.low) & np.isfinite(over_region.high - over_region.low)
    is_sure &= np.logical_not(start.nan | over_region.nan | slope.nan)
    for _ in range(REFINEMENTS):
        middle, width = _middle(root), root.high - root.low
        narrower = _step(middle, equation(middle)[0], equation(root)[1])
        root = Interval(np.fmax(root.low, narrower.low), np.fmin(root.high, narrower.high))
        if not np.any(is_sure & (root.high - root.low < STALLED * width)):
            break
    # The method stops within SETTLED of the root, or where the residual is round-off.
    slack = 4 * SETTLED * (_size(root) + _size(start)) + 4 * noise.high / steepness.low
    return iv.unless(np.logical_not(is_sure), Interval(root.low - slack, root.high + slack))


def _size(a: Interval) -> Any:
    return iv.absolute(a).high


def _middle(a: Interval) -> Interval:
    centre = (a.low + a.high) / 2
    return Interval(centre, centre)


def _step(middle: Interval, value: Interval, slope: Interval) -> Interval:
    return iv.subtract(middle, iv.divide(value, slope))


def _visited(start: Interval, root: Interval, inflation: float) -> Interval:
    """Return an interval for all the iterates, made wider by the factor `inflation`."""
    reach = inflation * (CONTRACTION * _size(iv.subtract(start, root)) + SETTLED * _size(root) + 1e-300)
    return Interval(np.minimum(start.low, root.low - reach), np.maximum(start.high, root.high + reach))
