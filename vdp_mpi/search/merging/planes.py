"""What a diagram says of the cost to go, without its moves. It judges the nodes of the tree and of a beam."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ...kernels import Kernel, NodeBlock
from ..bound import Bound, NodeBound
from .markov import BLUR, Reader
from .records import Records
from .slabs import Layers, recursion


class Planes(NamedTuple):
    """Those of one stage."""

    reader: Reader
    boxes: Records
    costate: Floats
    """λ, which the reduced costs leave out."""
    is_compiled: bool

    @staticmethod
    def of(layers: Layers, stage: int) -> "Planes":
        problem, boxes = layers.problem, layers.boxes("reached", stage)
        return Planes(problem.markov.readers[stage], boxes, problem.outer.slopes[stage], layers.is_compiled)

    def cost_to_go(self, block: NodeBlock) -> Floats:
        """Return a lower bound for each node; inf for one through which no history can beat the cutoff."""
        return self._at(*self.reader(block))

    def _at(self, modes: Ints, x: Floats) -> Floats:
        clock.spend(1e-4 + 2e-8 * x.size)
        blur = BLUR * (np.abs(x.T) + np.abs(self.reader.known))
        reduced: Floats = recursion(len(x), self.is_compiled).judge(self.boxes, modes, x.T, blur)
        return np.fmax(reduced + self.costate @ x - blur @ np.abs(self.costate), -np.inf)

    def score(self, block: NodeBlock) -> Floats:
        """Return the bound of each node, for a beam. Of nodes with the same future, only the cheapest gets one."""
        modes, x = self.reader(block)
        clock.spend(2e-4 + 1e-7 * x.size)
        score, future = block.so_far + self._at(modes, x), np.vstack([x.astype(np.float32), modes])
        order = np.lexsort((score, *future))
        score[order[1:][(np.diff(future[:, order]) == 0).all(axis=0)]] = np.inf
        return score


@dataclass(frozen=True, eq=False)
class DiagramBound(Bound):
    value: float
    cutoff: float = np.inf
    stages: tuple[Planes, ...] = ()

    @staticmethod
    def of(layers: Layers, value: float, cutoff: float) -> "DiagramBound":
        """The layers must have had their forward pass."""
        return DiagramBound(value, cutoff, tuple(Planes.of(layers, stage) for stage in range(layers.problem.steps + 1)))

    @property
    def is_dear(self) -> bool:
        return True

    def at_nodes(self, kernel: Kernel) -> NodeBound:
        return NodeBound(kernel, lambda block: block.so_far + self.stages[block.stage].cost_to_go(block))
