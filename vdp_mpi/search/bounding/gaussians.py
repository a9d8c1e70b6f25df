"""Blocks whose soft minimum has a closed form. Like samples, this only serves to tune multipliers.

For each choice let the parts be affine in the arguments x and the cost be quadratic, as where a control multiplies a
state. Then cost − q is a quadratic in x with some curvature K, and its soft minimum over all of space is

    its least value + (τ/2)·log det K.

This is the barrier of the S-procedure, so the multipliers that it leads to hold however wide the ranges are. The Gibbs
weights are a Gaussian, whose moments Gauss and Hermite's nodes give exactly. Until K is positive definite, a *prior*
is added to it, which is taken away as fast as the multipliers allow.
"""

from itertools import product

import numpy as np

from ... import clock
from ...arrays import Floats
from ...discrete import Trajectory
from .lure import Block
from .multipliers import Multipliers
from .ranges import Ranges
from .samples import Nodes, along, values_at

HERMITE = np.array([0.0, -(3**0.5), 3**0.5]), np.array([4, 1, 1]) / 6
WEIGHT = 0.5  # of the barrier that each choice has, however unlikely it is
MOST_ARGUMENTS = 4
WIDE = 30.0  # ranges that are this many times the incumbent's say too little to be worth sampling


def suits_gaussians(ranges: Ranges, block: Block, path: Trajectory) -> bool:
    enclosure, form = block.enclosure, ranges.form
    if not 0 < len(block.free) <= MOST_ARGUMENTS or any(each.kind != "state" for each in block.free):
        return False
    has_limits = np.isfinite(form.limits[:, [each.number for each in block.free]][..., block.points]).any()
    if has_limits or enclosure.conditions or not (enclosure.can_be_sharp and enclosure.derivatives.is_bilinear):
        return False
    low, high = ranges.of_free(block, block.points)
    return bool(((high - low).mean(axis=1) > WIDE * np.ptp(_arguments(ranges, block, path), axis=1)).all())


def _arguments(ranges: Ranges, block: Block, path: Trajectory) -> Floats:
    values = along(ranges.form, path)
    return np.array([values[each.number, np.maximum(block.points - each.lag, 0)] for each in block.free])


class Gaussians:
    """Its arrays begin with points × choices. Arguments are measured from the incumbent's, in units of their size."""

    def __init__(self, ranges: Ranges, block: Block, path: Trajectory) -> None:
        self.block, count = block, len(block.free)
        centre = _arguments(ranges, block, path)
        sizes = np.ptp(centre, axis=1) / 2
        sizes = np.where(sizes > 1e-9 * np.abs(centre).max(axis=1), sizes, np.abs(centre).max(axis=1) + 1.0)
        self._nodes = np.array(list(product(HERMITE[0], repeat=count))).T
        self._weights = np.prod(list(product(HERMITE[1], repeat=count)), axis=1)
        shape = len(block.points), block.enclosure.choices.shape[1], len(self._weights)
        choices = np.broadcast_to(np.arange(shape[1]).repeat(shape[2]), (shape[0], shape[1] * shape[2]))
        free = centre[..., None] + np.tile(sizes[:, None] * self._nodes, shape[1])[:, None]
        self.cost, self.z = values_at(block, block.points, choices, free)
        cost, z = self.cost.reshape(shape), self.z.reshape(shape[0], -1, *shape[1:]).transpose(0, 2, 1, 3)
        weighted = self._weights * self._nodes
        self._parts, self._slopes = z[..., 0], z @ weighted.T
        self._cost, self._gradient = cost[..., 0], cost @ weighted.T
        self._curvature = (cost[..., None, :] * weighted) @ self._nodes.T
        self._curvature -= (cost @ self._weights)[..., None, None] * np.eye(count)
        self._prior: Floats | None = None

    @property
    def concavity(self) -> float:
        """Of the cost, at a usual point. A path must start about this warm."""
        return float(np.maximum(-np.linalg.eigvalsh(self._curvature)[..., 0], 0).max(axis=1).mean())

    @property
    def has_prior(self) -> bool:
        return self._prior is None or bool(self._prior.any())

    def _quadratic(self, multipliers: Multipliers) -> tuple[Floats, Floats, Floats]:
        """Return the value, the gradient and the curvature of cost − q."""
        assert multipliers.quadratic is not None
        linear, scale = multipliers.linear[:, None], multipliers.scale[:, None]
        y, slopes = (self._parts - multipliers.centre[:, None]) * scale, self._slopes * scale[..., None]
        pull, across = y @ multipliers.quadratic, slopes.swapaxes(2, 3)
        value = self._cost - ((linear + pull / 2) * y).sum(axis=2)
        gradient = self._gradient - (across @ (linear + pull)[..., None])[..., 0]
        return value, gradient, self._curvature - across @ multipliers.quadratic[:, None] @ slopes

    def nodes(self, multipliers: Multipliers, temperature: float) -> Nodes:
        """LinAlgError if some K is not positive definite."""
        clock.spend(3e-4 + 2e-6 * self._cost.size + 1e-8 * self.z.size)
        value, gradient, curvature = self._quadratic(multipliers)
        unit = np.eye(len(self._nodes))
        if self._prior is None:
            self._prior = np.maximum(-2 * np.linalg.eigvalsh(curvature)[..., 0], 0) + 1e-3 * temperature
        factor = np.linalg.cholesky(curvature + self._prior[..., None, None] * unit)
        inverse = np.linalg.inv(factor)
        half = inverse @ gradient[..., None]
        least = value - (half**2).sum(axis=(2, 3)) / 2
        x = inverse.swapaxes(2, 3) @ (np.sqrt(temperature) * self._nodes - half)
        z = (self._parts[..., None] + self._slopes @ x).transpose(0, 2, 1, 3)
        log_root = np.log(np.diagonal(factor, axis1=2, axis2=3)).sum(axis=2)
        soft = least + temperature * log_root
        rest = (soft[..., None] - temperature * np.log(self._weights)).reshape(len(z), self.block.groups, -1)
        pull = WEIGHT * np.tile(self._weights - np.eye(1, len(self._weights))[0], least.shape[1])
        least = least.reshape(*rest.shape[:2], -1).min(axis=2)
        return Nodes(z.reshape(self.z.shape), rest, least, WEIGHT * float(log_root.sum()), pull)

    def lower_prior(self, multipliers: Multipliers, share: float) -> None:
        """By this share of the way to a singular K."""
        assert self._prior is not None
        margin = np.linalg.eigvalsh(self._quadratic(multipliers)[2])[..., 0] + self._prior
        self._prior = np.maximum(self._prior - share * margin, 0)
