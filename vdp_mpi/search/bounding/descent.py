"""Many small local minimisations at once, by projected Newton steps on finite differences. They only propose samples.

A *walker* is one iterate. An array of their places has shape (free numbers, points, walkers), and an array of trial
places has a further last axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Floats
from .ranges import cut

ROUNDS = 2
DIFFERENCE = 1e-4  # the step of the finite differences, as a share of `Box.widths`
LENGTHS = np.array([0.0, 1.0, 0.4, 0.1, 0.02])  # the shares of Newton's step that are tried
RANDOM_STEPS = np.array([0.3, 1, 1, 3, 10])  # in widths of the stencil; they slide along a constraint, or over a kink

Objective = Callable[[Floats, bool], Floats]
"""A function of trial places. If its second argument is true, it returns inf where a condition is broken."""


class Box(NamedTuple):
    """The range of the free numbers at each point. Each array broadcasts to (free numbers, points, 1)."""

    low: Floats
    high: Floats
    scales: Floats

    def at(self, shares: Floats) -> Floats:
        return cut(self.low, self.high, shares, self.scales)

    def clip(self, trials: Floats) -> Floats:
        return np.clip(trials, self.low[..., None], self.high[..., None])

    def widths(self, places: Floats) -> Floats:
        """Return the distance over which a formula is likely to change near these places, along each axis."""
        widths = np.minimum(self.high - self.low, self.scales + np.abs(places))
        return np.where((self.low > 0) & (self.high > 100 * self.low), np.minimum(widths, 10 * places), widths)


@np.errstate(all="ignore")
def descend(
    objective: Objective, box: Box, places: Floats, temperature: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return places with a lower objective, and a stencil of samples around each.

    The stencil lies on both sides of each principal axis, where the objective is higher by about the temperature τ.
    """
    for _ in range(ROUNDS):
        clock.spend(6e-4 + places.size * (2e-7 + 3e-7 * len(places)))
        step, axes = _model(objective, box, places, temperature)
        random = axes @ (rng.normal(size=(len(places), len(RANDOM_STEPS))) * RANDOM_STEPS)
        trials = box.clip(places[..., None] + np.concatenate([step[..., None] * LENGTHS, random], axis=-1))
        places = np.take_along_axis(trials, objective(trials, True).argmin(axis=-1)[None, ..., None], -1)[..., 0]
    return places, box.clip(places[..., None] + np.concatenate([axes, -axes], axis=-1))


def _model(objective: Objective, box: Box, places: Floats, temperature: float) -> tuple[Floats, Floats]:
    """Return Newton's step, and the Hessian's principal axes scaled for the stencil.

    Negative curvature counts as positive.
    """
    count, widths = len(places), box.widths(places)
    unit, (first, second) = np.eye(count), np.triu_indices(count, 1)
    offsets = np.hstack([np.zeros((count, 1)), unit, -unit, unit[:, first] + unit[:, second]])
    centres = np.clip(places, box.low + DIFFERENCE * widths, box.high - DIFFERENCE * widths)
    values = objective(centres[..., None] + DIFFERENCE * widths[..., None] * offsets[:, None, None], False)
    values = (values[..., 1:] - values[..., :1]) / temperature
    up, down, across = np.split(np.where(np.isfinite(values), values, 0.0), [count, 2 * count], axis=-1)
    hessian = (up + down)[..., None] * unit
    hessian[..., first, second] = hessian[..., second, first] = across - up[..., first] - up[..., second]
    hessian /= DIFFERENCE**2
    shift = np.moveaxis(np.where(widths > 0, (places - centres) / widths, 0.0), 0, -1)
    gradient = (up - down) / (2 * DIFFERENCE) + (hessian @ shift[..., None])[..., 0]
    at_low, at_high = (np.moveaxis(places == end, 0, -1) for end in (box.low, box.high))
    is_free = ~((at_low & (gradient > 0)) | (at_high & (gradient < 0)))
    hessian *= (is_free[..., None] & is_free[..., None, :]) | (unit > 0)
    hessian += np.where(is_free, 0.0, 2 * gradient**2)[..., None] * unit
    curvatures, axes = np.linalg.eigh(np.clip(hessian, -1e100, 1e100))
    slopes = ((gradient * is_free)[..., None, :] @ axes)[..., 0, :]
    step = -(axes @ (slopes / (np.maximum(np.abs(curvatures), np.abs(slopes)) + 1e-9))[..., None])[..., 0]
    axes = axes * np.sqrt(2 / (np.abs(curvatures) + 8))[..., None, :]
    return np.moveaxis(step, -1, 0) * widths, np.moveaxis(axes, -2, 0) * widths[..., None]
