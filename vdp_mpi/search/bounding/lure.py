"""The Lur'e form of a discrete problem: a linear system, in feedback with small nonlinear blocks.

Every number that the bounds speak of is a *quantity*, with a value at each point. It is one of these:

- a state, x(p) = x0(p) + Σ W[p, q]·g(q);
- an *input*, a function of the level alone, which keeps its value for a stage;
- an *entry*, a nonlinear function that a block computes from a few arguments and the level;
- a *form*, a linear combination of the quantities above, at this point or at earlier ones. Each g is a form.

The inputs and the entries together are the vector v, and every quantity is affine in v. The cost is a sum of forms, of
squares of forms, and of the blocks' own costs. A condition is a limit on a quantity, or else belongs to a block.

The *free numbers* of a block are its continuous arguments, over whose ranges it is minimised. A *key* is what the bound
knows of a stage's decision: the level, and perhaps the level before it. See `paths.py`.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Bools, Floats, Ints, Scalar
from ...discrete import Discrete
from ...formula import Expr, Symbol
from .cells import Enclosure
from .paths import Automaton, never_nan


class Role(Enum):
    STATE = 0
    ONE = 1
    INPUT = 2
    ENTRY = 3
    FORM = 4


class Read(NamedTuple):
    """A quantity, taken this many points earlier. Before point 0 it has its value there."""

    quantity: int
    lag: int = 0

    def points(self, points: Ints) -> Ints:
        return np.maximum(points - self.lag, 0)


@dataclass(frozen=True, eq=False)
class Block:
    """Nonlinear formulas that share their arguments, at some points of one kind.

    In its formulas a `state` symbol may stand for any quantity. Its *choices* are the values of the controls that it
    reads. Each key of a stage allows one *group* of choices, which differ only in lagged controls that it leaves open.
    """

    points: Ints
    enclosure: Enclosure
    """Encloses the block's outputs on boxes. The first output is its cost, and the others are its parts."""
    parts: tuple[Read, ...]
    """The vector z of the quantities that it ties together: its arguments, its entries, and its controls' inputs."""
    entries: tuple[int, ...]
    """The indices in `parts` of those that this block defines. Each element of v is defined by just one block."""
    group_of_key: Ints
    square: Floats | None = None
    """The least c at each point, if its cost is c·(its one part)² with c ≥ 0 and it has no condition; else None."""

    @property
    def free(self) -> tuple[Symbol, ...]:
        return self.enclosure.free

    @property
    def priced(self) -> tuple[Read, ...]:
        """The parts that can have multipliers. They come first."""
        return self.parts[: self.enclosure.sharp_outputs - 1]

    @cached_property
    def cuts(self) -> list[Expr]:
        """The conditions that read its free numbers, and so may cut through their ranges."""
        return [clause for clause in self.enclosure.conditions if not clause.symbols.isdisjoint(self.free)]

    @cached_property
    def groups(self) -> int:
        return int(self.group_of_key.max()) + 1

    def weights_of_groups(self, of_keys: Floats) -> Floats:
        """Add up an array of shape (points, keys) into one of shape (points, groups)."""
        return of_keys @ (self.group_of_key[:, None] == np.arange(self.groups))

    @property
    def variants(self) -> int:
        """The number of choices in each group. Choice number c is in group c // variants."""
        return self.enclosure.choices.shape[1] // self.groups


@dataclass(frozen=True, eq=False)
class Forms:
    """At point p, form k is Σ over r of (coefficients[p, k, r] ± errors[p, k, r]) × reads[r]."""

    quantities: Ints
    reads: tuple[Read, ...]
    """The quantities that the forms read, each with its lag. The states come first, in order."""
    coefficients: Floats
    errors: Floats

    @cached_property
    def read_quantities(self) -> Ints:
        return np.array([read.quantity for read in self.reads])

    @cached_property
    def read_points(self) -> Ints:
        """The point that each read looks back to, in an array of shape (points, reads)."""
        return np.maximum(np.arange(len(self.errors))[:, None] - [read.lag for read in self.reads], 0)

    def place(self, quantity: int) -> int:
        return int(np.searchsorted(self.quantities, quantity))

    def of_reads(self, by_quantity: Array[Scalar]) -> Array[Scalar]:
        """Given an array of shape (quantities, points), return what each read sees of it, with shape
        (points, reads).
        """
        return by_quantity[self.read_quantities, self.read_points]


