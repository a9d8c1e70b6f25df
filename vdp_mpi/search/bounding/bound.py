"""A proven bound: prices, the m(j) that go with them, and the ranges on which those hold."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Bools, Floats
from .cells import ROUND_OFF, Cells
from .convex import ConvexPart
from .coordinates import Coordinates, Ranges
from .prices import Prices
from .ranges import Keeper, round_off_share

WORTH_ITS_NODES = 0.8


@dataclass(frozen=True)
class Bound:
    """Every history that costs no more than `ceiling` costs at least `value`."""

    prices: Prices = field(compare=False)
    least: Floats = field(compare=False)
    """m, for each point."""
    ranges: Ranges = field(compare=False)
    ceiling: float
    value: float
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @staticmethod
    @np.errstate(all="ignore")
    def of(coordinates: Coordinates, prices: Prices, least: Floats, ranges: Ranges, ceiling: float) -> Bound:
        if prices.quadratic is None:
            costate = prices.linear[:, : coordinates.states].T
            # Σ q(j) is λ·x0 but for the round-off in ψ and in the states, which each point pays for itself.
            share = 4 * round_off_share(coordinates.discrete, coordinates.points)
            least = least - share * (np.abs(costate) * ranges.size).sum(axis=0)
            convex = (costate * coordinates.discrete.x0).sum()
        else:
            part = ConvexPart.of(coordinates, prices, ranges)
            convex = part.value - part.error
        least = np.where(least < np.inf, least - 10 * ROUND_OFF * np.abs(least), least)
        value = np.inf if least.max() == np.inf else convex + least.sum()
        return Bound(prices, least, ranges, ceiling, float(np.fmax(value, -np.inf)))

    @property
    def is_quadratic(self) -> bool:
        return self.prices.quadratic is not None

    def saved(self) -> dict[str, Any]:
        arrays = vars(self.prices) | self.ranges._asdict() | {"least": self.least}
        lists = {name: array.tolist() for name, array in arrays.items() if array is not None}
        return lists | {"ceiling": self.ceiling, "value": self.value}

    @staticmethod
    def restored(saved: dict[str, Any]) -> Bound:
        arrays = {name: np.array(value) for name, value in saved.items()}
        prices = Prices(arrays["linear"], arrays["centre"], arrays["scale"], arrays.get("quadratic"))
        ranges = Ranges(*(arrays[name] for name in Ranges._fields))
        return Bound(prices, arrays["least"], ranges, saved["ceiling"], saved["value"])


@dataclass
class Bounds:
    """The best of each kind. A weaker one at the root may be the stronger deep in the tree."""

    plain: Bound
    """With no prices, so that it needs only the cost so far."""
    linear: Bound | None = None
    quadratic: Bound | None = None

    @property
    def linear_ones(self) -> tuple[Bound, ...]:
        return (self.plain, self.linear) if self.linear else (self.plain,)

    @property
    def all(self) -> tuple[Bound, ...]:
        return (*self.linear_ones, self.quadratic) if self.quadratic else self.linear_ones

    @property
    def value(self) -> float:
        return max(bound.value for bound in self.all)

    def offer(self, bound: Bound) -> None:
        if bound.value > bound.ceiling:  # the control that set the ceiling refutes it; that is a fault, never a proof
            return
        if bound.is_quadratic:
            if np.isfinite(bound.value):  # or its terms would not be numbers
                self.quadratic = _better(bound, self.quadratic)
        elif bound.prices.linear.any():
            self.linear = _better(bound, self.linear)
        else:
            self.plain = _better(bound, self.plain)

    def for_tree(self, cost: float) -> tuple[Bound, ...]:
        """A quadratic bound makes each node dearer, so it must close a good part of the gap that the others leave."""
        linear = max(bound.value for bound in self.linear_ones)
        if self.quadratic and cost - self.quadratic.value < WORTH_ITS_NODES * (cost - linear):
            return (self.quadratic,)
        return self.linear_ones


def _better(new: Bound, old: Bound | None) -> Bound:
    return old if old and old.value > new.value else new


@np.errstate(all="ignore")
def keeper(coordinates: Coordinates, bounds: Sequence[Bound], ceiling: float) -> Keeper:
    """J = value + Σ (Φ − q − m) + ½·|L·(v − v*)|², and no term is negative.

    So a cell is out once its own term, with its share of the last, exceeds ceiling − value.
    """
    tests = []
    for bound in bounds:
        prices, room = bound.prices, ceiling - bound.value + 10 * ROUND_OFF * np.abs(bound.least).sum()
        if not 0 < room < np.inf:
            continue
        limits = bound.least + room
        if bound.is_quadratic:
            prices, constants = ConvexPart.of(coordinates, prices, bound.ranges).with_ellipsoids(prices, room)
            limits -= constants
        tests.append((prices, limits))

    def may_win(q: int, cells: Cells) -> Bools:
        keep = np.ones(len(cells.possible), bool)
        for prices, limits in tests:
            keep &= ~(prices.lowest(cells, np.array([q])) > limits[q])
        return keep

    return may_win
