"""Cells of the state. Their sides are powers of two, from one origin, so a finer lattice never straddles a coarser."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...discrete.rules import ragged_range
from ...formula import EPSILON

KEY_BITS = 60


class Pieces(NamedTuple):
    """Boxes of the state, on the last axis, each with the move that led to it and its mode of the rules."""

    moves: Ints
    modes: Ints
    low: Floats
    high: Floats

    def only(self, keep: Ints) -> Pieces:
        return Pieces(*(array[..., keep] for array in self))


@dataclass(frozen=True)
class Lattice:
    """Each array is a column, with a row for each number of the state."""

    origin: Floats
    sides: Floats
    first: Floats
    counts: Ints

    @staticmethod
    def over(pieces: Pieces, origin: Floats, sides: Floats) -> Lattice:
        first = np.floor((pieces.low.min(axis=1, keepdims=True) - origin) / sides)
        last = np.floor((pieces.high.max(axis=1, keepdims=True) - origin) / sides)
        return Lattice(origin, sides, first, (last - first + 1).astype(np.int64))

    def _places(self, x: Floats) -> Ints:
        """They never fall as x rises, whatever the round-off. Beyond the lattice they are -1 or its count."""
        places = np.floor((x - self.origin) / self.sides) - self.first
        return np.clip(np.nan_to_num(places, nan=-1), -1, self.counts).astype(np.int64)

    def keys(self, modes: Ints, x: Floats) -> Ints:
        return self._keys(modes, self._places(x))

    def _keys(self, modes: Ints, places: Ints) -> Ints:
        keys = modes.astype(np.int64)
        for place, count in zip(places, self.counts):
            keys = keys * (count + 2) + place + 1
        return keys

    def count_pieces(self, pieces: Pieces) -> float:
        return float(np.prod(self._places(pieces.high) - self._places(pieces.low) + 1.0, axis=0).sum())

    def split(self, pieces: Pieces) -> tuple[Pieces, Ints]:
        """The boxes cut at the walls of the cells, and each part's cell."""
        places, last = self._places(pieces.low), self._places(pieces.high)
        source = np.arange(len(pieces.moves))
        for k in np.flatnonzero((places < last).any(axis=1)):
            counts = last[k, source] - places[k] + 1
            across = ragged_range(places[k], counts)
            source, places = source.repeat(counts), places.repeat(counts, axis=1)
            places[k] = across
        parts = pieces.only(source)
        wall = self.origin + (self.first + places) * self.sides
        blur = 4 * EPSILON * (np.abs(self.origin) + np.abs(wall) + self.sides)
        low = np.where(places < 0, parts.low, np.maximum(parts.low, wall - blur))
        high = np.where(places >= self.counts, parts.high, np.minimum(parts.high, wall + self.sides + blur))
        return parts._replace(low=low, high=high), self._keys(parts.modes, places)


def finest_sides(pieces: Pieces, origin: Floats, mode_count: int) -> Floats:
    """As fine as the keys can number, but not much finer than the boxes themselves."""
    low, high = pieces.low.min(axis=1, keepdims=True), pieces.high.max(axis=1, keepdims=True)
    bits = min((KEY_BITS - mode_count.bit_length()) // len(low) - 1, 32)
    size = np.maximum(np.abs(low), np.abs(high)) + np.abs(origin)
    return power_of_two(np.maximum((high - low) / 2.0**bits, 1e-10 * size + 1e-290))


def power_of_two(sides: Floats) -> Floats:
    return 2.0 ** np.ceil(np.log2(sides))
