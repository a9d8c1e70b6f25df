"""Gathering a problem's nonlinear formulas into blocks, by the arguments that they share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TypeVar

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats, Ints
from ...discrete import Discrete
from ...formula import Expr, Symbol
from .cells import Enclosure, Tables
from .lure import Block, Read
from .paths import Automaton

MOST_ARGUMENTS = 4  # of a block that is made of several formulas; the work of its minimum is exponential in them
MOST_CHOICES = 128  # beyond this many, a block takes controls as free numbers between their least and largest levels

Thing = TypeVar("Thing")


@dataclass(frozen=True, eq=False)
class Item:
    """A formula that some block must hold at the points marked in `at`. Elsewhere it is 0, or true.

    It defines an entry, or is a cost, or is a condition. If it is none of these, it is just an argument with a limit.
    """

    formula: Expr
    at: Bools
    entry: int | None = None
    """The quantity that the formula defines."""
    is_cost: bool = False
    is_condition: bool = False


def arguments(formula: Expr) -> frozenset[Symbol]:
    return frozenset(symbol for symbol in formula.symbols if symbol.kind == "state")


def clusters(things: Iterable[Thing], formula_of: Callable[[Thing], Expr]) -> list[list[Thing]]:
    """Group formulas that share arguments. Those of the controls alone are grouped by their lags."""
    found: list[tuple[set[Symbol], list[Thing]]] = []
    for thing in sorted(things, key=lambda thing: -len(arguments(formula_of(thing)))):
        formula = formula_of(thing)
        own = set(arguments(formula)) or {Symbol("lag", 0, each.lag) for each in controls_of([formula])}
        fits = [
            (shared, members)
            for shared, members in found
            if shared & own and len(shared | own) <= max(MOST_ARGUMENTS, len(shared))
        ]
        if not fits or formula.uses("pair"):
            found.append((set() if formula.uses("pair") else own, [thing]))
            continue
        shared, members = max(fits, key=lambda cluster: len(cluster[0] & own))
        shared |= own
        members.append(thing)
    return [members for _, members in found]


def controls_of(formulas: Iterable[Expr]) -> list[Symbol]:
    return sorted({symbol for formula in formulas for symbol in formula.symbols if symbol.kind == "control"})


def lagged(formula: Expr, lag: int) -> Expr:
    return fm.substitute(formula, {symbol: fm.variable(symbol._replace(lag=lag)) for symbol in formula.symbols})


def is_previous(discrete: Discrete, lag: int, points: Ints) -> bool:
    """Whether this lag reaches the stage before from each of these points."""
    stages = points // discrete.grid.per_stage
    return bool((stages < discrete.steps).all() and ((points - lag) // discrete.grid.per_stage == stages - 1).all())


@dataclass(frozen=True)
class BlockMaker:
    discrete: Discrete
    automaton: Automaton
    tables: Tables
    inputs: dict[Expr, int]
    """The number of the quantity for each function of the present level."""
    opaque: Bools

    def of_items(self, items: Sequence[Item], points: Ints, square: Floats | None = None) -> Block:
        formulas = [item.formula for item in items]
        free = sorted({symbol for formula in formulas for symbol in arguments(formula)})
        parts = {Read(each.number, each.lag): fm.variable(each) for each in free}
        entries = {Read(item.entry): item.formula for item in items if item.entry is not None}
        controls = controls_of(formulas)
        keyed = self._keyed_lags(controls, points, has_arguments=bool(free))
        for lag in sorted({each.lag for each in controls} - (set() if free or entries else set(keyed))):
            read = {each._replace(lag=0) for each in controls if each.lag == lag}
            parts |= {Read(k, lag): lagged(each, lag) for each, k in self.inputs.items() if each.symbols <= read}
        cost = fm.total(item.formula for item in items if item.is_cost)
        conditions = [item.formula for item in items if item.is_condition]
        return self._block(points, cost, parts | entries, entries, conditions, keyed, square)

    def of_levels(self) -> list[Block]:
        """Return the blocks that define the inputs, at the first point of each stage."""
        per_stage, levels = self.discrete.grid.per_stage, self.discrete.levels
        points, blocks = np.arange(0, self.discrete.grid.last, per_stage), []
        together: dict[frozenset[Symbol], list[Expr]] = {}
        for formula in self.inputs:
            together.setdefault(formula.symbols if levels.shape[1] > MOST_CHOICES else frozenset(), []).append(formula)
        for formulas in together.values():
            parts = entries = {Read(self.inputs[each]): each for each in formulas}
            if self.automaton.previous is not None:
                parts = parts | {Read(self.inputs[each], per_stage): lagged(each, per_stage) for each in formulas}
            keyed = self._keyed_lags(controls_of(parts.values()), points, has_arguments=False)
            blocks.append(self._block(points, fm.ZERO, parts, entries, [], keyed, None))
        return blocks

    def _keyed_lags(self, controls: list[Symbol], points: Ints, has_arguments: bool) -> dict[int, Ints]:
        """Map each lag whose level a key determines to that level for each key.

        Only a block without arguments uses the previous level, since pairs would multiply the work of the others.
        """
        keyed, previous = {0: self.automaton.level}, self.automaton.previous
        if previous is not None and not has_arguments:
            keyed |= {each.lag: previous for each in controls if is_previous(self.discrete, each.lag, points)}
        return keyed

    def _block(
        self,
        points: Ints,
        cost: Expr,
        parts: dict[Read, Expr],
        entries: Iterable[Read],
        conditions: list[Expr],
        keyed: dict[int, Ints],
        square: Floats | None,
    ) -> Block:
        """Assemble a block, with the parts that can have no multiplier last."""
        reads = sorted(parts, key=lambda read: self.opaque[read.quantity])
        outputs = [cost, *(parts[read] for read in reads)]
        controls = controls_of([*outputs, *conditions])
        chosen, choices, group_of_key = self._choices(controls, keyed)
        free = sorted({symbol for formula in [*outputs, *conditions] for symbol in arguments(formula)})
        free += [symbol for symbol in controls if symbol not in chosen]
        priced = sum(not self.opaque[read.quantity] for read in reads)
        enclosure = Enclosure(
            tuple(outputs), tuple(conditions), tuple(free), tuple(chosen), choices, self.tables, 1 + priced
        )
        return Block(points, enclosure, tuple(reads), tuple(map(reads.index, entries)), group_of_key, square)

    def _choices(self, controls: list[Symbol], keyed: dict[int, Ints]) -> tuple[list[Symbol], Floats, Ints]:
        """Return the control symbols that are enumerated, their values in each choice, and the group of each key."""
        levels, keys = self.discrete.levels, len(self.automaton.level)
        chosen = [each for each in controls if each.lag in keyed]
        by_key = np.array([levels[each.number, keyed[each.lag]] for each in chosen]).reshape(-1, keys)
        groups, group_of_key = np.unique(by_key, axis=1, return_inverse=True)
        if groups.shape[1] > (MOST_CHOICES if len(keyed) == 1 else keys):
            chosen, groups, group_of_key = [], np.zeros((0, 1)), np.zeros(keys, int)
        factors = [groups.T]
        for lag in sorted({each.lag for each in controls} - keyed.keys()):
            symbols = [each for each in controls if each.lag == lag]
            values = np.unique(levels[[each.number for each in symbols]], axis=1).T
            if len(values) * np.prod([len(factor) for factor in factors]) <= MOST_CHOICES:
                chosen, factors = [*chosen, *symbols], [*factors, values]
        return chosen, np.array([np.concatenate(each) for each in product(*factors)]).T, group_of_key.ravel()
