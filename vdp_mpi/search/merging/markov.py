"""A problem whose memory is a few running sums and delayed values, as a map from one stage's numbers to the next's.

The map is the layout's own moves, put into each other. It is stated as a discrete problem with one point in a stage,
whose g is the next state itself, so that the enclosures of the bounds serve for it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import formula as fm
from ...arrays import Floats, Ints
from ...discrete import Discrete, PointKind, Term
from ...discrete.compose import Joining
from ...discrete.layout import Layout, read
from ...formula import Expr, Symbol
from ..bounding.blocks import MOST_CHOICES
from ..bounding.cells import Enclosure, Tables
from ..bounding.conditions import conjuncts

MAX_NUMBERS = 6  # in a state; the cells of more are too coarse to be of use
MAX_SIZE = 1_000  # operations in the map


@dataclass(frozen=True, eq=False)
class Markov:
    discrete: Discrete
    start: Floats
    rows: Ints
    """Stages × the state's numbers: the row of a node that holds each."""

    @cached_property
    def enclosures(self) -> tuple[Enclosure, Enclosure]:
        """Of a stage, and of T. The free numbers are the state, and the outputs are Φ, the state and the next state."""
        discrete, tables = self.discrete, Tables.of(self.discrete, self.discrete.by_point, {})
        free = tuple(Symbol("state", k) for k in range(len(self.start)))
        controls = tuple(Symbol("control", k) for k in range(len(discrete.levels)))

        def of_kind(kind: PointKind, following: list[Expr]) -> Enclosure:
            outputs = kind.cost, *map(fm.variable, free), *following
            conditions = tuple(clause for condition in kind.conditions for clause in conjuncts(condition.holds))
            return Enclosure(outputs, conditions, free, controls, discrete.levels, tables, len(outputs))

        stage, end = discrete.kinds
        return of_kind(stage, [term.g for term in discrete.terms]), of_kind(end, [fm.ZERO] * len(free))

    @staticmethod
    def of(layout: Layout) -> Markov | None:
        """None if the memory is longer than that."""
        if layout.channels or layout.discrete.rules.level_count > MOST_CHOICES or layout.per_stage > MAX_SIZE:
            return None
        stage = _Stage(layout)
        if not 0 < len(stage.state) <= MAX_NUMBERS:
            return None
        markov = stage.markov()
        return markov if len(fm.nodes(markov.discrete.formulas)) <= MAX_SIZE else None


class _Stage(Joining):
    def __init__(self, layout: Layout) -> None:
        self.sums = [row for row, (_, ratio) in enumerate(layout.sums) if ratio is not None]
        """The rows that last. What a point that does not last gives to the next is spent by the end of a stage."""
        self.strides = [layout.per_stage if symbol.kind == "control" else 1 for symbol in layout.ring_lengths]
        """A control keeps its value for a stage, so one number does for that."""
        self.delays = [
            (ring, back)
            for ring, length in enumerate(layout.ring_lengths.values())
            for back in range(1, length + 1, self.strides[ring])
        ]
        """(ring, how many points back)."""
        self.state = [read("state", k) for k in range(len(self.sums) + len(self.delays))]
        kept = dict(zip(self.sums, self.state))
        super().__init__(layout, [kept.get(row, fm.ZERO) for row in range(layout.fixed)], layout.per_stage)

    def markov(self) -> Markov:
        layout = self.layout
        start = np.append(layout.root[self.sums], np.zeros(len(self.delays)))
        discrete = self.discrete(np.outer(start, np.eye(1, layout.discrete.steps + 1)))
        in_node = [
            [*self.sums, *(layout.ring_row(ring, q - back) for ring, back in self.delays)]
            for q in range(0, layout.last + 1, layout.per_stage)
        ]
        return Markov(discrete, start, np.array(in_node))

    def terms(self) -> list[Term]:
        following = [self.rows[row] for row in self.sums]
        following += [self.value(Symbol("past", ring, back), self.count, 0) for ring, back in self.delays]
        return [Term(k, self.RECURRENCE, formula) for k, formula in enumerate(following)]

    def value(self, symbol: Symbol, q: int, p: int) -> Expr:
        """A delayed value from before the stage is a number of the state."""
        back = self.first - (q - symbol.lag)
        if back <= 0:
            return super().value(symbol, q, p)
        back -= (back - 1) % self.strides[symbol.number]
        kept = self.state[len(self.sums) + self.delays.index((symbol.number, back))]
        if q == self.first:
            return kept
        is_first = self.tables.constant_or_shared(np.eye(1, self.layout.discrete.steps)[0])
        return fm.apply("where", is_first, super().value(symbol, q, p), kept)  # before point 0, it is the value there
