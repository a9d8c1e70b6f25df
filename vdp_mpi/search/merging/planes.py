"""What a diagram says of the cost to go, without its arcs: a plane over each box. It judges the nodes of the tree."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ...kernels import Block, Kernel
from ..bound import Bound, NodeBound, RootBound
from .diagram import Diagram
from .lattice import Lattice
from .markov import Reader

BLUR = 1e-12  # of a state's size: the kernels round in their own way, so a node this near a wall may lie beyond it


class _Planes(NamedTuple):
    reader: Reader
    lattice: Lattice
    keys: Ints
    offset: Floats
    slope: Floats

    def cost_to_go(self, block: Block) -> Floats:
        modes, x = self.reader(block)
        clock.spend(1.5e-4 + (5e-8 + 3e-8 * len(x)) * len(block))
        blur = BLUR * (np.abs(x) + np.abs(self.lattice.origin))
        keys = self.lattice.keys(modes, x - blur)
        boxes = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        slope = self.slope[:, boxes]
        value = np.fmax(self.offset[boxes] + (slope * x - np.abs(slope) * blur).sum(axis=0), -np.inf)
        value = np.where(self.keys[boxes] == keys, value, np.inf)
        return np.where(keys == self.lattice.keys(modes, x + blur), value, -np.inf)


@dataclass(frozen=True, eq=False)
class DiagramBound(Bound):
    value: float
    cutoff: float = np.inf
    stages: tuple[_Planes, ...] = ()

    @property
    def is_dear(self) -> bool:
        return True

    def at_nodes(self, kernel: Kernel) -> NodeBound:
        return NodeBound(kernel, lambda block: block.so_far + self.stages[block.stage].cost_to_go(block))


def bound_of(diagram: Diagram, most_planes: int) -> Bound:
    if not 0 < sum(len(layer.keys) for layer in diagram.layers) <= most_planes:
        return RootBound(diagram.value, diagram.cutoff)
    stages = (
        _Planes(reader, layer.lattice, layer.keys, layer.offset, layer.slope)
        for reader, layer in zip(diagram.markov.readers, diagram.layers)
    )
    return DiagramBound(diagram.value, diagram.cutoff, tuple(stages))
