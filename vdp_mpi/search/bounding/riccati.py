"""Minimises the convex part on the state-space system, by Riccati's recursion. No bound rests on it.

Going back from T, the least cost from a segment on is a quadratic in (1, ξ). Eliminating the segment's part of v from
it is one block of the Cholesky factorisation of H.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ... import clock
from ...arrays import Floats
from .resolvent import FLOP
from .state_space import Segment


def cholesky(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor, from the lower triangle. Raises LinAlgError if it is not positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed or not np.isfinite(factor[-1, -1]):
        raise np.linalg.LinAlgError("The matrix is not positive definite")
    return factor


def divided(factor: Floats, right: Floats, transposed: bool = False) -> Floats:
    """Return L⁻¹·right, or L⁻ᵀ·right, for a lower triangular L."""
    return lapack.dtrtrs(factor, right, lower=1, trans=transposed)[0] if right.size else right


class Whitened(NamedTuple):
    """A segment of the Gaussian with covariance H⁻¹. Its ξ and its fresh noise together have the covariance I."""

    output: Floats
    """From those to the segment's y, less its mean."""
    onward: Floats
    """From those to the next segment's ξ."""
    known: int
    """The length of ξ."""


class Riccati:
    def __init__(self, segments: Sequence[Segment], matrices: Sequence[Floats]) -> None:
        """The convex part is the sum of ½·wᵀ·matrix·w. Raises LinAlgError if H is not positive definite."""
        self.segments, to_go = segments, np.zeros((1, 1))
        self._factors: list[tuple[Floats, Floats]] = []
        """For each segment, L and X such that its share of the convex part is ½·|X·(1, ξ) + Lᵀ·v|²."""
        for segment, matrix in zip(reversed(segments), reversed(matrices)):
            clock.spend(3e-5 + 4 * FLOP * len(matrix) ** 3)
            known, matrix = segment.known, matrix + segment.onward.T @ to_go @ segment.onward
            factor = cholesky(matrix[known:, known:])
            coupling = divided(factor, matrix[known:, :known])
            to_go = matrix[:known, :known] - coupling.T @ coupling
            to_go = (to_go + to_go.T) / 2
            self._factors.append((factor, coupling))
        self._factors.reverse()
        self.least = float(to_go[0, 0]) / 2
        self.log_root = float(np.log(np.concatenate([factor.diagonal() for factor, _ in self._factors])).sum())
        """Half of log det H."""

    def minimiser(self) -> list[Floats]:
        """Return each segment's w at v*."""
        clock.spend(1.5e-5 * len(self.segments))
        found, state = [], np.ones(1)
        for segment, (factor, coupling) in zip(self.segments, self._factors):
            found.append(np.append(state, -divided(factor, coupling @ state, True)))
            state = segment.onward @ found[-1]
        return found

    def whitened(self) -> list[Whitened]:
        found, root = [], np.zeros((0, 0))
        for segment, (factor, coupling) in zip(self.segments, self._factors):
            (known, kept), fresh = root.shape, len(factor)
            clock.spend(1e-4 + FLOP * (known + fresh) ** 2 * (3 * len(segment.output) + 8 * (known + fresh)))
            w = np.zeros((known + fresh, kept + fresh))
            w[:known, :kept] = root
            w[known:] = divided(factor, np.hstack([-coupling[:, 1:] @ root, np.eye(fresh)]), True)
            onward, triangle = np.linalg.qr((segment.onward[1:, 1:] @ w).T)
            found.append(Whitened(segment.output[:, 1:] @ w, onward.T, kept))
            root = triangle.T
        return found
