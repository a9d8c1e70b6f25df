"""Multipliers: for each block and point, a quadratic q in the block's parts z. For any such,

    J = [the linear costs + Σ q] + Σ [the blocks' costs − q].

The first bracket is a quadratic in v, and is minimised over all of space. The second is minimised block by block over
the ranges, and along the cheapest path through the rules. This is Lagrangian relaxation, and with quadratic q it is the
dual of a semidefinite relaxation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from .cells import Cells, least_sum
from .lure import Block
from .taylor import ROUND_OFF, Taylor


@dataclass(frozen=True, eq=False)
class Multipliers:
    """One block's multipliers: at each point, q = linear·y + ½·yᵀ·quadratic·y, where y = (z − centre)·scale.

    Each array has shape (points, the parts that can have multipliers), and `quadratic` has the last axis twice.
    """

    linear: Floats
    centre: Floats
    scale: Floats
    quadratic: Floats | None = None

    @staticmethod
    def plain(linear: Floats) -> Multipliers:
        """Return the linear multipliers q = linear·z."""
        return Multipliers(linear, np.zeros(linear.shape), np.ones(linear.shape))

    @staticmethod
    def none(block: Block) -> Multipliers:
        return Multipliers.plain(np.zeros((len(block.points), len(block.priced))))

    @staticmethod
    def zero(block: Block) -> Multipliers:
        """Return the quadratic q that is 0 and reads no part."""
        zero = np.zeros((len(block.points), len(block.priced)))
        return Multipliers(zero, zero, zero, zero[..., None] * zero[:, None])

    @staticmethod
    def restored(saved: dict[str, list[Any]]) -> Multipliers:
        arrays = {name: np.array(each) for name, each in saved.items()}
        if "quadratic" in arrays:  # lists forget the shape of an empty array
            arrays["quadratic"] = arrays["quadratic"].reshape(*arrays["linear"].shape, arrays["linear"].shape[1])
        return Multipliers(**arrays)

    @staticmethod
    def of_square(block: Block) -> Multipliers:
        """Return the q that equals the cost of a convex square, which leaves nothing of the block to minimise."""
        assert block.square is not None
        zero = np.zeros((len(block.points), 1))
        return Multipliers(zero, zero, zero + 1, 2 * block.square[:, None, None])

    def only(self, places: Ints | slice) -> Multipliers:
        quadratic = None if self.quadratic is None else self.quadratic[places]
        return Multipliers(self.linear[places], self.centre[places], self.scale[places], quadratic)

    def plus(self, other: Multipliers, share: float) -> Multipliers:
        """Return q + share·(the other q). Both are quadratic, in the same y."""
        assert self.quadratic is not None and other.quadratic is not None
        return replace(
            self, linear=self.linear + share * other.linear, quadratic=self.quadratic + share * other.quadratic
        )

    def scaled(self, z: Floats) -> Floats:
        """Return y for samples z of shape (points, parts, samples)."""
        return (z - self.centre[..., None]) * self.scale[..., None]

    def at(self, z: Floats) -> Floats:
        """Return q for samples z of shape (points, parts, samples)."""
        clock.spend(2e-5 + 6e-9 * z.size)
        y, slopes = self.scaled(z), self.linear[..., None]
        if self.quadratic is not None:
            slopes = slopes + self.quadratic @ y / 2
        return (slopes * y).sum(axis=1)

    def slopes(self, y: Floats) -> Floats:
        """Return the gradient of q at y, which has shape (points, parts)."""
        return self.linear if self.quadratic is None else self.linear + np.einsum("jab,jb->ja", self.quadratic, y)

    def recentred(self, centre: Floats, scale: Floats) -> Multipliers:
        """Return the same q, up to a constant, written with another centre and scale."""
        assert self.quadratic is not None
        ratio = np.where(scale > 0, self.scale / scale, 0.0)
        linear = self.slopes((centre - self.centre) * self.scale) * ratio
        return Multipliers(linear, centre, scale, self.quadratic * ratio[:, None] * ratio[..., None])

    def total(self, y: Floats) -> float:
        """Return the sum of q over the points at y, which has shape (points, parts)."""
        return float(((self.linear + self.slopes(y)) * y).sum() / 2)

    def causes(self, cells: Cells, places: Ints) -> Floats:
        """Estimate how much each side of each cell takes from `lowest`, as free numbers × cells."""
        assert cells.taylor and cells.causes is not None
        own = self.only(places)
        weights = np.abs(own.slopes((cells.taylor.centre[1:].T - own.centre) * own.scale)) * own.scale
        return cells.causes[0] + np.einsum("ca,akc->kc", weights, cells.causes[1:])

    def lowest(self, cells: Cells, places: Ints) -> Floats:
        """Return a lower bound of cost − q on each cell.

        `places` indexes the points: one for all cells, or one each.
        """
        if self.quadratic is None or not self.linear.size:
            return cells.lowest(np.vstack([np.ones(len(places)), -self.linear[places].T]))
        own = [
            np.moveaxis(array, 0, -1)[..., places] for array in (self.linear, self.centre, self.scale, self.quadratic)
        ]
        least = np.full(len(cells.possible), -np.inf)
        if cells.taylor:
            parts, free = cells.taylor.slope.shape[:2]
            clock.spend(2e-4 + 6e-10 * len(least) * parts * (8 + parts + free) ** 2)
            least = cells.least_where_admissible(_composed(cells.taylor, *own))
        if len(poor := np.flatnonzero(~(least > cells.low[0] - 1e30))):
            own = [each[..., poor % len(places)] for each in own]
            least[poor] = np.fmax(least[poor], _by_intervals(cells.only(poor), *own))
        return least


def _composed(taylor: Taylor, linear: Floats, centre: Floats, scale: Floats, quadratic: Floats) -> Taylor:
    """Return the Taylor form of cost − q, from those of the cost and the parts.

    Here y = middle + slope·δ + a remainder δᵀ·curvature·δ ± rest, whose magnitude is at most `bent`.
    """
    cost = Taylor(*(array[0] for array in taylor))
    z, slope, curvature, rest = (array[1:] for array in taylor)
    middle, rest = (z - centre) * scale, (rest + ROUND_OFF * np.abs(centre)) * scale
    slope, curvature = slope * scale[:, None], curvature * scale[:, None, None]
    bent = np.abs(curvature).sum(axis=(1, 2)) + rest
    pull = np.einsum("abc,bc->ac", quadratic, middle)
    turned = np.einsum("abc,bkc->akc", quadratic, slope)
    gradient = linear + pull
    size = np.abs(middle) + np.abs(slope).sum(axis=1) + bent
    of_bent, of_size = np.einsum("abc,sbc->sac", np.abs(quadratic), np.array([bent, size]))
    doubt = np.abs(gradient) * rest + (np.abs(turned).sum(axis=1) + of_bent / 2) * bent
    return Taylor(
        cost.centre - ((linear + pull / 2) * middle).sum(axis=0),
        cost.slope - np.einsum("ac,akc->kc", gradient, slope),
        cost.curvature - np.einsum("ac,akmc->kmc", gradient, curvature) - np.einsum("akc,amc->kmc", slope, turned) / 2,
        cost.rest + (doubt + ROUND_OFF * size * (np.abs(linear) + of_size)).sum(axis=0),
    )


def _by_intervals(cells: Cells, linear: Floats, centre: Floats, scale: Floats, quadratic: Floats) -> Floats:
    """Return a lower bound of cost − q by plain intervals, for cells with no useful Taylor form, as at a pole."""
    parts = slice(1, 1 + len(linear))
    low, high = ((end[parts] - centre) * scale for end in (cells.low, cells.high))
    middle, radius = low / 2 + high / 2, high / 2 - low / 2 + ROUND_OFF * np.abs(centre) * scale
    size, pull = np.abs(middle) + radius, np.einsum("abc,bc->ac", quadratic, middle)
    of_radius, of_size = np.einsum("abc,sbc->sac", np.abs(quadratic), np.array([radius, size]))
    most = (linear + pull / 2) * middle + (np.abs(linear + pull) + of_radius / 2) * radius
    most += 2 * ROUND_OFF * size * (np.abs(linear) + of_size)
    return least_sum(np.vstack([cells.low[:1], -most]), 0)
