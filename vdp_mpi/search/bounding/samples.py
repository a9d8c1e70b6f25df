"""Samples of a block's cost and parts, on which multipliers are tuned. No bound rests on them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Floats, Ints
from ...discrete import Trajectory
from ...formula import Expr, Symbol
from .descent import Box, descend
from .lure import Block, LureForm
from .multipliers import Multipliers
from .ranges import Ranges, scales_of

HAIR = 1e-9  # samples keep this share of a range from its ends, which may break the constraint that set them
SCATTERED = 0.5  # a block of several arguments also has random samples, this many for each one of its grid
WALKERS = 3  # the local searches in each group
REMEMBERED = 16  # the earlier places of its walkers that a group keeps


class Nodes(NamedTuple):
    """The quadrature nodes that stand for a block's arguments in its soft minimum, at given multipliers and τ."""

    z: Floats
    """The parts at the nodes, of shape (points, parts, nodes)."""
    rest: Floats
    """Each node has the Gibbs weight exp(−rest/τ). For a sample this is cost − q. Its shape is (points, groups, nodes).
    """
    least: Floats
    """The least cost − q, of shape (points, groups)."""
    barrier: float = 0.0
    """A further term of the objective, in units of τ."""
    pull: Floats | None = None
    """The weight of each node in that term's gradient."""


@lru_cache(maxsize=256)
def _program(formulas: tuple[Expr, ...]) -> fm.Program:
    return fm.Program(formulas)


def values_at(
    block: Block, points: Ints, choices: Ints, free: Floats, with_conditions: bool = True
) -> tuple[Floats, Floats]:
    """Return the cost, which is inf where a sample is not admissible, and the parts that can have multipliers.

    `choices` has shape (points, samples), and `free` has the free numbers on an axis before those. The cost has the
    shape of `choices`, and the parts have shape (points, parts, samples).
    """
    enclosure, count = block.enclosure, block.enclosure.sharp_outputs

    def value_of(symbol: Symbol) -> Floats:
        if symbol in enclosure.free:
            return free[enclosure.free.index(symbol)]
        if symbol.kind == "control":
            return enclosure.choices[enclosure.chosen.index(symbol)][choices]
        return enclosure.tables.by_point[symbol.number, points, None]

    cost, *values = _program((*enclosure.outputs[:count], *enclosure.conditions)).on(value_of)
    z = np.empty((len(points), count - 1, choices.shape[1]))
    for k in range(count - 1):
        z[:, k] = values[k]
    is_good = np.isfinite(cost + z.sum(axis=1))
    for holds in values[count - 1 :] if with_conditions else ():
        is_good &= holds != 0
    clock.spend(6e-5 + 6e-9 * (z.size + choices.size))
    return np.where(is_good, cost, np.inf), z if is_good.all() else np.where(np.isfinite(z), z, 0.0)


def along(form: LureForm, path: Trajectory) -> Floats:
    """Return every quantity at every point of a trajectory, with 0 where it is not defined."""
    points = np.arange(form.points)

    def value_of(symbol: Symbol) -> Floats:
        if symbol.kind == "state":
            return path.value_of(symbol, points)
        if symbol.kind == "control":
            return path.u[symbol.number, np.clip(points - symbol.lag, 0, form.points - 2)]
        return form.by_point[symbol.number] if symbol.kind == "point" else np.full(len(points), np.nan)

    values = np.array([each + np.zeros(form.points) for each in _program(form.formulas).on(value_of)])
    return np.where(np.isfinite(values), values, 0.0)


