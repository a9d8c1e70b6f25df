"""Gaussian elimination with threshold pivoting, on formulas."""

from collections.abc import Sequence

from .algebra import total
from .operations import apply
from .tree import ONE, ZERO, Expr

SMALL_PIVOT = 0.01  # of an entry below it. Swapping more often would cost a sparse matrix its zeros

Matrix = list[list[Expr]]


def _minus(a: Expr, factor: Expr, b: Expr) -> Expr:
    return a if ZERO in (factor, b) else total([a, apply("negate", apply("*", factor, b))])


def _swap_if_small(pivot: list[Expr], row: list[Expr], k: int) -> None:
    is_small = apply("<", apply("abs", pivot[k]), apply("*", SMALL_PIVOT, apply("abs", row[k])))

    def either(a: Expr, b: Expr) -> Expr:
        if a is b or is_small.op == "constant":
            return a if is_small is ONE else b
        return apply("where", is_small, a, b)

    pivot[k:], row[k:] = list(map(either, row[k:], pivot[k:])), list(map(either, pivot[k:], row[k:]))


def eliminate(slopes: Matrix, sides: Sequence[Expr], c: Expr) -> list[Expr]:
    """Return (c·I − slopes)⁻¹·sides."""
    count = len(sides)
    rows = [
        [*(_minus(c if j == k else ZERO, ONE, slope) for j, slope in enumerate(row)), side]
        for k, (row, side) in enumerate(zip(slopes, sides))
    ]
    for k, pivot in enumerate(rows):
        for row in rows[k + 1 :]:
            if row[k] is not ZERO:
                _swap_if_small(pivot, row, k)
            if row[k] is not ZERO:
                factor = apply("/", row[k], pivot[k])
                row[k + 1 :] = [_minus(a, factor, b) for a, b in zip(row[k + 1 :], pivot[k + 1 :])]
    found = [ZERO] * count
    for k in reversed(range(count)):
        rest = rows[k][-1]
        for j in range(k + 1, count):
            rest = _minus(rest, rows[k][j], found[j])
        found[k] = ZERO if rest is ZERO else apply("/", rest, rows[k][k])
    return found
