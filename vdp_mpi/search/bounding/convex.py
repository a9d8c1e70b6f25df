"""The convex part of a quadratic bound: Σ q(j) as a function of v.

With y(j) = A(j)·v + b(j), its matrix is H = Σ A(j)ᵀ·Q(j)·A(j). Factored as LᵀL with L *lower* triangular,

    Σ q(j) = value + ½·|L·(v − v*)|² ± error,

and row k of L needs only the first k entries of v. The error is bounded over the ranges of v from the residuals of the
computed L and v*, so nothing rests on their being accurate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ... import clock
from ...arrays import Floats
from ...formula import EPSILON
from .coordinates import Coordinates, Ranges
from .multipliers import Multipliers
from .ranges import round_off_share

FLOP = 4e-11  # its work, in dense linear algebra
BLUR = 1e-3  # of y: it keeps the ellipsoid of a point from being flat


class AffineMap:
    """A and b, for multipliers with this centre and scale. Each entry of v is scaled as it is in y."""

    def __init__(self, coordinates: Coordinates, centre: Floats, scale: Floats) -> None:
        discrete, states = coordinates.discrete, coordinates.states
        self.points, self.parts = slots(coordinates)
        """For each entry of v, the point and the part of z that it is."""
        entries = np.arange(len(self.points))
        number = np.full(centre.shape, -1)
        number[self.points, self.parts] = entries
        # z = matrix·v + offset, before it is scaled
        matrix, offset = np.zeros((*centre.shape, len(entries))), centre.copy()
        matrix[self.points, self.parts, entries] = 1 / scale[self.points, self.parts]
        offset[:, :states] = discrete.x0.T
        for k, term in enumerate(discrete.terms, states):
            if coordinates.dualised[0, k]:
                weights = coordinates.matrices[term.weights][:, :-1]
                matrix[:, term.state, number[:-1, k]] = weights / scale[:-1, k]
                offset[:, term.state] += weights @ centre[:-1, k]
        for k, symbol in enumerate(coordinates.further, states + coordinates.terms):
            source, part = np.maximum(np.arange(len(centre)) - symbol.lag, 0), symbol.number
            if symbol.kind == "control":
                source = coordinates.stage_of(source) * discrete.grid.per_stage
                part = coordinates.part_of_control(symbol.number)
            matrix[:, k], offset[:, k] = matrix[source, part], offset[source, part]
        self.a = matrix * scale[..., None]
        self.b = (offset - centre) * scale
        self.flat = self.a.reshape(-1, len(entries))

    def gram(self, blocks: Floats) -> Floats:
        """Σ A(j)ᵀ·block(j)·A(j)."""
        clock.spend(2 * FLOP * self.flat.size * self.flat.shape[1] + 2e-9 * self.flat.size)
        return self.flat.T @ (blocks @ self.a).reshape(self.flat.shape)

    def slope(self, multipliers: Multipliers, y: Floats) -> Floats:
        """The gradient of Σ q(j) in v, where the points have these y."""
        assert multipliers.quadratic is not None
        return self.flat.T @ (multipliers.linear + np.einsum("jab,jb->ja", multipliers.quadratic, y)).ravel()


def slots(coordinates: Coordinates) -> tuple[Floats, Floats]:
    """The point and the part of z of each entry of v."""
    is_entry = np.zeros(coordinates.dualised.shape, bool)
    terms = slice(coordinates.states, coordinates.states + coordinates.terms)
    is_entry[:-1, terms] = coordinates.dualised[:-1, terms]
    for number in coordinates.shared:
        is_entry[: -1 : coordinates.discrete.grid.per_stage, coordinates.part_of_control(number)] = True
    points, parts = np.nonzero(is_entry)
    return points, parts


def total(multipliers: Multipliers, y: Floats) -> float:
    assert multipliers.quadratic is not None
    return float((multipliers.linear * y).sum() + np.einsum("ja,jab,jb->", y, multipliers.quadratic, y) / 2)


@dataclass(frozen=True, eq=False)
class ConvexPart:
    affine: AffineMap
    factor: Floats
    """L."""
    best: Floats
    """v*."""
    value: float
    error: float
    reach: Floats
    """The largest |v − v*| in the ranges."""
    drift: Floats
    """How far round-off can take a history's y from A·v + b."""

    @staticmethod
    def of(coordinates: Coordinates, multipliers: Multipliers, ranges: Ranges) -> ConvexPart:
        """LinAlgError if H is not positive definite."""
        assert multipliers.quadratic is not None
        affine = AffineMap(coordinates, multipliers.centre, multipliers.scale)
        matrix = affine.gram(multipliers.quadratic)
        clock.spend(4 * FLOP * len(matrix) ** 3 + 2e-8 * affine.flat.size)
        factor = np.linalg.cholesky(matrix[::-1, ::-1]).T[::-1, ::-1].copy()
        best = -np.linalg.solve(matrix, affine.slope(multipliers, affine.b))
        y = affine.a @ best + affine.b
        ends = np.array(coordinates.range_of_z(ranges)).transpose(1, 2, 0)
        y_ends = multipliers.scaled(ends)
        reach = np.abs(y_ends[affine.points, affine.parts] - best[:, None]).max(axis=1) * (1 + 1e-9)
        drift = _drift(coordinates, multipliers, ranges, np.abs(ends).max(axis=2))
        # Sums of n products err by at most n·ε times the sum of their magnitudes.
        share = 2 * (affine.flat.shape[0] + len(best)) * EPSILON
        size = np.abs(affine.a) @ (reach + np.abs(best)) + np.abs(affine.b) + drift
        steepest = np.abs(multipliers.linear) + np.einsum("jab,jb->ja", np.abs(multipliers.quadratic), size)
        error = np.abs(affine.slope(multipliers, y)) @ reach + reach @ np.abs(matrix - factor.T @ factor) @ reach / 2
        error += (steepest * (share * size + drift)).sum() + share * (
            (np.abs(factor) @ (reach + np.abs(best))) ** 2
        ).sum()
        return ConvexPart(affine, factor, best, total(multipliers, y), error, reach, drift)

    def with_ellipsoids(self, multipliers: Multipliers, slack: float) -> tuple[Multipliers, Floats]:
        """Multipliers q′ and constants c such that q − q′ + c ≤ ½·|L·(v − v*)|² at each point; `slack` sets a scale.

        q − q′ + c is the shadow of that ellipsoid on y(j): ½·(y − y*)ᵀ·(A·H⁻¹·Aᵀ)⁻¹·(y − y*), a little blurred.
        """
        assert multipliers.quadratic is not None
        affine = self.affine
        clock.spend(6 * FLOP * affine.flat.size * len(self.best))
        root = affine.flat @ np.linalg.inv(self.factor)  # y − y* = root·L·(v − v*) + missed
        missed = np.abs(affine.flat - root @ self.factor) + len(self.best) * EPSILON * (
            np.abs(root) @ np.abs(self.factor)
        )
        missed = (missed @ self.reach).reshape(affine.b.shape) + 2 * self.drift
        root = root.reshape(affine.a.shape)
        shape = root @ root.transpose(0, 2, 1)
        blur = BLUR**2 * (np.trace(shape, axis1=1, axis2=2) + 1 / slack)
        inverse = np.linalg.inv(shape + blur[:, None, None] * np.eye(shape.shape[1])) * (1 - 1e-6)
        inverse = (inverse + inverse.transpose(0, 2, 1)) / 2
        y = affine.a @ self.best + affine.b
        pull = np.einsum("jab,jb->ja", inverse, y)
        rounding = 1e-12 * np.einsum("ja,jab,jb->j", np.abs(y), np.abs(inverse), np.abs(y))
        constants = (pull * y).sum(axis=1) / 2 - (missed**2).sum(axis=1) / blur / 2 - rounding
        return replace(
            multipliers, linear=multipliers.linear + pull, quadratic=multipliers.quadratic - inverse
        ), constants


def _drift(coordinates: Coordinates, multipliers: Multipliers, ranges: Ranges, largest: Floats) -> Floats:
    points = np.arange(coordinates.points)
    size = largest + np.abs(multipliers.centre)
    size[:, : coordinates.states] += ranges.size.T
    for k, symbol in enumerate(coordinates.further, coordinates.states + coordinates.terms):
        if symbol.kind == "state":
            size[:, k] += ranges.size[symbol.number, np.maximum(points - symbol.lag, 0)]
    return np.where(
        multipliers.scale == 0,
        0.0,
        2 * round_off_share(coordinates.discrete, points)[:, None] * size * multipliers.scale,
    )
