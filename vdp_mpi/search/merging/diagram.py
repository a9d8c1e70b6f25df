"""A relaxed decision diagram: Bellman's recursion over cells of the state, in interval arithmetic.

Going forward, the histories of a stage that share a cell and a mode of the rules are merged into the box that holds
them all. Nothing is rounded to the cell, so histories with the same sums merge exactly, and no merge changes what
is admissible: a box only ever allows more. Going back, each box gets a plane that lies under the cost to go,

    V(i, x) ≥ offset + slope·x,     offset = the least of Φ + V(i+1, ·) − slope·x over the box and its moves.

With the slope of the best move, a box gives away only the square of its size. What each move costs above the plane is
its *excess*. A history costs V(0) plus its excesses, so a box that cannot be reached cheaply is left out of the next,
finer diagram.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ... import clock
from ...arrays import Bools, Floats, Ints
from ..bounding.cells import ROUND_OFF, Boxes, Cells
from ..jobs import checkpoint
from .lattice import Lattice, Pieces, finest_sides, power_of_two
from .markov import Markov


@dataclass(frozen=True)
class OuterBounds:
    """What other bounds know, by stage. Each array is stages × the state's numbers, except `offsets`."""

    low: Floats
    high: Floats
    slopes: Floats
    offsets: Floats
    """The cost to go is at least offset + slope·x."""


@dataclass
class Layer:
    """The boxes of one stage, in the order of their keys, and the arcs that lead to them."""

    lattice: Lattice
    keys: Ints
    modes: Ints
    low: Floats
    high: Floats
    lagrangian: Floats
    """The least cost so far, with the outer's slope·x."""
    arc_moves: Ints
    arc_boxes: Ints
    move_boxes: Ints
    """For each move, the box of the stage before that makes it. `move_choices` has its choice in the enclosure."""
    move_choices: Ints
    offset: Floats = field(init=False)
    slope: Floats = field(init=False)
    arc_excess: Floats = field(init=False)
    excess: Floats = field(init=False)
    """The least excess with which each box can be reached."""

    def find(self, keys: Ints) -> tuple[Ints, Bools]:
        boxes = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return boxes, self.keys[boxes] == keys


class TooLarge(Exception):
    """The boxes have grown without bound, or the rules alone tell too many of them apart."""


