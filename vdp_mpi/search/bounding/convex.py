"""The convex part of a quadratic bound: the linear costs and Σ q, as a function of v.

With y = A·(1, v) for the parts of each block, its matrix is H = Σ Aᵀ·Q·A. Factored as LᵀL with L *lower* triangular,

    the linear costs + Σ q = value + ½·|L·(v − v*)|² ± error,

and row k of L needs only the first k parts of v. The error is bounded over the ranges of v from the residuals of the
factor and of v*, so neither has to be trusted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ... import clock
from ...arrays import Floats
from ...formula import EPSILON
from .lure import Block, Read
from .multipliers import Multipliers
from .ranges import Ranges
from .resolvent import FLOP, Resolvent, resolvent_of

BLUR = 1e-3  # the projection of an ellipsoid is widened by this share of its size, since it may be flat


def scaled_rows(resolvent: Resolvent, block: Block, multipliers: Multipliers) -> Floats:
    """Return the block's matrices A, of shape (points, parts, the length of (1, v))."""
    rows = np.empty((*multipliers.scale.shape, resolvent.form.size))
    for k, part in enumerate(block.priced):
        rows[:, k] = resolvent.rows(part, block.points)
    rows[..., 0] -= multipliers.centre
    rows *= multipliers.scale[..., None]
    clock.spend(5e-5 + 8e-9 * rows.size)
    return rows


def gram(rows: Floats, multipliers: Multipliers) -> Floats:
    """Return the matrix G for which Σ q = ½·(1, v)ᵀ·G·(1, v). Early points read only the first parts of v."""
    assert multipliers.quadratic is not None
    size = rows.shape[2]
    matrix, pieces = np.zeros((size, size)), 1 + len(rows) // 64
    for own, quadratic in zip(np.array_split(rows, pieces), np.array_split(multipliers.quadratic, pieces)):
        read = np.flatnonzero(own.any(axis=(0, 1)))
        used = slice(read[-1] + 1) if len(read) and 2 * len(read) > read[-1] else read
        own = own[..., used]
        flat = own.reshape(own.shape[0] * own.shape[1], own.shape[2])
        clock.spend(5e-5 + (2 * FLOP * flat.shape[1] + 4e-9) * flat.size + 2e-9 * flat.shape[1] ** 2)
        place = (used, used) if isinstance(used, slice) else np.ix_(used, used)
        matrix[place] += flat.T @ (quadratic @ own).reshape(flat.shape)
    slope = np.tensordot(multipliers.linear, rows, 2)
    matrix[0] += slope
    matrix[:, 0] += slope
    return matrix


def linear_costs(resolvent: Resolvent) -> Floats:
    """Return the sum of the linear costs over all points, as a row of coefficients of (1, v)."""
    form = resolvent.form
    return resolvent.rows(Read(form.linear_cost), np.arange(form.points)).sum(axis=0)


