"""Bounds at the nodes of the tree.

With linear multipliers, every continuation of a history at point q costs at least Σ over j ≥ q of m(j) + λ(j)·(what is
known of x(j)). That is linear in the node. Quadratic multipliers become a problem whose costs so far are bounds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...arrays import Floats, Ints
from ...kernels import Block, Kernel
from ..bounding.coordinates import coordinates_of
from ..bounding.lagrangian import LagrangianBound
from .reduced import reduced_cost_problem


@dataclass(frozen=True)
class Pruning:
    kernel: Kernel
    """The one whose nodes these bounds apply to. If it is not the worker's own, its costs are not J."""
    slopes: list[Floats]
    """For each stage, bounds × the rows of a node; there are none for a bound that needs only the cost so far."""
    offsets: Floats
    """Stages × bounds."""
    plain: Floats
    """For each stage, what to add to the cost so far."""

    def lower(self, block: Block) -> Floats:
        """For each node. It is inf or NaN for a history that is not admissible."""
        ahead = self.plain[block.stage]
        if self.offsets.shape[1]:
            planes = self.slopes[block.stage] @ block.nodes + self.offsets[block.stage][:, None]
            ahead = np.fmax(ahead, planes.max(axis=0))
        return block.so_far + ahead

    def below(self, block: Block, cutoff: float) -> Ints:
        """The nodes that may still cost less than the cutoff."""
        return np.flatnonzero(self.lower(block) < cutoff)


@lru_cache(maxsize=1)
@np.errstate(all="ignore")
def pruning_by(bounds: tuple[LagrangianBound, ...], kernel: Kernel) -> Pruning:
    """`bounds` is one quadratic bound, or any number of linear ones."""
    if not bounds[0].is_quadratic:
        return linear_pruning(bounds, kernel)
    stages = kernel.discrete.steps + 1
    problem, at_root = reduced_cost_problem(coordinates_of(kernel.discrete), bounds[0])
    return Pruning(kernel.for_another(problem), [], np.zeros((stages, 0)), np.full(stages, at_root))


def linear_pruning(bounds: tuple[LagrangianBound, ...], kernel: Kernel) -> Pruning:
    discrete, coordinates = kernel.discrete, coordinates_of(kernel.discrete)
    stages = discrete.steps + 1
    plain = np.full(stages, -np.inf)
    costates, offsets = np.zeros((0, *discrete.x0.shape)), np.zeros((stages, 0))
    for bound in bounds:
        ahead = np.cumsum(bound.least[::-1])[:: -coordinates.discrete.grid.per_stage]
        costate = np.zeros(discrete.x0.shape)
        costate[:, :: discrete.grid.last // (coordinates.points - 1)] = bound.multipliers.linear[
            :, : coordinates.states
        ].T
        if costate.any():
            costates, offsets = np.append(costates, [costate], axis=0), np.column_stack([offsets, ahead])
        else:
            plain = np.fmax(plain, ahead)
    slopes, constants = kernel.layout.linear_forms(costates)
    return Pruning(kernel, slopes, offsets + constants, plain)
