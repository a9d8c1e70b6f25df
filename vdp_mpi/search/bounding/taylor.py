"""Second-order Taylor forms on boxes, and lower bounds of them. In δ, the place in a box from -1 to 1, a form is

centre + slope·δ + δᵀ·curvature·δ ± rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Bools, Floats, Ints

ROUND_OFF = 1e-13  # bounds the error of a short sum, relative to the sum of its terms' magnitudes
SWEEPS = 2  # of `Taylor._least_by_squares`


def magnitude(low: Floats | float, high: Floats | float) -> Floats:
    """Return the larger of |low| and |high|, counting an end that is not finite as 0."""
    return np.maximum(*(np.where(np.isfinite(end), np.abs(end), 0.0) for end in (low, high)))


class Taylor(NamedTuple):
    """Second-order Taylor forms of some outputs on some boxes, as in the module's formula."""

    centre: Floats
    """It has shape (outputs, boxes), as `rest` has."""
    slope: Floats
    """It has shape (outputs, free numbers, boxes). `curvature` has the axis of the free numbers twice."""
    curvature: Floats
    rest: Floats

    def only(self, keep: Bools | Ints | slice) -> Taylor:
        return Taylor(*(array[..., keep] for array in self))

    def or_interval(self, low: Floats, high: Floats, is_kept: Bools) -> Taylor:
        """Return these forms where they are kept, and elsewhere the interval, which is a Taylor form if a poor one."""
        if is_kept.all():
            return self
        return Taylor(
            np.where(is_kept, self.centre, low / 2 + high / 2),
            np.where(is_kept[:, None], self.slope, 0.0),
            np.where(is_kept[:, None, None], self.curvature, 0.0),
            np.where(is_kept, self.rest, high / 2 - low / 2 + ROUND_OFF * magnitude(low, high)),
        )

    def combined(self, weights: Floats) -> Taylor:
        """Return the form of weights·outputs. `weights` has shape (outputs, boxes or 1)."""
        used = np.flatnonzero(weights.any(axis=1))
        weights, (centre, slope, curvature, rest) = weights[used], (array[used] for array in self)
        return Taylor(
            (weights * centre).sum(axis=0),
            (weights[:, None] * slope).sum(axis=0),
            (weights[:, None, None] * curvature).sum(axis=0),
            np.where(weights == 0, 0.0, np.abs(weights) * rest).sum(axis=0),
        )

    def least(self) -> Floats:
        """Return a lower bound on each box. The cross terms are bounded by 2·|δ(k)·δ(l)| ≤ δ(k)² + δ(l)²."""
        diagonal = np.einsum("...kkc->...kc", self.curvature)
        bend = diagonal + np.abs(diagonal) - np.abs(self.curvature).sum(axis=-2)
        steep = np.abs(self.slope)
        dip = np.where(steep < 2 * bend, -(steep**2) / (4 * bend), bend - steep).sum(axis=-2)
        return np.fmax(self.centre + dip - self.rest, -np.inf)

    def least_of_one(self) -> Floats:
        """Return a closer lower bound, for the forms of a single output."""
        return np.fmax(self.least(), self._least_by_squares()) if len(self.slope) > 1 else self.least()

    def _least_by_squares(self) -> Floats:
        """Return a lower bound of one output on each box, by completing the squares. It is exact for a convex valley.

        Any σ·(δ(k)² − 1) with σ ≥ 0 may be added first, as in the S-procedure. Each σ is the least that brings the
        square's root into the box, given where the sweep before put the later δ.
        """
        count, best = len(self.slope), np.full(len(self.centre), -np.inf)
        clock.spend(SWEEPS * count * (4e-5 + 3e-9 * len(best) * (8 + count**2)))
        place, size = (
            np.zeros(self.slope.shape),
            np.abs(self.slope).sum(axis=0) + np.abs(self.curvature).sum(axis=(0, 1)),
        )
        for _ in range(SWEEPS):
            half, matrix, pivots = self.slope / 2, self.curvature.copy(), np.empty(place.shape)
            least = self.centre - self.rest - ROUND_OFF * (size + np.abs(self.centre))
            for k in range(count):
                row = matrix[k, k + 1 :]
                pull, spread = half[k] + (row * place[k + 1 :]).sum(axis=0), np.abs(row).sum(axis=0)
                pivots[k] = pivot = np.maximum(np.maximum(matrix[k, k], np.abs(pull)), 1e-3 * spread + 1e-150)
                rounding = ROUND_OFF * ((np.abs(half[k]) + spread) ** 2 / pivot + pivot + np.abs(matrix[k, k]))
                least = least - (pivot - matrix[k, k]) - half[k] ** 2 / pivot - rounding
                half[k + 1 :] -= row * (half[k] / pivot)
                matrix[k + 1 :, k + 1 :] -= row[:, None] * (row / pivot)
            for k in reversed(range(count)):
                place[k] = np.clip(-(half[k] + (matrix[k, k + 1 :] * place[k + 1 :]).sum(axis=0)) / pivots[k], -1, 1)
            best = np.fmax(best, least)
        return best
