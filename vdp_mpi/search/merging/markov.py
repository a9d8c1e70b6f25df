"""A problem whose memory is a few numbers, as a map from one stage's numbers to the next's.

The numbers are running sums, delayed values, and realisations of the pending sums. The last stage's levels are no
numbers: with the rules' mode they make up the *mode* here. The map is the layout's own moves, put into each other. It
is stated as a discrete problem with one point in a stage, whose g is the next state itself, so that the enclosures of
the bounds serve for it.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats, Ints, distinct
from ...discrete import Condition, Discrete, PointKind, Term
from ...discrete.compose import Joining
from ...discrete.layout import Layout, read
from ...formula import Expr, Symbol
from ...kernels import NodeBlock
from ..bounding.blocks import MOST_CHOICES
from ..bounding.cells import Enclosure, Tables
from ..bounding.conditions import conjuncts
from ..bounding.ranges import Ranges
from .realisation import Realisation, realisation

MAX_NUMBERS = 6  # in a state; the cells of more are too coarse to be of use
MAX_SIZE = 1_000  # operations in the map
BLUR = 1e-12  # of a number's size: the kernels round in their own way, so that of a node is known only this well


class Reader(NamedTuple):
    """From the nodes of one stage to their modes and their numbers, matrix·node − known."""

    matrix: Floats
    known: Floats
    rows: Ints
    """The rows of a node that hold the last levels."""
    levels: Floats
    """Those rows × the values that they can have."""

    def __call__(self, block: NodeBlock) -> tuple[Ints, Floats]:
        last = (block.nodes[self.rows, None] == self.levels[..., None]).all(axis=0).argmax(axis=0)
        used = np.flatnonzero(self.matrix.any(axis=0))
        x = self.matrix[:, used] @ block.nodes[used] - self.known[:, None]
        return block.modes.astype(int) * self.levels.shape[1] + last * (block.stage > 0), x


class Graph(NamedTuple):
    """The arcs that the rules allow. A node is a stage and a mode, numbered in that order; one last node follows T."""

    stage: Ints
    choice: Ints
    source: Ints
    target: Ints

    def only(self, keep: Bools) -> Graph:
        return Graph(*(array[keep] for array in self))


@dataclass(frozen=True, eq=False)
class Markov:
    discrete: Discrete
    errors: dict[int, Floats]
    """The rows of its `by_point` that are known only to within these."""
    start: Floats
    readers: list[Reader]
    """For each stage and T."""
    missed: list[Floats]
    """For each too: how far a node's pending sums may be from what its numbers say."""
    remembered: list[int]
    """The controls whose last values it reads."""
    sums: list[int]
    """The rows of a node that are its first numbers. Those of running sums that nothing reads are left out."""
    realisations: list[Realisation]
    """Their numbers are the last."""

    @cached_property
    def _last_of_level(self) -> Ints:
        return np.unique(self.discrete.levels[self.remembered], axis=1, return_inverse=True)[1].ravel()

    @cached_property
    def is_inexact(self) -> bool:
        """Whether the numbers miss more of the memory than round-off."""
        return any(max(own.max() for own in each.missed) > 1e-8 * np.abs(each.ends).max() for each in self.realisations)

    def moves(self, modes: Ints) -> tuple[Ints, Ints, Ints]:
        """Every move out of these modes: its place in `modes`, its choice in the enclosure, and its next mode."""
        count, rules = self.readers[0].levels.shape[1], self.discrete.rules
        places, levels, following = rules.moves(modes // count)
        choices = modes[places] % count * rules.level_count + levels
        return places, choices, following.astype(int) * count + self._last_of_level[levels]

    def moves_at_end(self, modes: Ints) -> tuple[Ints, Ints, Ints]:
        """As `moves`, at T. Each mode has one move, which pays the last cost and leads to the state 0 in mode 0."""
        choices = modes % self.readers[0].levels.shape[1] * self.discrete.rules.level_count
        return np.arange(len(modes)), choices, np.zeros(len(modes), int)

    @cached_property
    def modes_by_stage(self) -> list[Ints]:
        """Those that the rules can reach at each stage and at T, in order."""
        modes = [np.zeros(1, int)]
        for _ in range(self.discrete.steps):
            modes.append(distinct(self.moves(modes[-1])[2]))
        return modes

    @cached_property
    def graph(self) -> Graph:
        arcs, first = [], 0
        for stage, (own, following) in enumerate(pairwise([*self.modes_by_stage, np.zeros(1, int)])):
            places, choices, modes = (self.moves if stage < self.discrete.steps else self.moves_at_end)(own)
            arcs.append([0 * places + stage, choices, first + places, first + len(own) + following.searchsorted(modes)])
            first += len(own)
        return Graph(*np.concatenate(arcs, axis=1))

    @cached_property
    def enclosures(self) -> tuple[Enclosure, Enclosure]:
        """Of a stage, and of T. The free numbers are the state, and the outputs are Φ, the state and the next state."""
        discrete, tables = self.discrete, Tables.of(self.discrete, self.discrete.by_point, self.errors)
        free, last = tuple(Symbol("state", k) for k in range(len(self.start))), self.readers[0].levels
        chosen = *(Symbol("control", k) for k in range(len(discrete.levels))), *map(_last, self.remembered)
        choices = np.vstack([np.tile(discrete.levels, last.shape[1]), last.repeat(discrete.levels.shape[1], axis=1)])

        def of_kind(kind: PointKind, following: list[Expr]) -> Enclosure:
            outputs = kind.cost, *map(fm.variable, free), *following
            conditions = tuple(clause for condition in kind.conditions for clause in conjuncts(condition.holds))
            return Enclosure(outputs, conditions, free, chosen, choices, tables, len(outputs))

        stage, end = discrete.kinds
        return of_kind(stage, [term.g for term in discrete.terms]), of_kind(end, [fm.ZERO] * len(free))

    @staticmethod
    def of(layout: Layout, ranges: Ranges | None = None) -> Markov | None:
        """None if the memory is longer than that. With pending sums, it holds for the histories in the ranges."""
        if layout.discrete.rules.level_count > MOST_CHOICES or layout.per_stage > MAX_SIZE:
            return None
        realisations: list[Realisation] = []
        room = MAX_NUMBERS - sum(ratio is not None for _, ratio in layout.sums) - len(_delays(layout))
        for k, state in enumerate(layout.channels):
            most = room - sum(each.size for each in realisations) - (len(layout.channels) - k - 1)
            if not (found := ranges and realisation(ranges, state, most, layout.last)):
                return None
            realisations.append(found)
        if room < 0 or (room == MAX_NUMBERS and not realisations):
            return None
        return Markov.with_realisations(layout, realisations)

    @staticmethod
    def with_realisations(layout: Layout, realisations: list[Realisation]) -> Markov | None:
        lasting = [row for row, (_, ratio) in enumerate(layout.sums) if ratio is not None]
        markov = _Stage(layout, lasting, realisations).markov()
        needed = [row for k, row in enumerate(lasting) if k in _needed_numbers(markov.discrete, len(lasting))]
        if needed != lasting and (needed or len(markov.start) > len(lasting)):
            markov = _Stage(layout, needed, realisations).markov()
        return markov if len(fm.nodes(markov.discrete.formulas)) <= MAX_SIZE else None


def _needed_numbers(discrete: Discrete, sums: int) -> set[int]:
    """Return those on which a cost or a condition depends, or a number after these sums, since those are all kept."""
    formulas = [each for kind in discrete.kinds for each in (kind.cost, *(own.holds for own in kind.conditions))]
    formulas += [term.g for term in discrete.terms[sums:]]
    needed: set[int] = set()
    while new := {symbol.number for each in formulas for symbol in each.symbols if symbol.kind == "state"} - needed:
        needed |= new
        formulas = [discrete.terms[number].g for number in new]
    return needed


def _last(control: int) -> Symbol:
    return Symbol("control", control, 1)


def _is_last_level(layout: Layout, symbol: Symbol) -> bool:
    return symbol.kind == "control" and layout.ring_lengths[symbol] <= layout.per_stage


def _stride(layout: Layout, symbol: Symbol) -> int:
    """A control keeps its value for a stage, so one number does for that."""
    return layout.per_stage if symbol.kind == "control" else 1


def _delays(layout: Layout) -> list[tuple[int, int]]:
    """(ring, how many points back), for the delayed values that are numbers."""
    return [
        (ring, back)
        for ring, (symbol, length) in enumerate(layout.ring_lengths.items())
        if not _is_last_level(layout, symbol)
        for back in range(1, length + 1, _stride(layout, symbol))
    ]


class _Stage(Joining):
    """A channel has a pending row for each point of the stage. Later "points" stand for the next numbers."""

    def __init__(self, layout: Layout, sums: list[int], realisations: list[Realisation]) -> None:
        self.sums = sums
        """What a point that does not last gives to the next is spent by the end of a stage, and is not among them."""
        self.delays, self.rings, self.realisations = _delays(layout), list(layout.ring_lengths), realisations
        self.firsts = np.cumsum([len(self.sums) + len(self.delays), *(each.size for each in realisations)])
        """The first number of each realisation, and then the count of all."""
        self.state = [read("state", k) for k in range(self.firsts[-1])]
        kept = dict(zip(self.sums, self.state))
        super().__init__(layout, [kept.get(row, fm.ZERO) for row in range(layout.fixed)], layout.per_stage)
        self.errors: dict[int, Floats] = {}
        self._pending_starts = []
        for channel in range(len(realisations)):
            self._pending_starts.append(len(self._start))
            self._start += self._pending_rows(channel)

    def _pending_rows(self, channel: int) -> list[Expr]:
        bases, missed, count = self.realisations[channel].bases, self.realisations[channel].missed, self.count
        numbers = self.state[self.firsts[channel] : self.firsts[channel + 1]]

        def combination(start: Floats, factors: Floats, error: Floats) -> Expr:
            self.errors[len(self.tables.rows)] = error
            terms = [self.tables.unshared(start)]
            return fm.total(terms + [fm.apply("*", self.tables.unshared(a), x) for a, x in zip(factors.T, numbers)])

        x0, rows = self.layout.discrete.x0[self.layout.channels[channel]], []
        for p in range(count):
            factors, error = (np.array([each[min(p, len(each) - 1)] for each in own]) for own in (bases, missed))
            rows.append(combination(x0[p::count], factors, error))
        for k in range(len(numbers)):
            factors = np.array([later[:, k] @ basis[count:] for basis, later in pairwise(bases)])
            errors = [np.abs(later[:, k]) @ own[count:] for own, later in zip(missed, bases[1:])]
            rows.append(combination(np.zeros(1), factors, np.append(errors, 0.0)))
        return rows

    def conditions(self, q: int) -> list[Condition]:
        """A box of a realisation's numbers holds many that no history has. The state's range rules some of them out."""
        found = super().conditions(q)
        for state, each in zip(self.layout.channels, self.realisations) if q < self.layout.last else ():
            ends = each.state_range[:, q : -1 : self.count]
            if q in (0, self.count - 1) and np.isfinite(ends).all():
                value = self.at(q, self.layout.move_at(q).states[state])
                found.append(Condition("its range", fm.apply("within", value, *map(self.tables.shared, ends))))
        return found

    def pending_row(self, channel: int, p: int) -> int:
        return self._pending_starts[channel] + (
            p - self.first if p - self.first < self.count else p - self.firsts[channel]
        )

    def reached(self, channel: int, q: int) -> Iterable[int]:
        if self.layout.move_at(q).lasting:
            return [*range(q + 1, self.count), *self._next_numbers(channel)]
        return range(q + 1, min(q + 2, self.count))

    def _next_numbers(self, channel: int) -> range:
        return range(self.count + self.firsts[channel], self.count + self.firsts[channel + 1])

    def markov(self) -> Markov:
        layout, size = self.layout, len(self.state)
        start = np.append(layout.root[self.sums], np.zeros(size - len(self.sums)))
        discrete = self.discrete(np.outer(start, np.eye(1, layout.discrete.steps + 1)))
        remembered = [symbol.number for symbol in self.rings if _is_last_level(layout, symbol)]
        readers, missed = zip(*(self._reader(stage, remembered) for stage in range(layout.discrete.steps + 1)))
        return Markov(
            discrete, self.errors, start, list(readers), list(missed), remembered, self.sums, self.realisations
        )

    def _reader(self, stage: int, remembered: list[int]) -> tuple[Reader, Floats]:
        layout, q = self.layout, stage * self.count
        matrix, missed = np.zeros((len(self.state), layout.rows(stage))), np.zeros(layout.rows(stage))
        own = [*self.sums, *(layout.ring_row(ring, q - back) for ring, back in self.delays)]
        matrix[np.arange(len(own)), own] = 1.0
        for channel, (bases, errors, *_) in enumerate(self.realisations):
            rows = [layout.pending_row(channel, p) for p in range(q, layout.last + 1)]
            matrix[self.firsts[channel] : self.firsts[channel + 1], rows], missed[rows] = bases[stage].T, errors[stage]
        known = matrix[:, layout.fixed :] @ layout.root[layout.fixed : layout.rows(stage)]
        last = [layout.ring_row(self.rings.index(Symbol("control", k)), q - 1) for k in remembered]
        return Reader(matrix, known, np.array(last, int), np.unique(layout.discrete.levels[remembered], axis=1)), missed

    def terms(self) -> list[Term]:
        following = [self.rows[row] for row in self.sums]
        following += [self.value(Symbol("past", ring, back), self.count, 0) for ring, back in self.delays]
        for channel in range(len(self.realisations)):
            following += [self.rows[self.pending_row(channel, p)] for p in self._next_numbers(channel)]
        return [Term(k, self.RECURRENCE, formula) for k, formula in enumerate(following)]

    def value(self, symbol: Symbol, q: int, p: int) -> Expr:
        """A delayed value from before the stage is a number of the state, or a last level."""
        if symbol.kind == "pair":
            return self._weight(symbol.number, q, p)
        back = self.first - (q - symbol.lag)
        if back <= 0:
            return super().value(symbol, q, p)
        if _is_last_level(self.layout, ring := self.rings[symbol.number]):
            kept = fm.variable(_last(ring.number))
        else:
            back -= (back - 1) % _stride(self.layout, ring)
            kept = self.state[len(self.sums) + self.delays.index((symbol.number, back))]
        if q == self.first:
            return kept
        is_first = self.tables.constant_or_shared(np.eye(1, self.layout.discrete.steps)[0])
        return fm.apply("where", is_first, super().value(symbol, q, p), kept)  # before point 0, it is the value there

    def _weight(self, table: int, q: int, p: int) -> Expr:
        """Of point q of each stage, at the later point p."""
        pairs, count = self.layout.discrete.by_pair[table], self.count
        columns = [pairs.column(point) for point in range(q, self.layout.last, count)]
        if p < count:
            return self.tables.constant_or_shared(np.array([column[p - q - 1] for column in columns]))
        channel = int(np.searchsorted(self.firsts, p - count, "right")) - 1
        bases = (basis[:, p - count - self.firsts[channel]] for basis in self.realisations[channel].bases[1:])
        return self.tables.shared(np.array([a[count - q - 1 :] @ b for a, b in zip(columns, bases)]))
