"""The evaluation points: the nodes of the scheme, in each integration step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..formula import evenly_spaced
from ..problem.schemes import Node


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

    def position(self, points: Ints) -> Floats:
        """The times of these points, in units of dt. They may lie before 0."""
        return points / len(self.nodes)

    @cached_property
    def times(self) -> Floats:
        return evenly_spaced(0.0, self.horizon, self.last + 1)

    @cached_property
    def lasting(self) -> Bools:
        """For each point before T."""
        return np.tile([node.lasting for node in self.nodes], self.steps * self.substeps)
