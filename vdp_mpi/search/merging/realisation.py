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
EXACT = 1e-9  # likewise, for what is mere round-off
ROUND_OFF = 1e-12


class Realisation(NamedTuple):
    """Each list has an item for each stage and for T. Vectors run over the points from that stage on."""

    bases: list[Floats]
    """U. Where H has a lower rank, its last columns are 0."""
    missed: list[Floats]
    """The largest |P − U·s|."""
    ends: Floats
    """The least and the largest s, as one array of shape (2, stages and T, numbers)."""
    state_range: Floats
    """Those of the state itself, of shape (2, points)."""

    @property
    def size(self) -> int:
        return int(self.bases[0].shape[1])


@np.errstate(all="ignore")
def realisation(ranges: Ranges, state: int, most: int, last: int) -> Realisation | None:
    """The one with the fewest numbers that keeps the tolerance; None if that takes more than `most`.

    `last` is the number of the last point of the problem itself, which may have more than the ranges' form.
    """
    form, discrete = ranges.form, ranges.form.discrete
    own = [(term.weights, g) for term, g in zip(discrete.terms, form.of_terms) if term.state == state]
    if form.opaque[state] or form.points > MOST_POINTS or most < 1:
        return None
    scaled = np.array([weights(discrete, table, 0, form.points) * ranges.magnitude[g, :-1] for table, g in own])
    integrands = [g for _, g in own]
    shares = np.array([ranges.low[integrands], ranges.high[integrands]]) / (ranges.magnitude[integrands] + 1e-300)
    middle = discrete.steps // 2
    spread = (ranges.high - ranges.low)[state, : (middle + 1) * discrete.grid.per_stage + 1].max()
    if not np.isfinite(scaled.sum() + spread):
        return None
    hankels = [np.hstack([*scaled[:, q:, :q]]) for q in range(0, form.points, discrete.grid.per_stage)]
    if not (count := _fewest_numbers(hankels[middle], most, spread)):
        return None
    bases, start = [_left_vectors(each, count) for each in hankels], np.abs(discrete.x0[state]).max()
    missed = [_missed(*pair, start) for pair in zip(hankels, bases)]
    return Realisation(bases, missed, _ends(hankels, bases, shares, start), _state_range(ranges, state, last))


def _fewest_numbers(hankel: Floats, most: int, spread: float) -> int:
    """Return 0 if `most` do not keep the tolerance. One more is taken if it makes the realisation exact."""
    vectors = _left_vectors(hankel, most)
    errors = np.array([_missed(hankel, vectors[:, :count], 0.0).max() for count in range(1, most + 1)])
    if not (is_enough := errors <= TOLERANCE * spread).any():
        return 0
    count = int(is_enough.argmax()) + 1
    is_exact = errors <= EXACT * spread
    return count + 1 if count < most and is_exact[count] and not is_exact[count - 1] else count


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


def _ends(hankels: list[Floats], bases: list[Floats], shares: Floats, start: float) -> Floats:
    """`shares` has the ends of each integrand at each point, in the units of the matrices' columns."""
    ends = []
    for hankel, basis in zip(hankels, bases):
        low, high = shares[..., : hankel.shape[1] // shares.shape[1]].reshape(2, -1)
        numbers, size = basis.T @ hankel, np.abs(hankel).sum(axis=1).max() + start
        reach = np.abs(numbers) @ (high - low) / 2 + ROUND_OFF * size * np.abs(basis).sum(axis=0)
        ends.append(numbers @ (low + high) / 2 + np.multiply.outer([-1, 1], reach))
    return np.stack(ends, axis=1)


def _state_range(ranges: Ranges, state: int, last: int) -> Floats:
    found, pad = np.multiply.outer([-np.inf, np.inf], np.ones(last + 1)), ROUND_OFF * ranges.size[state]
    found[:, :: last // (ranges.form.points - 1)] = ranges.low[state] - pad, ranges.high[state] + pad
    return found
