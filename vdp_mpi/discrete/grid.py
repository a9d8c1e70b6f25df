"""The evaluation points, numbered from 0 at the start to `last` at T.

Each of the `steps` stages has `substeps` integration steps, and each integration step has the nodes of the scheme: one
for Euler's, and two for the midpoint scheme. A replay may also cut an integration step into pieces, and then each piece
has those nodes.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..formula import decimal_sum, evenly_spaced
from ..problem.schemes import SCHEMES, Node


@dataclass(frozen=True, eq=False)
class Grid:
    start: float
    horizon: float
    steps: int
    substeps: int
    nodes: tuple[Node, ...]
    cuts: Floats = field(default_factory=lambda: np.array([[0.0, 1.0]]))
    """The ends of the pieces of an integration step, from 0 to 1: one row for all steps, or a row for each.

    Only a replay cuts its steps. The kernels take them whole.
    """

    @property
    def is_cut(self) -> bool:
        return self.cuts.shape[1] > 2

    @property
    def is_implicit(self) -> bool:
        return self.nodes[0].implicit

    @property
    def repeats(self) -> bool:
        """Whether all integration steps are alike, so that a function of t - s needs few columns."""
        return len(self.cuts) == 1

    @property
    def per_step(self) -> int:
        """The points in an integration step."""
        return (self.cuts.shape[1] - 1) * len(self.nodes)

    @property
    def per_stage(self) -> int:
        return self.substeps * self.per_step

    @property
    def last(self) -> int:
        """The number of the point at T."""
        return self.steps * self.per_stage

    @property
    def dt(self) -> float:
        return self.horizon / self.steps / self.substeps

    def with_plain_points(self, per_stage: int) -> Grid:
        """Return a grid of the same stages with this many points each, all lasting, for a derived problem."""
        return Grid(self.start, self.horizon, self.steps, per_stage, SCHEMES["euler"])

    def position(self, points: Ints) -> Floats:
        """Return the times of these points, in units of dt from the start. Negative points lie before it."""
        step, place = np.divmod(points, self.per_step)
        piece, node = np.divmod(place, len(self.nodes))
        row = step % len(self.cuts)
        left, right = self.cuts[row, piece], self.cuts[row, piece + 1]
        return step + left + (right - left) * node / len(self.nodes)

    def place_of(self, positions: Floats) -> Floats:
        """Invert `position`. A time between two points gives a fraction. On a cut grid nothing lies before point 0."""
        if self.is_cut:
            return np.interp(positions, self.positions, np.arange(self.last + 1))
        return positions * self.per_step

    @cached_property
    def positions(self) -> Floats:
        return self.position(np.arange(self.last + 1))

    def stands_for(self, points: Ints) -> tuple[Ints, Ints]:
        """Return the first and the last point of the quadrature cell of the integrand at each of these points."""
        node = points % len(self.nodes)
        lengths = np.array([round(each.span * len(self.nodes)) for each in self.nodes])
        return points - node, points - node + lengths[node]

    @cached_property
    def times(self) -> Floats:
        end = decimal_sum(self.start, self.horizon)
        if self.is_cut:
            return np.minimum(self.start + self.positions * self.dt, end)
        return evenly_spaced(self.start, end, self.last + 1)

    @cached_property
    def lasting(self) -> Bools:
        """For each point before T, whether its integrand counts for all later points.

        The first node of a midpoint step does not last: it only predicts the state at the half step.
        """
        return np.tile([node.lasting for node in self.nodes], self.last // len(self.nodes))
