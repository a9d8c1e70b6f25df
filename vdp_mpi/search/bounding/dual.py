"""The dual point of the central path in `newton.py`: a mean and a covariance Σ of v.

On the path they are v* and τ·H⁻¹. Giving them steps of their own makes Newton's method primal-dual, in the direction
of Helmberg, Kojima and Monteiro, which keeps its pace when τ has just fallen.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ... import clock
from ...arrays import Floats
from .resolvent import FLOP

TO_EDGE = 0.9  # a step goes at most this share of the way to a singular Σ
LENGTHS = 0.6 ** np.arange(4)


def cholesky(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor. Raises LinAlgError if the matrix is not positive definite."""
    clock.spend(1e-4 + FLOP * len(matrix) ** 3 / 2 + 4e-9 * matrix.size)
    return linalg.cholesky(matrix, lower=True, check_finite=False)


def _inverse(factor: Floats) -> Floats:
    clock.spend(FLOP * len(factor) ** 3 + 8e-9 * factor.size)
    lower = linalg.lapack.dpotri(factor, lower=1)[0]
    return lower + np.tril(lower, -1).T


class Dual(NamedTuple):
    mean: Floats
    """The mean of (1, v)."""
    root: Floats
    """The lower Cholesky factor of Σ."""

    @staticmethod
    def on_path(best: Floats, factor: Floats, temperature: float) -> Dual:
        """Return the dual point on the central path, given (1, v*) and the lower Cholesky factor of H."""
        return Dual(best, cholesky(temperature * _inverse(factor)))

    def moved(self, best: Floats, factor: Floats, temperature: float, change: Floats) -> Dual:
        """Return the point after Newton's step for H·mean + slope = 0 and Σ·H = τ·I.

        `change` is the coming change in the convex part's matrix. The step is shortened to keep Σ positive definite.
        """
        clock.spend(5 * FLOP * len(change) ** 3 + 2e-8 * change.size)
        covariance, inverse = self.root @ self.root.T, _inverse(factor)
        mean = best - np.append(0.0, inverse @ (change[1:] @ self.mean))
        step = covariance @ change[1:, 1:] @ inverse
        step = temperature * inverse - covariance - (step + step.T) / 2
        for length in LENGTHS:
            with suppress(linalg.LinAlgError):
                cholesky(TO_EDGE * covariance + length * step)
                return Dual(mean, cholesky(covariance + length * step))
        return Dual(mean, cholesky((covariance + temperature * inverse) / 2))  # it has strayed, and goes halfway back
