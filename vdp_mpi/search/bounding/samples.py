"""Samples of each point's Φ and z, on which multipliers are tuned. They may flatter a bound, so they never give one."""

from functools import lru_cache

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Floats, Ints
from ...discrete import Trajectory
from ...formula import Symbol
from .cells import enclosure_of
from .coordinates import Coordinates, Ranges
from .multipliers import Multipliers
from .ranges import cut

HAIR = 1e-9  # of a range, by which samples keep inside it: its very ends may break the constraint that set them
KEPT_SHARE = 0.6
CANDIDATES = 96  # tried at each of the two lengths of step in an exchange
NEW = 4  # of those, taken


@lru_cache(maxsize=16)
def _program(coordinates: Coordinates, kind: int) -> fm.Program:
    return fm.Program(enclosure_of(coordinates, kind).formulas)


def values_at(
    coordinates: Coordinates, points: Ints, choices: Ints, free: Floats, with_conditions: bool = True
) -> tuple[Floats, Floats]:
    """Φ, which is inf where a sample is not admissible, and z: points × samples, and points × z × samples.

    `choices` is points × samples, and `free` has the free numbers on an axis before those.
    """
    discrete, count = coordinates.discrete, len(coordinates.z)
    cost, z = np.empty(choices.shape), np.empty((len(points), count, choices.shape[1]))
    for kind in np.unique(discrete.kind_of[points]):
        own = np.flatnonzero(discrete.kind_of[points] == kind)

        def value_of(symbol: Symbol, own: Ints = own) -> Floats:
            if symbol in coordinates.free:
                return free[coordinates.free.index(symbol), own]
            if symbol.kind == "control":
                return coordinates.choices[coordinates.chosen.index(symbol), choices[own]]
            table = (
                discrete.by_point[symbol.number] if symbol.kind == "point" else discrete.by_pair[symbol.number].nearest
            )
            return table[points[own], None]

        own_cost, *values = _program(coordinates, kind).on(value_of)
        for k in range(count):
            z[own, k] = values[k]
        for holds in values[count:] if with_conditions else ():
            own_cost = np.where(holds != 0, own_cost, np.inf)
        cost[own] = own_cost
    clock.spend(1e-4 + 1.2e-8 * z.size)
    good = np.isfinite(cost + z.sum(axis=1))
    return np.where(good, cost, np.inf), np.where(good[:, None], z, 0.0)


