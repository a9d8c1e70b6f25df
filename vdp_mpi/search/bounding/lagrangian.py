"""The Lagrangian bound: multipliers, the m(j) that go with them, and the ranges on which those hold.

With linear multipliers, every continuation of a history at point q costs at least Σ over j ≥ q of m(j) + λ(j)·(what is
known of x(j)). That is linear in the node. Quadratic multipliers become a problem whose costs so far are bounds.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import clock
from ...arrays import Bools, Floats
from ...kernels import Block, Kernel
from ..bound import Bound, NodeBound
from .cells import ROUND_OFF, Cells
from .convex import ConvexPart
from .coordinates import Coordinates, Ranges, coordinates_of
from .multipliers import Multipliers
from .ranges import CellTest, round_off_share
from .reduced import reduced_cost_problem


@dataclass(frozen=True, eq=False)
class LagrangianBound(Bound):
    """It also holds for the histories that cost exactly `cutoff`."""

    multipliers: Multipliers
    least: Floats
    """m, for each point."""
    ranges: Ranges
    cutoff: float = np.inf
    value: float = -np.inf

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

    @property
    def kind(self) -> str:
        return "quadratic" if self.is_quadratic else "linear" if self.multipliers.linear.any() else "plain"

    @property
    def is_dear(self) -> bool:
        return self.is_quadratic

    def at_nodes(self, kernel: Kernel) -> NodeBound:
        if self.is_quadratic:
            coordinates = coordinates_of(kernel.discrete)
            problem, at_root = reduced_cost_problem(coordinates, self.multipliers, self.least, self.ranges)
            return NodeBound(kernel.for_another(problem), lambda block: block.so_far + at_root)
        slopes, offsets = self.planes(kernel)

        def lower(block: Block) -> Floats:
            if slopes is None:
                return block.so_far + offsets[block.stage]
            clock.spend(5e-10 * block.nodes.size)
            return block.so_far + np.fmax(slopes[block.stage] @ block.nodes + offsets[block.stage], -np.inf)

        return NodeBound(kernel, lower)

    @np.errstate(all="ignore")
    def planes(self, kernel: Kernel) -> tuple[list[Floats] | None, Floats]:
        """Of linear multipliers: the cost to go is at least slope·node + offset. Returns both, for each stage."""
        discrete, coordinates = kernel.discrete, coordinates_of(kernel.discrete)
        ahead = np.cumsum(self.least[::-1])[:: -coordinates.discrete.grid.per_stage]
        costate, stride = np.zeros(discrete.x0.shape), discrete.grid.last // (coordinates.points - 1)
        costate[:, ::stride] = self.multipliers.linear[:, : coordinates.states].T
        if not costate.any():
            return None, np.fmax(ahead, -np.inf)
        slopes, constants = kernel.layout.linear_forms(costate[None])
        return [slope[0] for slope in slopes], np.fmax(ahead + constants[:, 0], -np.inf)

    def saved(self) -> dict[str, Any]:
        arrays = vars(self.multipliers) | self.ranges._asdict() | {"least": self.least}
        lists = {name: array.tolist() for name, array in arrays.items() if array is not None}
        return lists | {"cutoff": self.cutoff, "value": self.value}

    @staticmethod
    def restored(saved: dict[str, Any]) -> LagrangianBound:
        arrays = {name: np.array(value) for name, value in saved.items()}
        multipliers = Multipliers(arrays["linear"], arrays["centre"], arrays["scale"], arrays.get("quadratic"))
        ranges = Ranges(*(arrays[name] for name in Ranges._fields))
        return LagrangianBound(multipliers, arrays["least"], ranges, saved["cutoff"], saved["value"])


def lagrangian(bounds: Iterable[Bound]) -> list[LagrangianBound]:
    return [bound for bound in bounds if isinstance(bound, LagrangianBound)]


@np.errstate(all="ignore")
def reduced_cost_test(coordinates: Coordinates, bounds: Iterable[LagrangianBound], cutoff: float) -> CellTest:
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
