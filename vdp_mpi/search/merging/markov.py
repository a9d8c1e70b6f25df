"""A problem whose memory is a few running sums and delayed values, as a map from one stage's numbers to the next's.

The map is the layout's own moves, put into each other. It is stated as a discrete problem with one point in a stage,
whose g is the next state itself, so that the enclosures of the bounds serve for it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ... import formula as fm
from ...arrays import Floats, Ints
from ...discrete import Condition, Pairs, PointKind, PointTables, Term
from ...discrete.layout import Move
from ...formula import Expr, Symbol
from ...kernels import Layout
from ..bounding.coordinates import MAX_CHOICES, Coordinates

MAX_NUMBERS = 6  # in a state; the cells of more are too coarse to be of use
MAX_SIZE = 1_000  # operations in the map


@dataclass(frozen=True, eq=False)
class Markov:
    coordinates: Coordinates
    """Its free numbers are the state, and the outputs of its enclosures are Φ, the state and the next state."""
    start: Floats
    rows: Ints
    """Stages × the state's numbers: the row of a node that holds each."""

    @staticmethod
    def of(layout: Layout) -> Markov | None:
        """None if the memory is longer than that."""
        if layout.channels or layout.discrete.rules.level_count > MAX_CHOICES or layout.per_stage > MAX_SIZE:
            return None
        stage = _Stage(layout)
        if not 0 < len(stage.state) <= MAX_NUMBERS:
            return None
        markov = stage.markov()
        return markov if len(fm.nodes(markov.coordinates.discrete.formulas)) <= MAX_SIZE else None


class _Stage:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.steps = layout, layout.discrete.steps
        self.tables = PointTables(self.steps + 1)
        self.sums = [row for row, (_, ratio) in enumerate(layout.sums) if ratio is not None]
        self.is_control = [symbol.kind == "control" for symbol in layout.ring_lengths]
        self.delays = [
            (ring, back)
            for ring, length in enumerate(layout.ring_lengths.values())
            for back in range(1, length + 1, layout.per_stage if self.is_control[ring] else 1)
        ]
        """(ring, how many points back). A control keeps its value for a stage, so one number does for that."""
        self.state = [fm.variable(Symbol("state", k)) for k in range(len(self.sums) + len(self.delays))]
        self.records: list[list[Expr]] = []

    def markov(self) -> Markov:
        layout, original = self.layout, self.layout.discrete
        rows = self._rows_at_start()
        at_end = self._kind([layout.moves[-1]], [self._values(layout.moves[-1], rows, None)], lasting=False)
        moves, values = [layout.moves[kind] for kind in original.kind_of[: layout.per_stage]], []
        for offset, move in enumerate(moves):
            values.append(self._values(move, rows, offset))
            self.records.append([fm.substitute(record, values[-1]) for record in move.records])
            rows = [fm.substitute(value, values[-1]) for value in move.sums]
        following = [rows[row] for row in self.sums]
        following += [self._past(ring, layout.per_stage - back) for ring, back in self.delays]
        in_stage = self._kind(moves, values, lasting=True)
        start = np.append(layout.root[self.sums], np.zeros(len(self.delays)))
        discrete = replace(
            original,
            grid=original.grid.with_plain_points(1),
            x0=np.outer(start, np.eye(1, self.steps + 1)),
            terms=tuple(Term(k, 0, formula) for k, formula in enumerate(following)),
            kinds=(in_stage, at_end),
            kind_of=np.append(np.zeros(self.steps, int), 1),
            by_point=self.tables.by_point,
            by_pair=(Pairs.next_only(self.steps),),
            comparisons=(),
        )
        in_node = [
            [*self.sums, *(layout.ring_row(ring, q - back) for ring, back in self.delays)]
            for q in range(0, layout.last + 1, layout.per_stage)
        ]
        return Markov(Coordinates(discrete), start, np.array(in_node))

    def _rows_at_start(self) -> list[Expr]:
        """What a point that does not last gives to the next is spent by the end of a stage."""
        return [
            self.state[self.sums.index(row)] if row in self.sums else fm.ZERO for row in range(len(self.layout.sums))
        ]

    def _values(self, move: Move, rows: list[Expr], offset: int | None) -> dict[Symbol, Expr]:
        """For the symbols of the move at this point of a stage; None is the point at T."""
        layout = self.layout
        points = slice(layout.last, None) if offset is None else slice(offset, layout.last, layout.per_stage)
        formulas = [*move.costs, move.holds, *move.sums, *move.records]
        values = {}
        for symbol in sorted(frozenset().union(*(formula.symbols for formula in formulas))):
            if symbol.kind == "point":
                values[symbol] = self.tables.constant_or_shared(layout.by_point[symbol.number, points])
            elif symbol.kind == "past":
                values[symbol] = self._past(symbol.number, (offset or 0) - symbol.lag)
            else:
                values[symbol] = (rows if symbol.kind == "row" else layout.of_level)[symbol.number]
        return values

    def _past(self, ring: int, offset: int) -> Expr:
        """At a point counted from the start of the stage."""
        if offset >= 0:
            return self.records[offset][ring]
        stride = self.layout.per_stage if self.is_control[ring] else 1
        back = (math.ceil(-offset / stride) - 1) * stride + 1
        kept = self.state[len(self.sums) + self.delays.index((ring, back))]
        if not self.records:
            return kept
        is_first = self.tables.constant_or_shared(
            np.eye(1, self.steps)[0]
        )  # before point 0, a ring gives the value there
        return fm.apply("where", is_first, self.records[0][ring], kept)

    def _kind(self, moves: list[Move], values: list[dict[Symbol, Expr]], lasting: bool) -> PointKind:
        cost = fm.total(fm.substitute(part, own) for move, own in zip(moves, values) for part in move.costs)
        conditions = [fm.substitute(move.holds, own) for move, own in zip(moves, values) if move.holds is not fm.ONE]
        return PointKind(cost, tuple(Condition("", holds) for holds in conditions), lasting)