class Samples:
    """Sample 0 of each point is the incumbent's, if there is one. So no estimate can exceed its cost."""

    @np.errstate(all="ignore")
    def __init__(
        self, coordinates: Coordinates, ranges: Ranges, count: int | None, incumbent: Trajectory | None, seed: int = 0
    ) -> None:
        """With no `count` there are just enough for the corners of the ranges."""
        count = count or int((coordinates.allowed.shape[1] * 2 ** len(coordinates.free) + 3) / KEPT_SHARE)
        self.incumbent = incumbent
        self.coordinates, self.rng = coordinates, np.random.default_rng(seed)
        self.points = np.arange(coordinates.points)
        low, high = (end[..., None] for end in coordinates.range_of(coordinates.free, ranges, self.points))
        hair = np.nan_to_num(HAIR * (high - low), posinf=0)
        self._low, self._high = low + hair, high - hair
        self._scales = coordinates.scales
        self._kept = int(count * KEPT_SHARE)
        """This many are never replaced."""
        self.choices, self.free = self._anywhere(count)
        self._lay_lattice()
        if incumbent:
            self._start_with(incumbent)
        self.cost, self.z = values_at(coordinates, self.points, self.choices, self.free)
        if len(unmet := np.flatnonzero(np.isinf(self.cost).all(axis=1))):  # an equality that no sample meets
            choices, free = self.choices[unmet], self.free[:, unmet]
            self.cost[unmet], self.z[unmet] = values_at(coordinates, unmet, choices, free, with_conditions=False)
            self.cost[np.isinf(self.cost).all(axis=1), 0] = 0.0

    def _any_choices(self, count: int) -> Ints:
        allowed = self.coordinates.allowed
        order = np.argsort(~allowed, axis=1, kind="stable")
        return np.take_along_axis(order, self.rng.permutation(count) % allowed.sum(axis=1, keepdims=True), axis=1)

    def _anywhere(self, count: int) -> tuple[Ints, Floats]:
        """The same pattern at each point. Minima are often on the faces of a range, so many samples are too."""
        shares = np.clip(self.rng.uniform(-0.1, 1.1, (len(self._low), 1, count)), 0, 1)
        return self._any_choices(count), cut(self._low, self._high, shares, self._scales[:, None, None])

    def _lay_lattice(self) -> None:
        """From sample 1 on, with every corner, if the free numbers are few enough."""
        free, choices = len(self.free), self.coordinates.allowed.shape[1]
        each = int(((self._kept - 1) / choices) ** (1 / free) + 1e-9)
        if each >= 2:
            choice, *places = np.indices([choices, *[each] * free]).reshape(1 + free, -1)
            lattice = slice(1, 1 + len(choice))
            shares = np.array(places)[:, None] / (each - 1)
            self.free[..., lattice] = cut(self._low, self._high, shares, self._scales[:, None, None])
            self.choices[:, lattice] = np.where(self.coordinates.allowed[:, choice], choice, self.choices[:, lattice])

    def _start_with(self, incumbent: Trajectory) -> None:
        coordinates = self.coordinates

        def value_of(symbol: Symbol) -> Floats:
            return incumbent.value_of(
                symbol, self.points if symbol.kind == "state" or symbol.lag else self.points.clip(max=self.points[-2])
            )

        self.free[:, :, 0] = [value_of(symbol) for symbol in coordinates.free]
        fits = coordinates.allowed.copy()
        for symbol, values in zip(coordinates.chosen, coordinates.choices):
            fits[:-1] &= value_of(symbol)[:-1, None] == values
            fits[-1] &= value_of(symbol)[-1] == values if symbol.lag else True
        self.choices[:, 0] = fits.argmax(axis=1)

    def _near(self, parents: Ints, widest: float) -> tuple[Ints, Floats]:
        """A random step from each of these samples, of any length up to a share of the range."""
        free = np.take_along_axis(self.free, parents[None], axis=2)
        width = np.minimum(self._high - self._low, self._scales[:, None, None] + np.abs(free))
        steps = (
            self.rng.normal(size=(len(free), 1, parents.shape[1])) * widest * 0.02 ** self.rng.random(parents.shape[1])
        )
        same = self.rng.random(parents.shape[1]) < 0.7
        choices = np.where(same, np.take_along_axis(self.choices, parents, axis=1), self._any_choices(parents.shape[1]))
        return choices, np.clip(free + width * steps, self._low, self._high)

    @np.errstate(all="ignore")
    def exchange(self, multipliers: Multipliers, temperature: float) -> Floats:
        """Replace the samples that matter least by new ones with a low Φ − q. Returns how far each minimum fell."""
        rest = self.cost - multipliers.at(self.z)
        before = rest.min(axis=1)
        new = NEW
        for widest in 0.3, 0.03:
            lowest = np.argsort(rest, axis=1)[:, (rest.shape[1] * self.rng.random(CANDIDATES) ** 4 / 4).astype(int)]
            choices, free = (
                np.concatenate(parts, axis=-1)
                for parts in zip(self._near(lowest, widest), self._anywhere(CANDIDATES // 4))
            )
            clock.spend(5e-4 + 2e-8 * (rest.size + free.size))
            cost, z = values_at(self.coordinates, self.points, choices, free)
            found = cost - multipliers.at(z)
            noisy = found - temperature * self.rng.gumbel(size=found.shape[1])  # so that they are not all in one place
            noisy[self.points, found.argmin(axis=1)] = -np.inf
            rows = self.points[:, None]
            come = np.argpartition(noisy, new, axis=1)[:, :new]
            go = self._kept + np.argpartition(-rest[:, self._kept :], new, axis=1)[:, :new]
            rest[rows, go], self.cost[rows, go] = found[rows, come], cost[rows, come]
            self.choices[rows, go], self.free[:, rows, go] = choices[rows, come], free[:, rows, come]
            self.z[rows, :, go] = z[rows, :, come]
        return before - rest.min(axis=1)
