"""The schemes, as patterns of evaluation points. To add one, add a row to SCHEMES."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats


@dataclass(frozen=True)
class Node:
    """One of the evenly spaced points of an integration step. The first is the step's left end, a grid point."""

    span: float
    """The integrand taken here stands for this share of the step, from its left end."""
    lasting: bool
    """Whether it counts for every later point, and the running cost is taken here; if not, only for the next point."""


SCHEMES = {
    "euler": (Node(1.0, True),),  # (3.1) and (3.3)
    "midpoint": (Node(0.5, False), Node(1.0, True)),
}


@dataclass(frozen=True)
class Grid:
    horizon: float
    steps: int
    substeps: int
    nodes: tuple[Node, ...]

    @property
    def per_stage(self) -> int:
        return self.substeps * len(self.nodes)

    @property
    def last(self) -> int:
        """The number of the point at T."""
        return self.steps * self.per_stage

    @property
    def dt(self) -> float:
        return self.horizon / self.steps / self.substeps

    @property
    def gap(self) -> float:
        """The time between two points."""
        return self.dt / len(self.nodes)

    @cached_property
    def times(self) -> Floats:
        return np.arange(self.last + 1) * self.gap

    @cached_property
    def lasting(self) -> Bools:
        """For each point before T."""
        return np.tile([node.lasting for node in self.nodes], self.steps * self.substeps)
