"""The first and second derivatives of some formulas in interval arithmetic, from which their Taylor forms are made."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats
from ...formula import Expr, Interval, Symbol
from .programs import IntervalProgram
from .smoothness import Smoothness
from .taylor import ROUND_OFF, Taylor

Reader = Callable[[Symbol], Interval]


def _middles(values: Interval) -> tuple[Floats, Floats]:
    """Return the midpoints and the radii of intervals. A radius is inf where the value may be NaN."""
    low, high, nan = values
    return low / 2 + high / 2, np.where(nan, np.inf, high / 2 - low / 2)


@lru_cache(maxsize=256)
def derivatives_of(outputs: tuple[Expr, ...], free: tuple[Symbol, ...]) -> Derivatives:
    return Derivatives(outputs, free)


class Derivatives:
    def __init__(self, outputs: tuple[Expr, ...], free: tuple[Symbol, ...]) -> None:
        self._shape = len(outputs), len(free)
        first = [fm.differentiate(output, symbol) for output in outputs for symbol in free]
        second = {
            (number, k, m): fm.differentiate(first[number * len(free) + k], free[m])
            for number in range(len(outputs))
            for k, m in combinations_with_replacement(range(len(free)), 2)
        }
        second = {place: formula for place, formula in second.items() if formula is not fm.ZERO}
        self._places = list(second)
        self._at_centre = IntervalProgram([*outputs, *first])
        self._second = IntervalProgram(second.values())
        self._smoothness = Smoothness(list(outputs), list(free))
        self._continuity = Smoothness(list(outputs), list(free), allows_kinks=True)
        self.all_are_constant = all(each.only("point") for each in first) and self._smoothness.is_certain
        self.is_bilinear = self._smoothness.is_certain and all(
            number == 0 and formula.symbols.isdisjoint(free) for (number, _, _), formula in second.items()
        )
        """Whether, for each choice, the first output is a quadratic and the others are affine."""
        self.size = len(self._at_centre) + len(self._second)

    def with_slopes(self, on_boxes: Reader, count: int, compiled: bool) -> tuple[Interval, Interval]:
        low, high, nan = (np.split(each, self._shape[:1]) for each in self._at_centre.on(on_boxes, count, compiled))
        shape = *self._shape, count
        is_doubtful = (nan[1] | ~np.isfinite(high[1] - low[1])).reshape(shape).any(axis=1)
        is_doubtful |= nan[0] | ~np.isfinite(high[0] - low[0]) | ~self._continuity(on_boxes, count, compiled)
        ends = (
            np.where(is_doubtful[:, None], far, own.reshape(shape))
            for far, own in ((-np.inf, low[1]), (np.inf, high[1]))
        )
        return Interval(low[0], high[0], nan[0]), Interval(*ends)

    def taylor(
        self, at_centres: Reader, on_boxes: Reader, radius: Floats, compiled: bool
    ) -> tuple[Taylor, Bools, Floats]:
        """Return the Taylor forms; the boxes on which each output is smooth, and its form valid; and `Cells.causes`."""
        (outputs, free), count = self._shape, radius.shape[1]
        middle, doubt = _middles(self._at_centre.on(at_centres, count, compiled))
        slope = middle[outputs:].reshape(outputs, free, count) * radius
        rest = doubt[:outputs] + (doubt[outputs:].reshape(outputs, free, count) * radius).sum(axis=1)
        curvature, causes = np.zeros((outputs, free, free, count)), np.zeros(slope.shape)
        for (number, k, m), second, doubt in zip(self._places, *_middles(self._second.on(on_boxes, count, compiled))):
            area = radius[k] * radius[m]
            curvature[number, k, m] = curvature[number, m, k] = second * area / 2
            for side in {k, m}:
                causes[number, side] += doubt * area / 2
        rest += causes.sum(axis=1)
        size = np.abs(middle[:outputs]) + np.abs(slope).sum(axis=1) + np.abs(curvature).sum(axis=(1, 2)) + rest
        taylor = Taylor(middle[:outputs], slope, curvature, rest + ROUND_OFF * size)
        return taylor, self._smoothness(on_boxes, count, compiled), causes