class Diagram:
    """It holds every history that costs less than `cutoff`, in about `width` arcs a stage.

    An `exact` one merges only histories with the same future, and is TooLarge if that takes more.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        markov: Markov,
        outer: OuterBounds,
        cutoff: float,
        width: int,
        coarser: Diagram | None,
        exact: bool = False,
        compiled: bool = False,
    ) -> None:
        self.markov, self.outer = markov, outer
        self.cutoff, self.width = cutoff, width
        self.exact, self.compiled = exact, compiled
        self.steps = markov.discrete.steps
        self.size = len(markov.start)
        self.origin: Floats = coarser.origin if coarser else _origin(markov, outer)
        self._coarseness = 0
        self.value = cutoff
        """No history costs less."""
        self.layers = [self._root()]
        for stage in range(self.steps):
            checkpoint()
            if (layer := self._next_layer(stage, coarser)) is None:
                self.layers = []
                return
            self.layers.append(layer)
        for stage in range(self.steps, -1, -1):
            checkpoint(8e-4 + 2.5e-7 * self.size * len(self.layers[stage].arc_moves))
            self._go_back(stage)
        self.at_root = float(self.cost_to_go(0, np.zeros(1, int), markov.start[:, None])[0])
        self.at_root -= ROUND_OFF * float(np.abs(self.layers[0].slope[:, 0]) @ np.abs(markov.start))
        self.value = min(self.at_root, cutoff)
        self._add_up_excess()

    @property
    def arcs(self) -> int:
        return sum(len(layer.arc_moves) for layer in self.layers)

    def cost_to_go(self, stage: int, modes: Ints, x: Floats) -> Floats:
        """A lower bound for each state; inf for one through which no history can beat the cutoff."""
        layer = self.layers[stage]
        boxes, found = layer.find(layer.lattice.keys(modes, x))
        return np.where(found, layer.offset[boxes] + (layer.slope[:, boxes] * x).sum(axis=0), np.inf)

    def _root(self) -> Layer:
        start, zero = self.markov.start[:, None], np.zeros(1, int)
        pieces = Pieces(zero, zero, start, start)
        lattice = Lattice.over(pieces, self.origin, finest_sides(pieces, self.origin, 1))
        lagrangian = self.outer.slopes[0] @ start - ROUND_OFF * np.abs(self.outer.slopes[0]) @ np.abs(start)
        return Layer(
            lattice, lattice.keys(zero, start), zero, start, start, lagrangian, zero[:0], zero[:0], zero[:0], zero[:0]
        )

    def _cells(self, stage: int, boxes: Ints, choices: Ints) -> Cells:
        layer, enclosure = self.layers[stage], self.markov.enclosures[stage == self.steps]
        low, high = layer.low[:, boxes], layer.high[:, boxes]
        return enclosure(
            Boxes(np.full(len(boxes), stage), choices, low, high), _is_wide(low, high).any(), self.compiled
        )

    def _weights(self, own: Floats, following: Floats) -> Floats:
        """For Φ − own·x + following·(the next state)."""
        own, following = np.broadcast_arrays(own, following)
        return np.vstack([np.ones(own.shape[1]), -own, following])

    # Forward

    def _next_layer(self, stage: int, coarser: Diagram | None) -> Layer | None:
        layer, outer = self.layers[stage], self.outer
        boxes, choices, modes = self.markov.moves(layer.modes)
        clock.spend(1e-3 + (5e-8 + 2e-7 * self.size) * len(boxes))
        cells = self._cells(stage, boxes, choices)
        lagrangian = layer.lagrangian[boxes] + cells.lowest(self._weights(*outer.slopes[stage : stage + 2, :, None]))
        lagrangian -= ROUND_OFF * np.abs(np.nan_to_num(lagrangian, posinf=0))
        low, high = (end[1 + self.size :] for end in cells.extent())
        low, high = np.fmax(low, outer.low[stage + 1, :, None]), np.fmin(high, outer.high[stage + 1, :, None])
        kept = np.flatnonzero(
            cells.possible & (low <= high).all(axis=0) & ~(lagrangian + outer.offsets[stage + 1] >= self.cutoff)
        )
        pieces = Pieces(np.arange(len(kept)), modes[kept], low[:, kept], high[:, kept])
        if coarser:
            pieces = coarser.within_reach(stage + 1, pieces, self.cutoff)
        if not len(pieces.moves):
            return None
        if not np.abs([pieces.low, pieces.high]).max() < 1e100:
            raise TooLarge
        lattice, pieces, keys = self._in_cells(pieces, coarser.layers[stage + 1].lattice.sides if coarser else np.inf)
        is_first = np.diff(keys, prepend=-1) > 0
        firsts = np.flatnonzero(is_first)
        return Layer(
            lattice,
            keys[firsts],
            pieces.modes[firsts],
            np.minimum.reduceat(pieces.low, firsts, axis=1),
            np.maximum.reduceat(pieces.high, firsts, axis=1),
            np.minimum.reduceat(lagrangian[kept][pieces.moves], firsts),
            arc_moves=pieces.moves.astype(np.int32),
            arc_boxes=(np.cumsum(is_first) - 1).astype(np.int32),
            move_boxes=boxes[kept].astype(np.int32),
            move_choices=choices[kept].astype(np.uint16),
        )

    def within_reach(self, stage: int, pieces: Pieces, cutoff: float) -> Pieces:
        """The parts of these boxes through which a history may still beat the cutoff."""
        layer = self.layers[stage]
        pieces, keys = layer.lattice.split(pieces)
        boxes, found = layer.find(keys)
        low, high = np.maximum(pieces.low, layer.low[:, boxes]), np.minimum(pieces.high, layer.high[:, boxes])
        too_dear = self.at_root + layer.excess[boxes] >= cutoff + ROUND_OFF * self.steps * abs(self.at_root)
        return pieces._replace(low=low, high=high).only(np.flatnonzero(found & ~too_dear & (low <= high).all(axis=0)))

    def _in_cells(self, pieces: Pieces, coarsest: Floats | float) -> tuple[Lattice, Pieces, Ints]:
        """On the finest lattice that keeps within the width, in the order of their keys."""
        finest = finest_sides(pieces, self.origin, self.markov.mode_count)
        span = np.maximum(pieces.high.max(axis=1, keepdims=True) - pieces.low.min(axis=1, keepdims=True), finest)
        for family in np.unique(self.markov.families):
            span[self.markov.families == family] = span[self.markov.families == family].max()
        most = len(span) * int(np.log2(span / finest).max() + 1)
        if self.exact and (pieces.high - pieces.low > finest).any():
            raise TooLarge
        finest = np.maximum(finest, 0.3 * np.median(pieces.high - pieces.low, axis=1, keepdims=True))

        def attempt(halvings: int) -> tuple[Lattice, Pieces, Ints] | None:
            """The numbers of the state are halved in turn."""
            each = (halvings + np.arange(len(span))[:, None]) // len(span)
            sides = np.minimum(power_of_two(np.maximum(span / 2.0**each, finest)), np.maximum(coarsest, finest))
            lattice = Lattice.over(pieces, self.origin, sides)
            if halvings and lattice.count_pieces(pieces) > 2 * max(self.width, len(pieces.moves)):
                return None
            parts, keys = lattice.split(pieces)
            clock.spend(3e-4 + (6e-8 + 6e-8 * self.size) * len(keys))
            order = np.argsort(keys)
            boxes = np.count_nonzero(np.diff(keys[order])) + 1
            arcs_next = boxes * len(keys) / len(self.layers[-1].keys)
            if arcs_next > (self.width if halvings else 20 * self.width):
                return None
            return lattice, parts.only(order), keys[order]

        halvings, step = (most if self._coarseness == 0 else min(self._coarseness + 1, most)), 1
        while (found := attempt(halvings)) is None:
            if halvings == 0 or self.exact:
                raise TooLarge
            halvings = max(min(halvings - step, len(span) + 2 * self.width.bit_length()), 0)
        self._coarseness = 0 if halvings == most else halvings
        return found

    # Back

    def _go_back(self, stage: int) -> None:
        layer = self.layers[stage]
        count, nothing = len(layer.keys), np.zeros((self.size, 1))
        if stage == self.steps:
            boxes = np.arange(count)
            cells = self._cells(stage, boxes, self.markov.choices_at_end(layer.modes))
            offsets, slopes = np.where(cells.possible, 0.0, np.inf), nothing
        else:
            following = self.layers[stage + 1]
            boxes = following.move_boxes[following.arc_moves]
            cells = self._cells(stage, following.move_boxes, following.move_choices).only(following.arc_moves)
            offsets, slopes = following.offset[following.arc_boxes], following.slope[:, following.arc_boxes]
        layer.slope = self._slopes(stage, cells, boxes, offsets, slopes)

        def by_arc() -> Floats:
            values = offsets + cells.lowest(self._weights(layer.slope[:, boxes], slopes))
            return np.where(offsets == np.inf, np.inf, np.fmax(values * (1 - ROUND_OFF * np.sign(values)), -np.inf))

        values = by_arc()
        layer.offset = np.full(count, np.inf)
        np.minimum.at(layer.offset, boxes, values)
        # Where the other bounds know better, their plane stands in.
        slope, offset = self.outer.slopes[stage, :, None], self.outer.offsets[stage]
        is_worse = layer.offset + ((layer.slope - slope) * (layer.low + layer.high) / 2).sum(axis=0) < offset
        if is_worse.any():
            layer.slope[:, is_worse] = slope
            values = by_arc()
            layer.offset = np.full(count, np.inf)
            np.minimum.at(layer.offset, boxes, values)
            layer.offset[is_worse] = np.maximum(layer.offset[is_worse], offset)
        if stage < self.steps:
            following.arc_excess = np.where(values == np.inf, np.inf, values - layer.offset[boxes])
            following.arc_excess = np.fmax(following.arc_excess, -np.inf)

    def _slopes(self, stage: int, cells: Cells, boxes: Ints, offsets: Floats, slopes: Floats) -> Floats:
        """For each box, the gradient of the arc that is best for its centre. Any other would be valid too."""
        layer = self.layers[stage]
        found = np.zeros(layer.low.shape)
        if not cells.taylor:
            return found
        weights = np.broadcast_to(self._weights(np.zeros((self.size, 1)), slopes), cells.low.shape)
        at_centre = offsets + (weights * cells.taylor.centre).sum(axis=0)
        is_taken = np.ones(len(boxes), bool)
        if stage < self.steps:  # a neighbour's plane may be lower there, and has the wrong slope
            following, image = self.layers[stage + 1], cells.taylor.centre[1 + self.size :]
            is_taken = (
                following.lattice.keys(following.modes[following.arc_boxes], image)
                == following.keys[following.arc_boxes]
            )
        for arcs in np.flatnonzero(~is_taken), np.flatnonzero(is_taken):
            least = np.full(len(layer.keys), np.inf)
            np.fmin.at(least, boxes[arcs], at_centre[arcs])
            best = arcs[(at_centre[arcs] == least[boxes[arcs]]) & np.isfinite(at_centre[arcs])]
            found[:, boxes[best]] = (weights[:, None, best] * cells.taylor.slope[..., best]).sum(axis=0)
        found = np.where(_is_wide(layer.low, layer.high), 2 * found / (layer.high - layer.low), 0.0)
        return np.nan_to_num(found, posinf=0, neginf=0)

    def _add_up_excess(self) -> None:
        self.layers[0].excess = np.zeros(1)
        for layer, following in zip(self.layers, self.layers[1:]):
            reached = layer.excess[following.move_boxes[following.arc_moves]] + following.arc_excess
            following.excess = np.minimum.reduceat(reached, np.flatnonzero(np.diff(following.arc_boxes, prepend=-1)))
            following.excess = np.fmax(following.excess * (1 - ROUND_OFF * np.sign(following.excess)), -np.inf)


def _is_wide(low: Floats, high: Floats) -> Bools:
    """Wider than round-off. A plane over a box that is not would only bring round-off of its own."""
    return high - low > 1e-9 * np.maximum(np.abs(low), np.abs(high))


def _origin(markov: Markov, outer: OuterBounds) -> Floats:
    """Not a round number, so that the sums that a schedule reaches do not lie on the walls of cells."""
    ends = np.abs(np.vstack([outer.low, outer.high, markov.start]))
    size = np.median(np.where(ends < 1e100, ends, 0.0), axis=0)
    return -np.where(size > 0, size, 1e-3)[:, None] / np.pi
