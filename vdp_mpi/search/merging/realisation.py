"""A state's pending sums in a few numbers, by the singular vectors of its Hankel matrix.

At the start of a stage the past has added P = H·g to the state's later values, where H holds the weights from earlier
points to later ones. With U for the first few left singular vectors of H, the numbers are s = Uᵀ·P, and

    P = U·s + (H − U·Uᵀ·H)·g.

The last term is bounded over the ranges of g. It is mere round-off for a kernel such as t·exp(−t) or a damped cosine,
which is exactly two running sums, and it is small for a smooth kernel such as a power. It does not add up over time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Floats
from ..bounding.ranges import Ranges
from ..bounding.resolvent import FLOP, weights

MOST_POINTS = 520  # the work grows with their cube
SKETCH = 12  # random combinations of H's columns, from which its singular vectors are found
TOLERANCE = 2e-3  # of the state's range, for what the numbers miss
ROUND_OFF = 1e-12


class Realisation(NamedTuple):
    """Each list has an item for each stage and for T. Vectors run over the points from that stage on."""

    bases: list[Floats]
    """U. Where H has a lower rank, its last columns are 0."""
    missed: list[Floats]
    """The largest |P − U·s|."""

    @property
    def size(self) -> int:
        return int(self.bases[0].shape[1])


@np.errstate(all="ignore")
def realisation(ranges: Ranges, state: int, most: int) -> Realisation | None:
    """The one with the fewest numbers that keeps the tolerance; None if that takes more than `most`."""
    form, discrete = ranges.form, ranges.form.discrete
    own = [(term.weights, g) for term, g in zip(discrete.terms, form.of_terms) if term.state == state]
    if form.opaque[state] or form.points > MOST_POINTS or most < 1:
        return None
    scaled = np.array([weights(discrete, table, 0, form.points) * ranges.magnitude[g, :-1] for table, g in own])
    allowed = TOLERANCE * (ranges.high - ranges.low)[state].max()
    if not np.isfinite(scaled.sum() + allowed):
        return None
    hankels = [np.hstack([*scaled[:, q:, :q]]) for q in range(0, form.points, discrete.grid.per_stage)]
    vectors, middle = [_left_vectors(each, most) for each in hankels], len(hankels) // 2
    start = np.abs(discrete.x0[state]).max()
    for count in range(1, most + 1):
        if _missed(hankels[middle], vectors[middle][:, :count], 0.0).max() <= allowed:
            bases = [each[:, :count] for each in vectors]
            return Realisation(bases, [_missed(*pair, start) for pair in zip(hankels, bases)])
    return None


def _left_vectors(hankel: Floats, count: int) -> Floats:
    clock.spend(3e-4 + (4 * FLOP * SKETCH + 2e-9) * hankel.size)
    found = np.zeros((len(hankel), count))
    if hankel.size:
        span = np.linalg.qr(hankel @ np.random.default_rng(0).normal(size=(hankel.shape[1], SKETCH)))[0]
        vectors, values, _ = np.linalg.svd(span.T @ hankel, full_matrices=False)
        rank = min(np.count_nonzero(values > 1e-11 * values[0]), count)
        found[:, :rank] = span @ vectors[:, :rank]
    return found


def _missed(hankel: Floats, basis: Floats, start: float) -> Floats:
    clock.spend(5e-5 + 8e-9 * hankel.size)
    size = np.abs(hankel).sum(axis=1).max() + start
    return np.abs(hankel - basis @ (basis.T @ hankel)).sum(axis=1) + ROUND_OFF * size
