"""The smoothed bound whose maximum, for each temperature τ, is the central path of `newton.py`:

    the least of the convex part + (τ/2)·log det H + the soft minimum of Σ (cost − q), less a slight ridge.

It is worked out on samples and on the state-space system, so it is only an estimate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ... import clock
from ...arrays import Floats
from ...discrete import Trajectory
from .gaussians import Gaussians, suits_gaussians
from .lure import Block
from .multipliers import Multipliers
from .newton_system import NewtonSystem
from .paths import Automaton, soft_minimum
from .ranges import Ranges
from .riccati import Riccati
from .samples import Nodes, Samples
from .state_space import with_slope

FLATTEST = 1e-3  # the first multipliers take the samples to have at least this variance of y in every direction


@dataclass(frozen=True)
class Point:
    """The objective's terms at some multipliers. Its lists of blocks are in the order of `Objective.samples`."""

    multipliers: list[Multipliers]
    matrices: list[Floats]
    """The convex part is the sum over the segments of ½·wᵀ·matrix·w."""
    convex: Riccati
    nodes: list[Nodes]

    @cached_property
    def best(self) -> list[Floats]:
        """Each segment's w at v*."""
        return self.convex.minimiser()

    def moved(
        self, changes: list[Multipliers], matrices: list[Floats], length: float
    ) -> tuple[list[Multipliers], list[Floats]]:
        """Return the multipliers and their matrices after a step along these changes of both."""
        multipliers = [own.plus(change, length) for own, change in zip(self.multipliers, changes)]
        return multipliers, [own + length * change for own, change in zip(self.matrices, matrices)]


class Objective:
    temperature = 1.0
    ridge = 0.0
    """Multipliers on an identity, such as g = x + u, would grow without end but for this."""

    def __init__(self, ranges: Ranges, path: Trajectory | None, count: int, with_products: bool, seed: int) -> None:
        """There will be about `count` samples of a block at a point."""
        self.form, rng = ranges.form, np.random.default_rng(seed)
        self.automaton = self.form.automaton
        self.samples: dict[int, Samples | Gaussians] = {}
        """Those of each block that is tuned, by its number. The blocks that tell levels apart come first."""
        self.squares: dict[int, Multipliers] = {}
        for number, block in sorted(enumerate(self.form.blocks), key=lambda each: each[1].groups == 1):
            if block.square is not None:
                self.squares[number] = _of_square(block, ranges)
            elif with_products and path and suits_gaussians(ranges, block, path):
                self.samples[number] = Gaussians(ranges, block, path)
            elif not any(each.uses("pair") for each in block.enclosure.outputs):
                self.samples[number] = Samples(ranges, block, count, path, rng)
        self.scales = [_standardised(own, ranges) for own in self.samples.values()]
        blocks = [self.form.blocks[number] for number in (*self.samples, *self.squares)]
        self.system = NewtonSystem(self.form, blocks, [*self.scales, *self.squares.values()], with_products)
        self.space = self.system.space
        exact = self.space.matrices([*map(_without_terms, self.scales), *self.squares.values()])
        self.exact = [with_slope(own, segment.slope) for own, segment in zip(exact, self.space.segments)]
        """The matrices of the linear costs and the convex squares."""

    def first_multipliers(self, size: float) -> list[Multipliers]:
        """Return quadratic ones that are `size` times the inverse of the covariance of each block's samples."""
        found = []
        for own, samples in zip(self.scales, self.samples.values()):
            is_good, is_used = np.isfinite(samples.cost)[:, None], own.scale > 0
            y = own.scaled(samples.z) * is_good
            covariance = y @ y.transpose(0, 2, 1) / is_good.sum(axis=2, keepdims=True)
            inverse = np.linalg.inv(covariance + FLATTEST * np.eye(y.shape[1]))
            inverse = (inverse + inverse.transpose(0, 2, 1)) / 2  # the proof takes it to be symmetric
            found.append(replace(own, quadratic=size * inverse * is_used[:, None] * is_used[..., None]))
        return found

    def matrices(self, multipliers: Sequence[Multipliers]) -> list[Floats]:
        """Return each segment's matrix for the sum of these q alone."""
        return self.space.matrices([*multipliers, *map(_without_terms, self.squares.values())])

    def at(self, multipliers: list[Multipliers], matrices: list[Floats] | None = None) -> Point:
        """Raises LinAlgError if the multipliers are outside the barrier."""
        matrices = matrices or [own + exact for own, exact in zip(self.matrices(multipliers), self.exact)]
        return Point(multipliers, matrices, Riccati(self.space.segments, matrices), self._nodes(multipliers))

    def check_barrier(self, multipliers: list[Multipliers], matrices: list[Floats]) -> None:
        """Raise LinAlgError if `at` would, but with less work."""
        Riccati(self.space.segments, matrices)
        for samples, own in zip(self.samples.values(), multipliers):
            if isinstance(samples, Gaussians):
                samples.nodes(own, self.temperature)

    def refreshed(self, point: Point) -> Point:
        """Return the point after the samples or τ have changed."""
        return replace(point, nodes=self._nodes(point.multipliers))

    def _nodes(self, multipliers: Sequence[Multipliers]) -> list[Nodes]:
        return [samples.nodes(own, self.temperature) for samples, own in zip(self.samples.values(), multipliers)]

    def minima(self, point: Point, temperature: float) -> list[Floats]:
        """Return the soft minima of every block of the form, each as points × groups."""
        minima = [np.zeros((len(block.points), block.groups)) for block in self.form.blocks]
        for number, own in zip(self.samples, point.nodes):
            clock.spend(4e-5 + 8e-9 * own.rest.size * (temperature > 0))
            minima[number] = soft_minimum(own.rest, temperature) if temperature else own.least
        return minima

    def _least(self, point: Point, automaton: Automaton, temperature: float) -> float:
        costs = self.form.stage_costs(self.minima(point, temperature))
        return point.convex.least + float(automaton.to_go(costs[:-1], temperature)[0, 0] + costs[-1].min())

    def estimate(self, point: Point) -> float:
        """Return the bound, if the samples held every minimum."""
        return self._least(point, self.form.automaton, 0.0)

    def value(self, point: Point) -> float:
        size = sum(np.square(own.quadratic).sum() for own in point.multipliers if own.quadratic is not None)
        barrier = self.temperature * (point.convex.log_root + sum(own.barrier for own in point.nodes))
        return float(self._least(point, self.automaton, self.temperature) + barrier - self.ridge * size / 4)


