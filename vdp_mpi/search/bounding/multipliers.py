"""Multipliers: a quadratic q(j) for each point, in y = (z − centre)·scale. For any such,

    J = Σ q(j) + Σ [Φ(j) − q(j)] ≥ (the least Σ q(j) over all v) + Σ m(j),     m(j) ≤ Φ(j) − q(j) on the ranges.

With no second-order terms, q(j) = λ(j)·x − ψ(j)·g for a co-state λ, and Φ − q is the Hamiltonian (1.4) less λ·x.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from .cells import ROUND_OFF, Cells, least_of_quadratic
from .coordinates import Coordinates


@dataclass(frozen=True, eq=False)
class Multipliers:
    """q = linear·y + ½·yᵀ·quadratic·y. Each array is points × z, and `quadratic` has z twice."""

    linear: Floats
    centre: Floats
    scale: Floats
    """0 for a part of z that has no multiplier."""
    quadratic: Floats | None = None

    @staticmethod
    def of_costate(coordinates: Coordinates, costate: Floats) -> Multipliers:
        """`costate` is states × points, and 0 for a state that cannot be dualised."""
        linear = np.zeros((coordinates.points, len(coordinates.z)))
        linear[:, : coordinates.states] = costate.T
        for k, term in enumerate(coordinates.discrete.terms, coordinates.states):
            if costate[term.state].any():
                linear[:, k] = -costate[term.state] @ coordinates.matrices[term.weights]
        return Multipliers(linear, np.zeros(linear.shape), np.ones(linear.shape))

    @staticmethod
    def none(coordinates: Coordinates) -> Multipliers:
        return Multipliers.of_costate(coordinates, np.zeros(coordinates.discrete.x0.shape))

    def rescaled(self, centre: Floats, scale: Floats) -> Multipliers:
        """The same q, but for a constant, with second-order terms even if they are 0."""
        ratio = np.divide(self.scale, scale, np.zeros(scale.shape), where=scale > 0)
        quadratic = np.zeros((*scale.shape, scale.shape[1])) if self.quadratic is None else self.quadratic
        linear = self.linear + np.einsum("jab,jb->ja", quadratic, (centre - self.centre) * self.scale)
        return Multipliers(linear * ratio, centre, scale, quadratic * ratio[:, None] * ratio[:, :, None])

    def scaled(self, z: Floats, points: Ints | slice = slice(None)) -> Floats:
        """y, from points × z × samples."""
        scale = self.scale[points, :, None]
        return np.where(scale == 0, 0.0, (z - self.centre[points, :, None]) * scale)

    def at(self, z: Floats, points: Ints | slice = slice(None)) -> Floats:
        """q, from points × z × samples."""
        clock.spend(3e-5 + 1e-8 * z.size)
        y = self.scaled(z, points)
        slopes = self.linear[points, :, None]
        if self.quadratic is not None:
            slopes = slopes + self.quadratic[points] @ y / 2
        return np.where(slopes == 0, 0.0, slopes * y).sum(axis=1)

    def lowest(self, cells: Cells, points: Ints) -> Floats:
        """A lower bound of Φ − q on each cell, round-off included."""
        if self.quadratic is None:
            return cells.lowest(np.vstack([np.ones(len(points)), -self.linear[points].T]))
        assert cells.taylor
        used = np.flatnonzero(self.scale.any(axis=0))
        linear, centre, scale = (array[:, used].T[:, points] for array in (self.linear, self.centre, self.scale))
        quadratic = self.quadratic[:, used][:, :, used].transpose(1, 2, 0)[:, :, points]
        clock.spend(
            2.5e-4 + 3e-9 * len(cells.possible) * len(used) * (8 + len(used) + cells.taylor.slope.shape[1]) ** 2 / 4
        )
        cost, cost_slope, cost_curvature, cost_rest = (array[0] for array in cells.taylor)
        z, slope, curvature, rest = (array[1 + used] for array in cells.taylor)
        # y = middle + slope·δ + bent, where bent = δᵀ·curvature·δ ± rest
        middle = (z - centre) * scale
        slope = slope * scale[:, None]
        curvature = curvature * scale[:, None, None]
        rest = rest * scale
        bent = np.abs(curvature).sum(axis=(1, 2)) + rest
        pull = np.einsum("abc,bc->ac", quadratic, middle)
        turned = np.einsum("abc,bkc->akc", quadratic, slope)
        gradient = linear + pull
        least = cost - ((linear + pull / 2) * middle).sum(axis=0)
        least += least_of_quadratic(
            cost_slope - np.einsum("ac,akc->kc", gradient, slope),
            cost_curvature
            - np.einsum("ac,akmc->kmc", gradient, curvature)
            - np.einsum("akc,amc->kmc", slope, turned) / 2,
        )
        least -= cost_rest + (np.abs(gradient) * rest + np.abs(turned).sum(axis=1) * bent).sum(axis=0)
        size = np.abs(middle) + np.abs(slope).sum(axis=1) + bent
        of_bent, of_size = np.einsum("abc,sbc->sac", np.abs(quadratic), np.array([bent, size]))
        least -= (bent * of_bent / 2 + ROUND_OFF * size * (np.abs(linear) + of_size)).sum(axis=0)
        return np.fmax(least, -np.inf)
