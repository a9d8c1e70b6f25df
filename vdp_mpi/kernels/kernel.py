"""The protocol between the algorithms and a back end."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..discrete import Discrete
from ..discrete.layout import Layout
from ..errors import Stopped

NEWTON_WEIGHT = 20  # an operation of an implicit step counts this much: it is iterated, and its divisions are slow


class Kernel(ABC):
    """The inner loops for one problem: `advance` simulates histories, and `to_go` minimises over their continuations.

    Nodes are arrays of shape (rows, histories), as `Layout` describes. A cost of inf marks an inadmissible history. No
    result depends on which other histories share a call.
    """

    SECONDS_PER_OPERATION: ClassVar[float]

    def __init__(self, layout: Layout, plan: Any, stop: Ints) -> None:
        self.layout = layout
        self.discrete = layout.discrete
        self.rules = layout.discrete.rules
        self.stop = stop
        """One int32. Once it is set, a running call soon raises Stopped."""
        self.met_non_finite = False
        """Whether some history was left out because a state or a cost of it was not finite."""
        # Once it has freed an array this large, glibc reuses the memory of our blocks instead of faulting it in anew.
        np.empty(30 * 2**20, np.uint8)

    @staticmethod
    def prepare(layout: Layout) -> Any:
        """Do the part of building a kernel that one rank can do for all, and return it as the constructor's `plan`.

        Raises RunError if this back end cannot run the problem.
        """
        return None

    def for_another(self, discrete: Discrete) -> "Kernel":
        """Return a kernel of the same back end, for a problem that a search derives from this one."""
        layout = Layout(discrete, unrolls=False)
        return type(self)(layout, self.prepare(layout), self.stop)

    @classmethod
    def seconds_per_node(cls, discrete: Discrete) -> float:
        """Return a rough estimate of a sweep's time for each node, from a count of operations."""
        plain = len(fm.nodes(discrete.formulas))
        operations = (plain + NEWTON_WEIGHT * (len(fm.all_nodes(discrete.formulas)) - plain)) * discrete.grid.per_stage
        return operations * cls.SECONDS_PER_OPERATION * (1 if discrete.rules.free else 3)

    @abstractmethod
    def advance(self, stage: int, nodes: Floats, so_far: Floats, parents: Ints, levels: Ints) -> tuple[Floats, Floats]:
        """Continue the nodes numbered in `parents`, each by its column of `levels`, which has shape (stages, children).

        Returns the children's nodes, and their costs so far: the parent's entry of `so_far` plus Σ Φ.
        """

    @abstractmethod
    def to_go(self, stage: int, nodes: Floats, modes: Ints, chosen: Ints) -> tuple[Floats, Ints]:
        """Return V(stage, ·) and the best next level for the `chosen` histories, by (2.25) over their whole subtrees.

        It is quickest when equal modes of the rules stand together in `chosen`. Where V is inf the level is arbitrary.
        """

    def check_stop(self) -> None:
        if self.stop[0]:
            raise Stopped("stopped")