class Samples:
    """The samples of one block. The last axis of each array has the samples of each group in turn.

    A group has a fixed grid, random samples between its points, some *walkers* that follow the local minima of cost −
    q, a stencil around each walker that shows how flat its minimum is, and a memory of where the walkers have been. Its
    first sample has the incumbent's arguments, if there is one. So no estimate exceeds the incumbent's cost.
    """

    def __init__(
        self, ranges: Ranges, block: Block, count: int, path: Trajectory | None, rng: np.random.Generator
    ) -> None:
        """The grids at a point will have about `count` samples in all."""
        self.block, self.rng, free = block, rng, len(block.free)
        low, high = (end[..., None] for end in ranges.of_free(block, block.points))
        hair = np.nan_to_num(HAIR * np.minimum(high - low, np.abs(low) + np.abs(high)), posinf=0)
        scales = scales_of(ranges.form, block)[:, None, None]
        self._box = Box(low + hair * (np.abs(low) > hair), high - hair, scales)
        each = max(int((count / block.groups / block.variants) ** (1 / free)), 3 if free < 3 else 2) if free else 1
        each = each if free < 6 else 1
        variant, *places = np.indices([block.variants, *[each] * free]).reshape(1 + free, -1)
        scattered = int(SCATTERED * count / block.groups) if free > 1 else 0
        self._kept = len(variant) + bool(free) + scattered
        """The number of fixed samples in a group. The memory comes after them, then the walkers, then their stencils.
        """
        self.per_group = self._kept + (REMEMBERED + WALKERS * (1 + 2 * free) if free else 0)
        variants = rng.integers(block.variants, size=self.per_group)
        variants[self._kept - len(variant) : self._kept] = variant
        shares = np.clip(rng.uniform(-0.1, 1.1, (free, 1, self.per_group)), 0, 1)
        if each > 1:
            shares[:, 0, self._kept - len(variant) : self._kept] = np.array(places) / (each - 1)
        self.choices = self._in_groups(np.tile(variants, (len(block.points), block.groups)))
        self.free = np.tile(self._box.at(shares), block.groups)
        if path and free:
            self._start_with(ranges.form, path)
        self.cost, self.z = values_at(block, block.points, self.choices, self.free)
        if len(unmet := np.flatnonzero(np.isinf(self.cost).all(axis=1))):  # an equality that no sample meets
            choices, arguments = self.choices[unmet], self.free[:, unmet]
            self.cost[unmet], self.z[unmet] = values_at(block, block.points[unmet], choices, arguments, False)
            self.cost[np.isinf(self.cost).all(axis=1)] = 0.0

    @property
    def depth(self) -> float:
        """How far the least cost at a point lies below that of the groups' first samples, on average."""
        first = self.cost[:, :: self.per_group].min(axis=1)
        return float(np.where(first < np.inf, first - self.cost.min(axis=1), 0.0).mean())

    def nodes(self, multipliers: Multipliers, temperature: float) -> Nodes:
        rest = self.by_group(self.cost - multipliers.at(self.z))
        return Nodes(self.z, rest, rest.min(axis=2))

    def by_group(self, values: Floats) -> Floats:
        """Give the groups an axis of their own."""
        return values.reshape(*values.shape[:-1], self.block.groups, -1)

    def _in_groups(self, variants: Ints) -> Ints:
        """Return the numbers of the choices that have these variants, group by group."""
        groups = self.block.groups
        return np.arange(groups).repeat(variants.shape[-1] // groups) * self.block.variants + variants

    def _flat(self, places: Ints) -> Ints:
        """Turn indices within each group, of shape (points, groups, count), into indices along the last axis."""
        return (places + self.per_group * np.arange(self.block.groups)[:, None]).reshape(len(places), -1)

    def _start_with(self, form: LureForm, path: Trajectory) -> None:
        block, values = self.block, along(form, path)

        def value_of(symbol: Symbol) -> Floats:
            earlier = np.maximum(block.points - symbol.lag, 0)
            if symbol.kind == "state":
                return values[symbol.number, earlier]
            return path.u[symbol.number, earlier.clip(max=form.points - 2)]

        self.free[:, :, :: self.per_group] = np.array([value_of(symbol) for symbol in block.free])[..., None]
        misses = np.zeros((len(block.points), block.enclosure.choices.shape[1]))
        for symbol, choices in zip(block.enclosure.chosen, block.enclosure.choices):
            misses += value_of(symbol)[:, None] != choices
        self.choices[:, :: self.per_group] = self._in_groups(self.by_group(misses).argmin(axis=2))

    def exchange(self, multipliers: Multipliers, temperature: float) -> None:
        """Let the walkers descend to the minima of cost − q."""
        if not self.block.free:
            return
        block, rest = self.block, self.by_group(self.cost - multipliers.at(self.z))
        walkers = self._kept + REMEMBERED + np.arange(WALKERS) + np.zeros((*rest.shape[:2], 1), int)
        choices, free = self._take(self._starts(rest, walkers, temperature))
        self._remember(rest, *self._take(walkers[..., :2]))

        def objective(places: Floats, with_conditions: bool) -> Floats:
            cost, z = values_at(
                block, block.points, choices.repeat(places.shape[-1], 1), _merged(places), with_conditions
            )
            return (cost - multipliers.at(z)).reshape(places.shape[1:])

        free, stencil = descend(objective, self._box, free, temperature, self.rng)
        self._put(self._flat(walkers), choices, free)
        around = walkers[..., -1:] + 1 + np.arange(WALKERS * stencil.shape[-1])
        self._put(self._flat(around), choices.repeat(stencil.shape[-1], 1), _merged(stencil))

    def _starts(self, rest: Floats, walkers: Ints, temperature: float) -> Ints:
        """Return the sample from which each walker starts.

        The first starts from the best. Each other goes on from where it is, unless it has met an earlier one, and then
        it starts from a random sample.
        """
        starts = walkers.copy()
        starts[..., 0] = rest.argmin(axis=2)
        values = np.take_along_axis(rest, walkers, 2)
        slack = (rest - rest.min(axis=2, keepdims=True))[..., : self._kept + REMEMBERED] / temperature
        for k in range(1, WALKERS):
            is_alone = (np.abs(values[..., :k] - values[..., k, None]) > 0.02 * temperature).all(axis=2)
            drawn = np.nan_to_num(np.log(30 + slack) - self.rng.gumbel(size=slack.shape[-1]), nan=np.inf).argmin(axis=2)
            starts[..., k] = np.where(is_alone & (values[..., k] < np.inf), walkers[..., k], drawn)
        return starts

    def add(self, multipliers: Multipliers, choices: Ints, free: Floats) -> None:
        """Take in one sample for each point and group, such as those at which the true minima were found."""
        if self.block.free:
            self._remember(self.by_group(self.cost - multipliers.at(self.z)), choices, free)

    def _remember(self, rest: Floats, choices: Ints, free: Floats) -> None:
        """Put these samples in the place of the worst ones in the memory."""
        worst = np.argsort(-rest[..., self._kept : self._kept + REMEMBERED], axis=2)
        self._put(self._flat(self._kept + worst[..., : choices.shape[1] // self.block.groups]), choices, free)

    def _take(self, places: Ints) -> tuple[Ints, Floats]:
        rows, places = np.arange(len(places))[:, None], self._flat(places)
        return self.choices[rows, places], self.free[:, rows, places]

    def _put(self, places: Ints, choices: Ints, free: Floats) -> None:
        rows = np.arange(len(places))[:, None]
        clock.spend(1e-4 + 1e-8 * places.size * (len(free) + self.z.shape[1]))
        self.cost[rows, places], z = values_at(self.block, self.block.points, choices, free)
        self.choices[rows, places], self.free[:, rows, places] = choices, free
        self.z[rows, :, places] = z.transpose(0, 2, 1)


def _merged(places: Floats) -> Floats:
    """Make one axis of the last two."""
    return places.reshape(*places.shape[:-2], -1)