@dataclass(frozen=True, eq=False)
class LureForm:
    """A discrete problem in Lur'e form. `decompose.py` builds it."""

    discrete: Discrete
    roles: tuple[Role, ...]
    formulas: tuple[Expr, ...]
    """Each quantity's formula, in the symbols of `discrete`. Its `point` symbols are rows of this `by_point`."""
    by_point: Floats
    forms: Forms
    of_terms: Ints
    """For each term, the number of the quantity that is its g."""
    linear_cost: int
    """The form that is the linear part of Φ."""
    blocks: tuple[Block, ...]
    limits: Floats
    """The lower and upper limits that the conditions and the levels set, of shape (2, quantities, points)."""
    of_keys: dict[int, Floats]
    """For each input, the ends of its value for each key, of shape (2, keys)."""
    automaton: Automaton
    opaque: Bools
    """Which quantities are not affine in v, such as a g that depends on the outer time. They get no multipliers."""

    @property
    def states(self) -> int:
        return len(self.discrete.x0)

    @property
    def points(self) -> int:
        return self.discrete.grid.last + 1

    @cached_property
    def places_of_terms(self) -> Ints:
        """For each term, the index of its g among the forms."""
        return np.searchsorted(self.forms.quantities, self.of_terms)

    @property
    def most_arguments(self) -> int:
        return max((len(block.free) for block in self.blocks), default=0)

    @cached_property
    def is_linear(self) -> bool:
        """Whether all is affine in the states, with slopes that no level changes. The relaxation in which weights mix
        the levels is then a linear programme."""
        return not self.opaque[: self.states].any() and all(block.enclosure.is_linear for block in self.blocks)

    def stage_of(self, points: Ints) -> Ints:
        """Return the stage of each point. The point at T counts with the last stage."""
        return np.minimum(points // self.discrete.grid.per_stage, self.discrete.steps - 1)

    def with_role(self, role: Role) -> Ints:
        return np.flatnonzero([each is role for each in self.roles])

    @cached_property
    def columns(self) -> Ints:
        """The index in (1, v) of each input and entry, and -1 for other quantities, with shape (quantities, points).

        The indices rise with time, so whatever happens at a point depends only on a leading part of v.
        """
        is_new = np.zeros((self.points, len(self.roles)), bool)
        for block in self.blocks:
            for place in block.entries:
                is_new[block.points, block.parts[place].quantity] = True
        is_new[:, self.opaque] = False
        columns = np.where(is_new, np.cumsum(is_new).reshape(is_new.shape), -1).T
        inputs, stage_starts = self.with_role(Role.INPUT), self.stage_of(np.arange(self.points))
        columns[inputs] = columns[inputs][:, stage_starts * self.discrete.grid.per_stage]
        columns[self.with_role(Role.ONE)] = 0
        return columns

    @cached_property
    def known_by(self) -> Ints:
        """For each point, the length of the leading part of (1, v) that is known there."""
        return np.maximum.accumulate(self.columns.max(axis=0)) + 1

    @cached_property
    def size(self) -> int:
        """The length of (1, v)."""
        return int(self.columns.max()) + 1

    def of_columns(self, by_quantity: Floats) -> Floats:
        """Given an array of shape (quantities, points), return its number for each element of (1, v)."""
        points, quantities = np.nonzero(self.columns.T >= 0)
        _, first = np.unique(self.columns[quantities, points], return_index=True)
        return by_quantity[quantities[first], points[first]]

    def stage_costs(self, by_group: list[Floats]) -> Floats:
        """Add up the blocks' costs, given for each as (points, groups), into an array of shape (stages + 1, keys).

        The last row is for T.
        """
        costs = np.zeros((self.discrete.steps + 1, len(self.automaton.level)))
        for block, values in zip(self.blocks, by_group):
            np.add.at(costs, block.points // self.discrete.grid.per_stage, values[:, block.group_of_key])
        return never_nan(costs)

    def cheapest_to_go(self, by_group: list[Floats], temperature: float = 0.0) -> Floats:
        """Return the least sum of the blocks' costs from each stage and mode of the automaton to the
        end, T included.
        """
        costs = self.stage_costs(by_group)
        return never_nan(self.automaton.to_go(costs[:-1], temperature) + costs[-1].min())