@dataclass(frozen=True, eq=False)
class ConvexPart:
    """The linear costs + Σ q, written as value + ½·|L·(v − v*)|² ± error."""

    ranges: Ranges
    factor: Floats
    """The lower triangular factor L."""
    best: Floats
    """The minimiser, as (1, v*)."""
    value: float
    error: float
    reach: Floats
    """For each element of v, the largest |v − v*| within the ranges."""

    @staticmethod
    def of(ranges: Ranges, multipliers: Sequence[Multipliers]) -> ConvexPart:
        """Factor and minimise the convex part of these multipliers.

        Raises LinAlgError if H is not positive definite.
        """
        from scipy import linalg

        form, resolvent = ranges.form, resolvent_of(ranges.form)
        assert resolvent
        slope, matrix = linear_costs(resolvent), np.zeros((form.size, form.size))
        for block, own in zip(form.blocks, multipliers):
            matrix += gram(scaled_rows(resolvent, block, own), own)
        clock.spend(2 * FLOP * len(matrix) ** 3 + 3e-8 * matrix.size)
        factor = linalg.cholesky(matrix[:0:-1, :0:-1], check_finite=False)[::-1, ::-1].copy()
        half = linalg.solve_triangular(factor, matrix[1:, 0] + slope[1:], lower=True, trans="T", check_finite=False)
        best = np.append(1.0, -linalg.solve_triangular(factor, half, lower=True, check_finite=False))
        reach = np.maximum(form.of_columns(ranges.high) - best, best - form.of_columns(ranges.low)) * (1 + 1e-9)
        largest = reach + np.abs(best)
        # Sums of n products err by at most n·ε times the sum of their magnitudes.
        share = 2 * EPSILON * (form.size + form.points + sum(own.linear.size for own in multipliers))
        of_cost = resolvent.rows(Read(form.linear_cost), np.arange(form.points))
        value, error = slope @ best, share * (np.abs(of_cost) @ largest).sum() + ranges.drift[form.linear_cost].sum()
        for block, own in zip(form.blocks, multipliers):
            assert own.quadratic is not None
            rows, drift = scaled_rows(resolvent, block, own), _drift(ranges, block, own)
            y, size = rows @ best, np.abs(rows) @ largest + drift
            value, slope = value + own.total(y), slope + np.tensordot(own.slopes(y), rows, 2)
            steepest = np.abs(own.linear) + np.einsum("jab,jb->ja", np.abs(own.quadratic), size)
            error += (steepest * (share * size + drift)).sum()
        error += np.abs(slope[1:]) @ reach[1:] + reach[1:] @ np.abs(matrix[1:, 1:] - factor.T @ factor) @ reach[1:] / 2
        error += share * ((np.abs(factor) @ largest[1:]) ** 2).sum()
        return ConvexPart(ranges, factor, best, float(value), float(error), reach[1:])

    def _shadow(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return (root, missed) such that rows·(1, v) − rows·(1, v*) = root·L·(v − v*) ± missed."""
        from scipy import linalg

        flat = rows.reshape(-1, len(self.best))[:, 1:]
        clock.spend(FLOP * flat.size * len(self.best) + 1e-8 * (flat.size + self.factor.size))
        root = linalg.solve_triangular(self.factor, flat.T, lower=True, trans="T", check_finite=False).T
        # This is the backward error of substitution, and the round-off of rows·(1, v*).
        missed = np.abs(root) @ (np.abs(self.factor) @ self.reach) + np.abs(flat) @ np.abs(self.best[1:])
        missed = 4 * len(self.best) * EPSILON * (missed.reshape(rows.shape[:-1]) + np.abs(rows[..., 0]))
        return root.reshape(*rows.shape[:-1], flat.shape[1]), missed

    def within(self, slack: float, read: Read) -> tuple[Floats, Floats]:
        """Return the ends of a quantity at each point, among the histories for which ½·|L·(v − v*)|² ≤ slack."""
        form = self.ranges.form
        resolvent = resolvent_of(form)
        assert resolvent
        rows = resolvent.rows(read, np.arange(form.points))
        root, missed = self._shadow(rows)
        radius = np.sqrt(2 * slack * (root**2).sum(axis=1)) * (1 + 1e-9) + missed + self.ranges.drift[read.quantity]
        return rows @ self.best - radius, rows @ self.best + radius

    def with_ellipsoids(self, block: Block, multipliers: Multipliers, slack: float) -> tuple[Multipliers, Floats]:
        """Return multipliers q′ and constants c such that q − q′ + c ≤ ½·|L·(v − v*)|² at each point.

        q − q′ + c is the projection of that ellipsoid onto y, ½·(y − y*)ᵀ·(A·H⁻¹·Aᵀ)⁻¹·(y − y*), widened a little.
        `slack` only sets the scale of the widening.
        """
        resolvent = resolvent_of(self.ranges.form)
        assert resolvent and multipliers.quadratic is not None
        rows = scaled_rows(resolvent, block, multipliers)
        root, missed = self._shadow(rows)
        missed += 2 * _drift(self.ranges, block, multipliers)
        shape = root @ root.transpose(0, 2, 1)
        blur = BLUR**2 * (np.trace(shape, axis1=1, axis2=2) + 1 / slack)
        inverse = np.linalg.inv(shape + blur[:, None, None] * np.eye(shape.shape[1])) * (1 - 1e-6)
        inverse = (inverse + inverse.transpose(0, 2, 1)) / 2
        y = rows @ self.best
        pull = np.einsum("jab,jb->ja", inverse, y)
        rounding = 1e-12 * np.einsum("ja,jab,jb->j", np.abs(y), np.abs(inverse), np.abs(y))
        constants = (pull * y).sum(axis=1) / 2 - (missed**2).sum(axis=1) / blur / 2 - rounding
        shifted = replace(multipliers, linear=multipliers.linear + pull, quadratic=multipliers.quadratic - inverse)
        return shifted, constants


def _drift(ranges: Ranges, block: Block, multipliers: Multipliers) -> Floats:
    """Return how far round-off can take a history's y from A·(1, v), with shape (points, parts)."""
    drift = np.array([ranges.drift[part.quantity, part.points(block.points)] for part in block.priced])
    drift = drift.reshape(multipliers.scale.shape[::-1]).T + 4 * EPSILON * np.abs(multipliers.centre)
    return np.where(multipliers.scale == 0, 0.0, drift * multipliers.scale)