def _without_terms(multipliers: Multipliers) -> Multipliers:
    """Return q = 0, with the same centre and scale."""
    zero = np.zeros(multipliers.scale.shape)
    return replace(multipliers, linear=zero, quadratic=zero[..., None] * zero[:, None])


def _of_square(block: Block, ranges: Ranges) -> Multipliers:
    """Return the q of a convex square, in a y whose unit is the width of its range."""
    own, (low, high) = Multipliers.of_square(block), ranges.of_free(block, block.points)
    width = np.median(high - low)
    return own.recentred(own.centre, own.scale / (width if 1e-100 < width < 1e100 else 1.0))


def _standardised(samples: Samples | Gaussians, ranges: Ranges) -> Multipliers:
    """No multipliers yet, but the centre and the scale that give y a mean of 0 and a spread of 1 over the samples."""
    good = np.isfinite(samples.cost)[:, None]
    centre, spread = np.mean(samples.z, axis=2, where=good), np.std(samples.z, axis=2, where=good)
    usual, largest = np.median(spread, axis=0), np.abs(samples.z).max(axis=(0, 2), initial=0.0)
    usual = np.where(usual > 1e-6 * largest, usual, 1e-2 * largest)
    if isinstance(samples, Samples):  # an equality leaves no spread, but the quantity has one at other points
        widths = np.median((ranges.high - ranges.low)[[part.quantity for part in samples.block.priced]], axis=1)
        usual = np.maximum(usual, np.where(widths < np.inf, 1e-2 * widths, 0.0))
    scale = 1 / np.maximum(spread, 0.05 * np.where(usual > 1e-150, usual, 1.0))
    if isinstance(samples, Gaussians):  # one scale serves all their points
        scale[:] = np.median(scale, axis=0)
    has_lag = np.array([part.lag > 0 for part in samples.block.priced], bool)
    scale[np.ix_(samples.block.points == 0, has_lag)] = 0.0  # a kernel has nothing on record at point 0
    return Multipliers(np.zeros(scale.shape), centre, scale)
