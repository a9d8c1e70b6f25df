"""A proven bound: multipliers, the m(j) that go with them, and the ranges on which those hold."""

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
from .multipliers import Multipliers
from .ranges import CellTest, round_off_share

WORTH_ITS_NODES = 0.8


@dataclass(frozen=True)
class LagrangianBound:
    """Every history that costs no more than `cutoff` costs at least `value`."""

    multipliers: Multipliers = field(compare=False)
    least: Floats = field(compare=False)
    """m, for each point."""
    ranges: Ranges = field(compare=False)
    cutoff: float
    value: float
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @staticmethod
    @np.errstate(all="ignore")
    def of(
        coordinates: Coordinates, multipliers: Multipliers, least: Floats, ranges: Ranges, cutoff: float
    ) -> LagrangianBound:
        if multipliers.quadratic is None:
            costate = multipliers.linear[:, : coordinates.states].T
            # Σ q(j) is λ·x0 but for the round-off in ψ and in the states, which each point pays for itself.
            share = 4 * round_off_share(coordinates.discrete, coordinates.points)
            least = least - share * (np.abs(costate) * ranges.size).sum(axis=0)
            convex = (costate * coordinates.discrete.x0).sum()
        else:
            part = ConvexPart.of(coordinates, multipliers, ranges)
            convex = part.value - part.error
        least = np.where(least < np.inf, least - 10 * ROUND_OFF * np.abs(least), least)
        value = np.inf if least.max() == np.inf else convex + least.sum()
        return LagrangianBound(multipliers, least, ranges, cutoff, float(np.fmax(value, -np.inf)))

    @property
    def is_quadratic(self) -> bool:
        return self.multipliers.quadratic is not None

    def saved(self) -> dict[str, Any]:
        arrays = vars(self.multipliers) | self.ranges._asdict() | {"least": self.least}
        lists = {name: array.tolist() for name, array in arrays.items() if array is not None}
        return lists | {"ceiling": self.cutoff, "value": self.value}

    @staticmethod
    def restored(saved: dict[str, Any]) -> LagrangianBound:
        arrays = {name: np.array(value) for name, value in saved.items()}
        multipliers = Multipliers(arrays["linear"], arrays["centre"], arrays["scale"], arrays.get("quadratic"))
        ranges = Ranges(*(arrays[name] for name in Ranges._fields))
        return LagrangianBound(multipliers, arrays["least"], ranges, saved["ceiling"], saved["value"])


@dataclass
class Bounds:
    """The best of each kind. A weaker one at the root may be the stronger deep in the tree."""

    plain: LagrangianBound
    """With no multipliers, so that it needs only the cost so far."""
    linear: LagrangianBound | None = None
    quadratic: LagrangianBound | None = None

    @property
    def linear_ones(self) -> tuple[LagrangianBound, ...]:
        return (self.plain, self.linear) if self.linear else (self.plain,)

    @property
    def all(self) -> tuple[LagrangianBound, ...]:
        return (*self.linear_ones, self.quadratic) if self.quadratic else self.linear_ones

    @property
    def value(self) -> float:
        return max(bound.value for bound in self.all)

    def offer(self, bound: LagrangianBound) -> None:
        if bound.value > bound.cutoff:  # the control that set the cutoff refutes it; that is a fault, never a proof
            return
        if bound.is_quadratic:
            if np.isfinite(bound.value):  # or its terms would not be numbers
                self.quadratic = _better(bound, self.quadratic)
        elif bound.multipliers.linear.any():
            self.linear = _better(bound, self.linear)
        else:
            self.plain = _better(bound, self.plain)

    def for_tree(self, cost: float) -> tuple[LagrangianBound, ...]:
        """A quadratic bound makes each node dearer, so it must close a good part of the gap that the others leave."""
        linear = max(bound.value for bound in self.linear_ones)
        if self.quadratic and cost - self.quadratic.value < WORTH_ITS_NODES * (cost - linear):
            return (self.quadratic,)
        return self.linear_ones


def _better(new: LagrangianBound, old: LagrangianBound | None) -> LagrangianBound:
    return old if old and old.value > new.value else new


@np.errstate(all="ignore")
def reduced_cost_test(coordinates: Coordinates, bounds: Sequence[LagrangianBound], cutoff: float) -> CellTest:
    """J = value + Σ (Φ − q − m) + ½·|L·(v − v*)|², and no term is negative.

    So a cell is out once its own term, with its share of the last, exceeds cutoff − value.
    """
    tests = []
    for bound in bounds:
        multipliers, slack = bound.multipliers, cutoff - bound.value + 10 * ROUND_OFF * np.abs(bound.least).sum()
        if not 0 < slack < np.inf:
            continue
        limits = bound.least + slack
        if bound.is_quadratic:
            multipliers, constants = ConvexPart.of(coordinates, multipliers, bound.ranges).with_ellipsoids(
                multipliers, slack
            )
            limits -= constants
        tests.append((multipliers, limits))

    def may_win(q: int, cells: Cells) -> Bools:
        keep = np.ones(len(cells.possible), bool)
        for multipliers, limits in tests:
            keep &= ~(multipliers.lowest(cells, np.array([q])) > limits[q])
        return keep

    return may_win
