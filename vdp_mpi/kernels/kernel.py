"""The protocol between the algorithms and a back end."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..discrete import Discrete
from ..discrete.layout import Layout
from ..errors import Stopped

NEWTON_WEIGHT = 20  # a few rounds, whose divisions each wait for the last


class Kernel(ABC):
    """Nodes are arrays of rows × histories, as `Layout` describes. A cost of inf marks an inadmissible history.

    No result depends on which other histories share a call.
    """

    SECONDS_PER_OPERATION: ClassVar[float]

    def __init__(self, layout: Layout, plan: Any, stop: Ints) -> None:
        self.layout = layout
        self.discrete = layout.discrete
        self.rules = layout.discrete.rules
        self.stop = stop
        """One int32. Once it is set, a running call soon raises Stopped."""
        self.met_non_finite = False
        # Once it has freed an array this large, glibc reuses the memory of our blocks instead of faulting it in anew.
        np.empty(30 * 2**20, np.uint8)

    @staticmethod
    def prepare(layout: Layout) -> Any:
        """Work that one rank does for all. The constructor gets it as `plan`. RunError if the back end cannot serve."""
        return None

    def for_another(self, discrete: Discrete) -> "Kernel":
        """The same back end, for a problem that a search derives from this one."""
        layout = Layout(discrete, unrolls=False)
        return type(self)(layout, self.prepare(layout), self.stop)

    @classmethod
    def seconds_per_node(cls, discrete: Discrete) -> float:
        """A rough guess for a sweep, to size work with."""
        plain = len(fm.nodes(discrete.formulas))
        operations = (plain + NEWTON_WEIGHT * (len(fm.all_nodes(discrete.formulas)) - plain)) * discrete.grid.per_stage
        return operations * cls.SECONDS_PER_OPERATION * (1 if discrete.rules.free else 3)

    @abstractmethod
    def advance(self, stage: int, nodes: Floats, so_far: Floats, parents: Ints, levels: Ints) -> tuple[Floats, Floats]:
        """Continue each of `parents` by its column of `levels` (stages × children): the nodes, and so_far + Σ Φ."""

    @abstractmethod
    def to_go(self, stage: int, nodes: Floats, modes: Ints, chosen: Ints) -> tuple[Floats, Ints]:
        """V(stage, ·) and the best next level, by (2.25) over the whole subtree, for the `chosen` histories.

        It is quickest when equal modes of the rules stand together in `chosen`. Where V is inf the level is arbitrary.
        """

    def check_stop(self) -> None:
        if self.stop[0]:
            raise Stopped("stopped")
