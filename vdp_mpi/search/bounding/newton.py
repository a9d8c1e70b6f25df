"""Tuning quadratic multipliers. The bound is concave in them, and we follow the central path of

    the least of the convex part + (τ/2)·log det H + the soft minimum of Σ (cost − q), at temperature τ

by damped Newton steps as τ falls. Its gradient is a difference of moments of each block's y: those of a Gaussian v with
mean v* and covariance τ·H⁻¹, less those of the samples under their Gibbs weights. All of this is heuristic.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ... import clock
from ...arrays import Floats
from ...discrete import Trajectory
from ..jobs import checkpoint
from .convex import gram, linear_costs, scaled_rows
from .dual import Dual, cholesky
from .gaussians import Gaussians, suits_gaussians
from .lure import Block, Read
from .minima import Minima
from .multipliers import Multipliers
from .newton_system import Family, NewtonSystem
from .paths import soft_minimum
from .ranges import Ranges
from .resolvent import resolvent_of
from .samples import Nodes, Samples

COOLING = 3  # τ falls by this, and only on the path: leaving it early stalls for good
END = 0.1  # the path ends when τ for each block and point comes to this share of the gap that is left
NEAR = 2.0  # on the path, the foreseen gain is under this many τ for each block and point, times the step's length
SAMPLING_TOLERANCE = 0.3  # the samples are good enough once an exchange lowers the estimate by under this many
FIRST = 0.05  # the quadratic terms start at this many τ, since they grow more easily than they shrink
MOST_STEPS = 20  # at one τ
TO_EDGE = 0.85  # a step goes at most this share of the way to a singular H, near which Newton's method crawls
SHORT = 0.05  # after a step as short as this the dual mean is no longer trusted
WARMTH = 20  # a path with closed forms starts where τ is this many times the costs' concavity
DEPTH = 30  # and any path where the least cost of a block is at most this many τ below its usual cost
RIDGE = 1e-7  # multipliers on an identity, such as g = x + u, would grow without end


@dataclass(frozen=True)
class _Point:
    """The objective at some multipliers. Each list has an item for each family."""

    multipliers: list[Multipliers]
    matrix: Floats
    """The convex part is ½·(1, v)ᵀ·matrix·(1, v)."""
    factor: Floats
    best: Floats
    """(1, v*)."""
    nodes: list[Nodes]
    convex: float


class Waypoint(NamedTuple):
    """A point on a central path."""

    temperature: float
    multipliers: list[Multipliers]


class Tuner:
    def __init__(self, ranges: Ranges, path: Trajectory | None, samples: int, unknowns: int, seed: int) -> None:
        """There will be about this many samples of a block at a point, and this many second-order unknowns in all.

        With none of those, the quadratic terms only keep H definite, and fade with τ. That tunes linear multipliers.
        """
        self.form, rng, resolvent = ranges.form, np.random.default_rng(seed), resolvent_of(ranges.form)
        assert resolvent
        self.ranges, self._resolvent = ranges, resolvent
        self._exact = np.zeros((self.form.size, self.form.size))
        self._exact[0] = linear_costs(resolvent)
        self._linear_spread = np.abs(self._exact[0]) @ self.form.of_columns(ranges.high - ranges.low) / 2
        self._exact[:, 0] += self._exact[0]
        self.samples: dict[int, Samples | Gaussians] = {}
        self._start: list[Multipliers] = []
        rows = []
        for number, block in enumerate(self.form.blocks):
            if block.square is not None:
                self._exact += gram(scaled_rows(resolvent, block, own := Multipliers.of_square(block)), own)
            elif not any(each.uses("pair") for each in block.enclosure.outputs):
                if unknowns and path and suits_gaussians(ranges, block, path):
                    self.samples[number] = Gaussians(ranges, block, path)
                else:
                    self.samples[number] = Samples(ranges, block, samples, path, rng)
                self._start.append(_standardised(self.samples[number], ranges))
                rows.append(scaled_rows(resolvent, block, self._start[-1]))
        self.system = NewtonSystem(
            self.form, [Family(self.form.blocks[k], own, unknowns > 0) for k, own in zip(self.samples, rows)], unknowns
        )
        self.count = sum(len(own.linear) for own in self._start if own.linear.size) or 1
        self.temperature, self.steps, self._length = 1.0, 0, 1.0
        self.waypoints: list[Waypoint] = []

    def start(self, gap: float, earlier: Waypoint | None = None) -> None:
        """`gap` is the size of what there is to gain, or inf. A point of an earlier path saves the way to there."""
        if not gap < np.inf:
            gap = sum(np.std(own.cost, axis=1, where=np.isfinite(own.cost)).sum() for own in self.samples.values())
            gap = float(gap + self._linear_spread) or 1.0
        concavities = [WARMTH * own.concavity for own in self.samples.values() if isinstance(own, Gaussians)]
        depths = [own.depth / DEPTH for own in self.samples.values() if isinstance(own, Samples)]
        self.temperature = max([gap / self.count, *concavities, *depths])
        self._smallest_gain = 1e-7 * gap
        multipliers = [
            replace(own, quadratic=FIRST * self.temperature * np.eye(own.scale.shape[1]) * (own.scale > 0)[:, None])
            for own in self._start
        ]
        if earlier:
            self.temperature = earlier.temperature
            multipliers = [own.recentred(new.centre, new.scale) for own, new in zip(earlier.multipliers, self._start)]
        spreads = [np.std(own.cost, axis=1, where=np.isfinite(own.cost)).mean() for own in self.samples.values()]
        self._ridge = RIDGE / max([gap / self.count, *spreads])
        self._begin(multipliers)

    @property
    def multipliers(self) -> list[Multipliers]:
        """For every block of the form."""
        tuned = dict(zip(self.samples, self._now.multipliers))
        return [
            Multipliers.of_square(block) if block.square is not None else tuned.get(number) or _none(block)
            for number, block in enumerate(self.form.blocks)
        ]

    def relaxed(self, quantity: int) -> Floats:
        """Its value at each point, at v*."""
        return self._resolvent.rows(Read(quantity), np.arange(self.form.points)) @ self._now.best

    @property
    def sampled_minima(self) -> list[Floats]:
        """Points × groups for every block of the form."""
        return self._minima(self._now.nodes, 0.0)

    @property
    def estimate(self) -> float:
        """The bound, if the samples held every minimum."""
        return self._now.convex + self._least(self._now.nodes, 0.0)

    @property
    def tangents(self) -> list[Multipliers]:
        """Linear multipliers for every block: the gradients of q at v*."""
        found = []
        for block, own in zip(self.form.blocks, self.multipliers):
            y = scaled_rows(self._resolvent, block, own) @ self._now.best
            found.append(Multipliers.plain(own.slopes(y) * own.scale))
        return found

    def path(self, incumbent_cost: Callable[[], float]) -> Iterator[None]:
        """Follow it to its end. It yields whenever the samples are fresh, and the estimate is thus of some worth."""
        self._exchange()
        while True:
            yield from self._centre()
            self.waypoints.append(Waypoint(self.temperature, self._now.multipliers))
            best_cost = incumbent_cost()
            left = best_cost - self.estimate if best_cost < np.inf else abs(self.estimate)
            if not self.temperature * self.count > max(END * left, self._smallest_gain):  # NaN ends it too
                return
            self.temperature /= COOLING
            self._length = 1 / 4
            self._refresh()
            if not self.system.has_products:
                self._fade()
            else:
                self._shrink()
            self._exchange()

    def reheat(self, loss: float) -> None:
        """Go back along the path, since new samples have lowered the estimate by this much."""
        warm = [each for each in self.waypoints if each.temperature * self.count >= loss] or self.waypoints[:1]
        self.temperature, multipliers = warm[-1]
        self._begin(multipliers)

    def _begin(self, multipliers: list[Multipliers]) -> None:
        self._now, self._length = self._at(multipliers, self._exact + self._gram(multipliers)), 1.0
        self._dual = Dual.on_path(self._now.best, self._now.factor, self.temperature)

    def _shrink(self) -> None:
        """While τ dwarfs the costs, the multipliers on the path are in proportion to it."""
        now = self._now
        for share in 1 / COOLING, COOLING**-0.5:
            multipliers = [_moved(own, own, share - 1) for own in now.multipliers]
            with suppress(linalg.LinAlgError):
                point = self._at(multipliers, self._exact + share * (now.matrix - self._exact))
                self._now = max(self._now, point, key=self._objective)

    def _fade(self) -> None:
        """Shrink the quadratic terms as τ has shrunk, about v*."""
        multipliers = []
        for own, family in zip(self._now.multipliers, self.system.families):
            assert own.quadratic is not None
            faded = replace(own, quadratic=own.quadratic / COOLING)
            y = family.rows @ self._now.best
            multipliers.append(replace(faded, linear=own.linear + own.slopes(y) - faded.slopes(y)))
        self._now = self._at(multipliers, self._exact + self._gram(multipliers))

    def learn(self, minima: dict[int, Minima]) -> None:
        """Take in the samples at which the true minima of these blocks were found."""
        for (number, samples), own in zip(self.samples.items(), self._now.multipliers):
            if isinstance(samples, Samples):
                samples.add(own, minima[number].choices, minima[number].free)
        self._refresh()

    def _refresh(self) -> None:
        """The samples or τ have changed."""
        self._now = replace(self._now, nodes=self._nodes(self._now.multipliers))

    def _centre(self) -> Iterator[None]:
        """Reach the path at this temperature, with samples that no longer flatter the bound."""
        unit = self.temperature * self.count
        for _ in range(MOST_STEPS):
            checkpoint()
            on_path = self._step() < NEAR * unit * self._length
            fall = self._exchange()
            yield
            has_prior = any(isinstance(own, Gaussians) and own.has_prior for own in self.samples.values())
            if on_path and not has_prior and not fall > SAMPLING_TOLERANCE * unit:
                return

    def _exchange(self) -> float:
        """Returns by how much the new samples lower the estimate."""
        before = self.estimate
        for samples, own in zip(self.samples.values(), self._now.multipliers):
            checkpoint()
            if isinstance(samples, Gaussians):
                samples.lower_prior(own, self._length / 3)
            else:
                samples.exchange(own, self.temperature)
        self._refresh()
        return before - self.estimate

    def _gram(self, multipliers: Sequence[Multipliers]) -> Floats:
        matrices = (gram(family.rows, own) for family, own in zip(self.system.families, multipliers) if own.linear.size)
        return sum(matrices, np.zeros(self._exact.shape))

    def _nodes(self, multipliers: Sequence[Multipliers]) -> list[Nodes]:
        return [samples.nodes(own, self.temperature) for samples, own in zip(self.samples.values(), multipliers)]

    def _minima(self, nodes: list[Nodes], temperature: float) -> list[Floats]:
        minima = [np.zeros((len(block.points), block.groups)) for block in self.form.blocks]
        for number, own in zip(self.samples, nodes):
            clock.spend(4e-5 + 8e-9 * own.rest.size)
            minima[number] = soft_minimum(own.rest, temperature) if temperature else own.least
        return minima

    def _least(self, nodes: list[Nodes], temperature: float) -> float:
        return float(self.form.cheapest_to_go(self._minima(nodes, temperature), temperature)[0, 0])

    def _at(self, multipliers: list[Multipliers], matrix: Floats) -> _Point:
        """LinAlgError if they are outside the barrier."""
        factor = cholesky(matrix[1:, 1:])
        best = np.append(1.0, -linalg.cho_solve((factor, True), matrix[1:, 0], check_finite=False))
        return _Point(multipliers, matrix, factor, best, self._nodes(multipliers), float(matrix[0] @ best) / 2)

    def _objective(self, point: _Point) -> float:
        size = sum(np.square(own.quadratic).sum() for own in point.multipliers if own.quadratic is not None)
        barrier = self.temperature * (np.log(np.diag(point.factor)).sum() + sum(own.barrier for own in point.nodes))
        return float(point.convex + barrier + self._least(point.nodes, self.temperature) - self._ridge * size / 4)

    def _step(self) -> float:
        """One damped step. Returns the gain that Newton's model foresaw, or 0 if there was none to be had."""
        now, self.steps = self._now, self.steps + 1
        if self._length < SHORT or not self.system.has_products:
            self._dual = self._dual._replace(mean=now.best)
        costs = self.form.stage_costs(self._minima(now.nodes, self.temperature))[:-1]
        changes, gain = self.system.direction(
            now.multipliers, now.factor, now.best, self._dual, now.nodes, costs, self.temperature, self._ridge
        )
        change = self._gram(changes)
        if self.system.has_products:
            self._dual = self._dual.moved(now.best, now.factor, self.temperature, change)
        return gain if self._advance(changes, change, gain) else 0.0

    def _advance(self, changes: list[Multipliers], change: Floats, gain: float) -> bool:
        """Go along this direction, by backtracking. Returns whether that was of any use."""
        now, before = self._now, self._objective(self._now)
        for length in min(4 * self._length, 1) * 0.5 ** np.arange(12):
            multipliers = [_moved(own, step, length) for own, step in zip(now.multipliers, changes)]
            with suppress(linalg.LinAlgError):
                cholesky((TO_EDGE * now.matrix + length * change)[1:, 1:])
                point = self._at(multipliers, now.matrix + length * change)
                if self._objective(point) > before + 0.1 * length * gain:
                    self._now, self._length = point, length
                    return True
        self._length = SHORT / 2
        return False


def _none(block: Block) -> Multipliers:
    zero = np.zeros((len(block.points), len(block.priced)))
    return Multipliers(zero, zero, zero, zero[..., None] * zero[:, None])


def _moved(multipliers: Multipliers, change: Multipliers, length: float) -> Multipliers:
    assert multipliers.quadratic is not None and change.quadratic is not None
    linear, quadratic = multipliers.linear + length * change.linear, multipliers.quadratic + length * change.quadratic
    return replace(multipliers, linear=linear, quadratic=quadratic)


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
    if isinstance(samples, Gaussians):  # so that knots can hold an identity such as w² = w·x exactly
        scale[:] = np.median(scale, axis=0)
    has_lag = np.array([part.lag > 0 for part in samples.block.priced], bool)
    scale[np.ix_(samples.block.points == 0, has_lag)] = 0.0  # a kernel has nothing on record at point 0
    return Multipliers(np.zeros(scale.shape), centre, scale)
