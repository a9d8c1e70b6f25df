"""Numbers as a person means them: 0.1 is one tenth, and not the double that is nearest to it."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np

from ..arrays import Floats

EPSILON = 2.0**-52
UNDERFLOW = 1e-290  # near the denormals round-off is no longer relative, so rigorous bounds allow this much on top
SURE_DIGITS = 15  # a decimal with no more digits than this comes back from a double unchanged


def meant(number: float) -> Fraction:
    """Return the shortest decimal that reads as this double."""
    return Fraction(repr(float(number)))


def evenly_spaced(low: float, high: float, count: int) -> Floats:
    """Return `count` numbers, each rounded once from its exact value. So the middle of ±1e6 is 0, and 3·(1/3) is 1."""
    if count == 1:
        return np.array([low])
    first, last = meant(low), meant(high)
    denominator = first.denominator * last.denominator * (count - 1)
    start = int(first * denominator)
    step = int((last - first) * denominator) // (count - 1)
    numbers = np.array([(start + k * step) / denominator for k in range(count)])
    inner = numbers[1:-1]
    inner[np.abs(inner) < EPSILON * min(abs(low), abs(high))] = 0  # the ends may be rounded: -1/3 to 2/3
    return numbers


def _digits(number: float) -> tuple[int, int]:
    """Return how many significant digits the number has, and how many places after the point."""
    _, digits, exponent = Decimal(repr(float(number))).normalize().as_tuple()
    return len(digits), -int(exponent)


def decimal_sum(a: float, b: float) -> float:
    """Return a + b, so that 0.3 - 0.1 - 0.2 is 0, and 1000000.1 - 1000000 is 0.1."""
    plain = a + b
    if not math.isfinite(plain) or not abs(plain) < 1e308 or (a.is_integer() and b.is_integer()):
        return plain
    if max(_digits(a)[0], _digits(b)[0]) <= SURE_DIGITS:
        return float(meant(a) + meant(b))
    return 0.0 if abs(plain) <= 2 * EPSILON * abs(a) else plain


def storage_error(number: float) -> float:
    """Return how far the double may be from what was meant."""
    if not math.isfinite(number) or meant(number) == Fraction(number):
        return 0.0
    return EPSILON * abs(number)


def typing_error(number: float) -> float:
    """Return the error from digits that were not typed.

    A number with nine digits or more, nearly all after the point, is taken to be cut short: 0.333333333 is 1/3.
    """
    if not math.isfinite(number):
        return 0.0
    digits, places = _digits(number)
    return 10.0**-places if 9 <= digits <= SURE_DIGITS and places >= 8 else 0.0
