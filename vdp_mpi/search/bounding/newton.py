"""Tunes multipliers by an interior point method. All of this is heuristic.

The bound is concave in the multipliers. We follow the maximum of its smoothed form in `objective.py`, the *central
path*, by damped Newton steps as the temperature τ falls. The gradient is a difference of moments of each block's y:
those of a Gaussian v with mean v* and covariance τ·H⁻¹, less those of the samples under their Gibbs weights.

Under rules, a small change of the multipliers can switch the cheapest path for the whole horizon, and Newton's method
crawls. So the first path is followed with the rules relaxed, and its end is then followed again with them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...discrete import Trajectory
from ..jobs import checkpoint
from .gaussians import Gaussians
from .minima import Minima
from .moments import Moments
from .multipliers import Multipliers
from .objective import Objective, Point
from .ranges import Ranges
from .samples import Samples

# A *unit* is τ for each block and point. It is about what the smoothing gives away.
COOLING = 3  # τ falls by this, and only on the path: leaving it early stalls for good
END = 0.1  # the path ends when a unit comes to this share of the gap that is left
WITH_RULES = 0.2  # it is taken up again with the rules where a unit is this share of that gap
STALLED = 0.01  # at its end, steps go on while the last few have each closed this share of that gap
NEAR = 2.0  # on the path, the foreseen gain is under this many units, times the step's length
SAMPLING_TOLERANCE = 0.3  # the samples are good enough once an exchange lowers the estimate by under this many units
MOST_STEPS = 20  # at one τ; three times as many while closed forms still need their prior
FIRST = 0.05  # the quadratic terms start at this many τ, since they grow more easily than they shrink
WARMTH = 20  # a path with closed forms starts where τ is this many times the costs' concavity
DEPTH = 30  # and any path where the least cost of a block is at most this many τ below its usual cost
RIDGE = 1e-7  # for `Objective.ridge`, against the size of a block's costs
TO_EDGE = 0.9  # a step goes at most this share of the way to a singular H, near which Newton's method crawls
GROWTH = 8  # a step is at most this many times as long as the last
STIFFENING = 0.05, 0.03  # at most this share of the gain, and this many τ, for `_stiffened`
DAMPING = 1e-3, 0.1  # the first and the largest, for `_damp`


class Waypoint(NamedTuple):
    """A point on a central path."""

    temperature: float
    multipliers: list[Multipliers]


class Tuner:
    def __init__(self, ranges: Ranges, path: Trajectory | None, samples: int, with_products: bool, seed: int) -> None:
        """There will be about this many samples of a block at a point.

        Without products, the quadratic terms only keep H definite, and fade with τ. That tunes linear multipliers.
        """
        self.ranges, self.form = ranges, ranges.form
        self.objective = Objective(ranges, path, samples, with_products, seed)
        self.samples, self.system = self.objective.samples, self.objective.system
        self.count = sum(len(own.scale) for own in self.objective.scales if own.scale.size) or 1
        self.steps, self._length = 0, 1.0
        self._damping = [np.full(len(own.scale), DAMPING[0]) for own in self.objective.scales]
        self.waypoints: list[Waypoint] = []

    def start(self, gap: float, earlier: Waypoint | None = None) -> None:
        """`gap` is the size of what there is to gain, or inf. A point of an earlier path saves the way to there."""
        objective, space = self.objective, self.objective.space
        spreads = [np.std(own.cost, axis=1, where=np.isfinite(own.cost)) for own in self.samples.values()]
        if not gap < np.inf:
            slopes = np.concatenate([each.slope[each.known :] for each in space.segments]) / space.units[1:]
            widths = self.form.of_columns(self.ranges.high - self.ranges.low)[1:]
            gap = float(sum(own.sum() for own in spreads) + np.abs(slopes) @ widths / 2) or 1.0
        self._smallest_gain = 1e-7 * gap
        objective.ridge = RIDGE / max([gap / self.count, *(own.mean() for own in spreads)])
        if earlier:
            moved = [own.recentred(new.centre, new.scale) for own, new in zip(earlier.multipliers, objective.scales)]
            return self._begin(Waypoint(earlier.temperature, moved))
        concavities = [WARMTH * own.concavity for own in self.samples.values() if isinstance(own, Gaussians)]
        depths = [own.depth / DEPTH for own in self.samples.values() if isinstance(own, Samples)]
        temperature, objective.automaton = max([gap / self.count, *concavities, *depths]), self.form.automaton.relaxed
        self._begin(Waypoint(temperature, objective.first_multipliers(FIRST * temperature)))

    @property
    def unit(self) -> float:
        return self.objective.temperature * self.count

    @property
    def multipliers(self) -> list[Multipliers]:
        """The quadratic multipliers of every block of the form."""
        found = [
            Multipliers.of_square(block) if block.square is not None else Multipliers.zero(block)
            for block in self.form.blocks
        ]
        for number, own in zip(self.samples, self._now.multipliers):
            found[number] = own
        return found

    @property
    def tangents(self) -> list[Multipliers]:
        """Linear multipliers for every block of the form: the gradients of q at v*."""
        found = [Multipliers.none(block) for block in self.form.blocks]
        quadratics = dict(zip(self.samples, self._now.multipliers)) | self.objective.squares
        for (number, own), y in zip(quadratics.items(), self.objective.space.y(self._now.best)):
            found[number] = Multipliers.plain(own.slopes(y) * own.scale)
        return found

    @property
    def relaxed(self) -> Floats:
        """The minimiser of the convex part, as (1, v*)."""
        return self.objective.space.v(self._now.best)

    @property
    def sampled_minima(self) -> list[Floats]:
        """The least cost − q over the samples of every block of the form, each as points × groups."""
        return self.objective.minima(self._now, 0.0)

    def path(self, incumbent_cost: Callable[[], float]) -> Iterator[None]:
        """Follow the path to its end. It yields whenever the samples are fresh, and so the estimate is of use."""

        def left() -> float:
            return incumbent_cost() - self.estimate if incumbent_cost() < np.inf else abs(self.estimate)

        while True:
            self._exchange()
            yield from self._centre()
            self.waypoints.append(Waypoint(self.objective.temperature, self._now.multipliers))
            if self.unit > max(END * left(), self._smallest_gain):
                self._cool()
                continue
            yield from self._polish(lambda: max(STALLED * left(), self._smallest_gain))
            if self.objective.automaton is self.form.automaton:
                return
            self.waypoints[-1] = Waypoint(self.objective.temperature, self._now.multipliers)
            self.objective.automaton = self.form.automaton
            self.reheat(WITH_RULES * left())

    def reheat(self, loss: float) -> None:
        """Go back along the path, to where a unit is at least this."""
        warm = [each for each in self.waypoints if each.temperature * self.count >= loss] or self.waypoints[:1]
        self._begin(warm[-1])

    def learn(self, minima: dict[int, Minima]) -> None:
        """Take in the samples at which the true minima of these blocks were found."""
        for (number, samples), own in zip(self.samples.items(), self._now.multipliers):
            if isinstance(samples, Samples):
                samples.add(own, minima[number].choices, minima[number].free)
        self._move_to(self.objective.refreshed(self._now))

    def _begin(self, waypoint: Waypoint) -> None:
        self.objective.temperature, self._length = waypoint.temperature, 1.0
        self._move_to(self.objective.at(waypoint.multipliers))

    def _move_to(self, point: Point) -> None:
        self._now, self.estimate = point, self.objective.estimate(point)

    def _cool(self) -> None:
        """Lower τ, and the multipliers with it as far as they only served the barrier."""
        objective, now = self.objective, self._now
        objective.temperature /= COOLING
        if not self.system.has_products:  # the quadratic terms shrink about v*
            return self._move_to(objective.at(list(map(_faded, now.multipliers, objective.space.y(now.best)))))
        points = [objective.refreshed(now)]
        for share in 1 / COOLING, COOLING**-0.5:  # while τ dwarfs the costs, the path is in proportion to it
            with suppress(np.linalg.LinAlgError):
                points.append(objective.at([own.plus(own, share - 1) for own in now.multipliers]))
        self._move_to(max(points, key=objective.value))

    def _centre(self) -> Iterator[None]:
        """Reach the path at this temperature, with samples that no longer flatter the bound."""
        for step in range(1, 3 * MOST_STEPS):
            gain, fall = self._step()
            yield
            is_near = gain < NEAR * self.unit * self._length and not fall > SAMPLING_TOLERANCE * self.unit
            has_prior = any(isinstance(own, Gaussians) and own.has_prior for own in self.samples.values())
            if (is_near or step >= MOST_STEPS) and not has_prior:
                return

    def _polish(self, worthwhile: Callable[[], float]) -> Iterator[None]:
        """Go on at this temperature while that pays. Damped steps can seem to be on the path when they are not."""
        estimates = [self.estimate]
        for _ in range(2 * MOST_STEPS):
            self._step()
            yield
            estimates = [*estimates[-3:], self.estimate]
            if not estimates[-1] - estimates[0] > (len(estimates) - 1) * worthwhile():
                return

    def _exchange(self) -> float:
        """Renew the samples. Returns by how much the new ones lower the estimate."""
        before = self.estimate
        for samples, own in zip(self.samples.values(), self._now.multipliers):
            checkpoint()
            if isinstance(samples, Gaussians):
                samples.lower_prior(own, self._length / 3)
            else:
                samples.exchange(own, self.objective.temperature)
        self._move_to(self.objective.refreshed(self._now))
        return before - self.estimate

    def _step(self) -> tuple[float, float]:
        """Take one damped step, and exchange the samples.

        Returns the gain that Newton's model foresaw, or 0 if none was to be had; and the fall in the exchange.
        """
        start, self.steps = self._now, self.steps + 1
        changes, gain, moments = self._direction()
        if self.system.has_products:
            means, variances = self.objective.space.y(start.best), [each.variances for each in moments]
            changes = _stiffened(changes, means, variances, gain, self.objective.temperature)
        has_moved, end = self._advance(changes, gain), self._now
        fall = self._exchange()
        self._damp(start, end, [each.groups for each in moments])
        return gain * has_moved, fall

    def _direction(self) -> tuple[list[Multipliers], float, list[Moments]]:
        """Return Newton's step, the gain that it foresees, and the moments of each block's samples."""
        objective, now, temperature = self.objective, self._now, self.objective.temperature
        costs, means = self.form.stage_costs(objective.minima(now, temperature))[:-1], objective.space.y(now.best)
        of_keys = objective.automaton.gibbs(costs, temperature)
        flows = objective.automaton.cautious_flows(costs, temperature)
        moments = self.system.moments(now.multipliers, means, now.nodes, of_keys, temperature)
        ridges = [objective.ridge * temperature + own for own in self._damping]
        step = self.system.direction(
            now.multipliers, now.convex, means, moments, flows, temperature, objective.ridge, ridges
        )
        return *step, moments

    def _advance(self, changes: list[Multipliers], gain: float) -> bool:
        """Go along this direction, by backtracking. Returns whether that was of any use."""
        objective, now = self.objective, self._now
        before, change = objective.value(now), objective.matrices(changes)
        for length in min(GROWTH * self._length, 1) * 0.5 ** np.arange(12):
            checkpoint()
            with suppress(np.linalg.LinAlgError):
                objective.check_barrier(*now.moved(changes, change, length / TO_EDGE))
                point = objective.at(*now.moved(changes, change, length))
                if objective.value(point) > before + 0.1 * length * gain:
                    self._length = length
                    self._move_to(point)
                    return True
        self._length = 1 / GROWTH**2
        return False

    def _damp(self, start: Point, end: Point, groups: list[Floats]) -> None:
        """Damp the next steps, as Levenberg and Marquardt do, near the points at which this one outran the samples.

        There the new samples have lowered the minimum by more than τ. The damping is the curvature that explains that.
        """
        temperature = self.objective.temperature
        for k, (before, after) in enumerate(zip(start.multipliers, end.multipliers)):
            assert before.quadratic is not None and after.quadratic is not None
            falls = np.nan_to_num(end.nodes[k].least - self._now.nodes[k].least, nan=0.0, posinf=0.0, neginf=0.0)
            excess = np.maximum((falls * groups[k]).sum(axis=1) / temperature - 1, 0.0)
            moved = np.square((after.quadratic - before.quadratic) / temperature).sum(axis=(1, 2))
            needed = np.minimum(excess / (moved + 1e-9), DAMPING[1])
            self._damping[k] = self._damping[k] / 2 + np.convolve(needed, np.full(5, 1 / 5))[2:-2]


def _faded(multipliers: Multipliers, y: Floats) -> Multipliers:
    """Return them with quadratic terms that have shrunk as τ has, and the same slopes at y."""
    assert multipliers.quadratic is not None
    faded = replace(multipliers, quadratic=multipliers.quadratic / COOLING)
    return replace(faded, linear=multipliers.linear + multipliers.slopes(y) - faded.slopes(y))


def _stiffened(
    changes: list[Multipliers], means: list[Floats], variances: list[Floats], gain: float, temperature: float
) -> list[Multipliers]:
    """Add a little of |y − its value at v*|² to every q.

    A slow mode of the linear part has but one term in the barrier, against the pull of all the points. So Newton's
    steps would flatten H along it, and then be very short. This stiffens such modes much, and the others hardly at all.
    """
    weights = [(own.scale > 0) / (1 + variance) for own, variance in zip(changes, variances)]
    loss = sum((weight * variance).sum() for weight, variance in zip(weights, variances)) / 2
    size = min(STIFFENING[0] * abs(gain) / loss, STIFFENING[1] * temperature)
    return [
        own.plus(replace(own, linear=-weight * mean, quadratic=weight[..., None] * np.eye(mean.shape[1])), size)
        for own, weight, mean in zip(changes, weights, means)
    ]
