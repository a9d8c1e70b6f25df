"""The arcs of one stage of a decision diagram, in NumPy. `arcs.h` does the same in C.

Within a box, x = middle + radius·δ with δ from -1 to 1. A *step* is a move out of a box. An *arc* is a step together
with a box of the next stage that its image meets. On the part of δ that can take an arc,

    the move's cost + W(the next state) ≥ value + slope·δ + Σ bend·δ²,

which is a *piece*. Every array here has the steps or the arcs on its first axis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Bools, Floats, Ints
from ...discrete.rules import ragged_range
from .records import Layer, Records, taken

ROUND_OFF = 1e-14  # of a sum of some twenty terms, against their size
VAGUE = 0.1  # a line whose rest is more than this share of its spread needs a new patch


def frame_of(boxes: Records) -> tuple[Floats, Floats]:
    """Return the middles and the radii."""
    middle = boxes["low"] / 2 + boxes["high"] / 2
    return middle, np.maximum(boxes["high"] - middle, middle - boxes["low"])


class Part(NamedTuple):
    """A smaller box, in δ."""

    middle: Floats
    radius: Floats


class Line(NamedTuple):
    """A number that is within `rest` of centre + slope·δ."""

    centre: Floats
    rest: Floats
    slope: Floats

    @staticmethod
    def of(rows: Records, at: Floats, size: Floats) -> Line:
        """The patch's δ is at + size·δ."""
        return Line(rows["centre"] + (rows["slope"] * at).sum(axis=1), rows["rest"], rows["slope"] * size)

    def only(self, keep: Ints) -> Line:
        return Line(*(array[keep] for array in self))

    def ends(self, part: Part) -> tuple[Floats, Floats]:
        centre = self.centre + (self.slope * part.middle).sum(axis=1)
        reach = self.rest + (np.abs(self.slope) * part.radius).sum(axis=1)
        return centre - reach, centre + reach

    @property
    def spread(self) -> Floats:
        return np.abs(self.slope).sum(axis=1)

    @property
    def is_vague(self) -> Bools:
        return self.rest > VAGUE * self.spread + 1e-10 * np.abs(self.centre)

    def miss(self, anchor: Floats, low: Floats | float, high: Floats | float) -> Floats:
        """Return by how far the line is outside these ends at the anchor, as a share of its reach."""
        value = self.centre + (self.slope * anchor).sum(axis=1)
        return np.fmax(np.maximum(low - value, value - high) / (self.spread + self.rest), 0.0)

    def narrow(self, part: Part, low: Floats | float, high: Floats | float) -> tuple[Part, Bools]:
        """Return the part in which the line can be between these ends, and whether there is any (Gauss-Seidel)."""
        least, most = self.ends(part)
        above, below, width = (high - least)[:, None], (most - low)[:, None], 2 * part.radius
        up = np.fmin(np.where(self.slope > 0, above, below) / np.abs(self.slope), width)
        down = np.fmin(np.where(self.slope > 0, below, above) / np.abs(self.slope), width)
        narrowed = Part(part.middle + (up - down) / 2, np.fmax(up + down - width, 0.0) / 2 + ROUND_OFF)
        return narrowed, ~((above < 0) | (below < 0))[:, 0]


class Piece(NamedTuple):
    value: Floats
    slope: Floats
    bend: Floats
    part: Part

    def only(self, keep: Ints) -> Piece:
        return Piece(self.value[keep], self.slope[keep], self.bend[keep], Part(*(array[keep] for array in self.part)))

    def lowest(self, slope: Floats | float = 0.0) -> Floats:
        """Return the least of the piece less slope·δ, on its part."""
        steep, (middle, radius) = self.slope - slope, self.part
        at = np.fmin(np.fmax(-steep / (2 * self.bend), middle - radius), middle + radius)
        return np.fmax(self.value + ((steep + self.bend * at) * at).sum(axis=1), -np.inf)


class Steps:
    """Those out of a layer's boxes. `low` and `high` hold the image, and `least` is a lower bound of the cost."""

    def __init__(self, layer: Layer) -> None:
        patches, (middle, radius) = taken(layer.patches, layer.boxes["patch"]), frame_of(layer.boxes)
        counts = (patches["last"] - patches["first"]) * (layer.boxes["floor"] < np.inf)
        self.source = source = np.arange(len(counts)).repeat(counts)
        self.moves = moves = taken(layer.moves, ragged_range(patches["first"], counts))
        unit = np.where(patches["radius"] > 0, patches["radius"], np.inf)
        at, size = ((middle - patches["middle"]) / unit)[source], (radius / unit)[source]
        part, self.is_possible = Part(np.zeros(at.shape), np.ones(at.shape)), np.ones(len(source), bool)
        self.miss, self.is_doubtful = np.zeros(len(source)), moves["is_doubtful"] > 0
        for rows in moves["margins"].T:
            if (rows["high"] > 0).any():
                margin = Line.of(rows, at, size)
                part, is_left = margin.narrow(part, -np.inf, 0.0)
                self.is_possible &= is_left
                self.is_doubtful |= (margin.centre + margin.spread + margin.rest > 0) & margin.is_vague
                self.miss += margin.miss(layer.boxes["anchor"][source], -np.inf, 0.0)
        self.image = [Line.of(rows, at, size) for rows in moves["image"].T]
        low, high = np.transpose([line.ends(part) for line in self.image], (1, 2, 0))
        self.low, self.high = np.fmax(low, moves["image"]["low"]), np.fmin(high, moves["image"]["high"])
        self.is_possible &= (self.low <= self.high).all(axis=1)
        self.is_doubtful |= np.any([line.is_vague for line in self.image], axis=0)
        self.cost, self.curved = _cost_of(moves["cost"], at, size, part)
        self.least = np.fmax(self.cost.lowest(), moves["cost"]["low"])
        clock.spend(4e-4 + 3e-7 * at.size)


def _cost_of(forms: Records, at: Floats, size: Floats, part: Part) -> tuple[Piece, Floats]:
    """Return the cost as a piece, and the size of its second-order terms in each axis.

    The cross terms go by 2·|δ(k)·δ(l)| ≤ δ(k)² + δ(l)². Where the form is poor, the cost's lower end stands in.
    """
    pull = (forms["curvature"] * at[:, None]).sum(axis=2)
    diagonal = np.einsum("mkk->mk", forms["curvature"]) * size**2
    curved = (np.abs(forms["curvature"]) * size[:, None]).sum(axis=2) * size
    bend = diagonal + np.abs(diagonal) - curved
    value = forms["centre"] - forms["rest"] + ((forms["slope"] + pull) * at + np.minimum(bend, 0.0)).sum(axis=1)
    is_good = (value >= forms["low"])[:, None]
    slope, bend = np.where(is_good, (forms["slope"] + 2 * pull) * size, 0.0), np.where(is_good, np.maximum(bend, 0), 0)
    return Piece(np.fmax(value, forms["low"]), slope, bend, part), curved


def meeting(boxes: Records, modes: Ints, low: Floats, high: Floats) -> tuple[Ints, Ints]:
    """Return each pair of a given box and a live box of the same mode that meets it, in order.

    Neighbours in a layer are near each other, so the hulls of 2, 4, 8, … of them make a search tree.
    """
    hulls = [np.column_stack([boxes["mode"], boxes["low"], -boxes["mode"], -boxes["high"]])]
    hulls[0][boxes["floor"] == np.inf, 0] = np.inf
    while len(hulls[-1]) > 1:
        hulls.append(np.minimum.reduceat(hulls[-1], np.arange(0, len(hulls[-1]), 2)))
    reach = np.column_stack([modes, high, -modes, -low])
    given, found = np.arange(len(modes)), np.zeros(len(modes), int)
    for level in reversed(hulls):
        given, found = given.repeat(2), (2 * found[:, None] + [0, 1]).ravel()
        clock.spend(3e-5 + 8e-9 * len(found) * reach.shape[1])
        meets = (level.take(found, axis=0, mode="clip") <= reach[given]).all(axis=1) & (found < len(level))
        given, found = given[meets], found[meets]
    return given, found


class Arcs:
    """Those of the chosen steps, in the order of their sources. `least` is a lower bound of the piece's left side.

    W is the larger of a plane and a floor. A piece takes a mixture of the two, by how far the plane is the larger.
    """

    def __init__(self, steps: Steps, chosen: Ints, following: Records) -> None:
        step, target = meeting(following, steps.moves["mode"][chosen], steps.low[chosen], steps.high[chosen])
        step, targets = chosen[step], taken(following, target)
        part, is_possible = steps.cost.only(step).part, np.ones(len(step), bool)
        is_cut = (targets["low"] > steps.low[step]) | (targets["high"] < steps.high[step])
        lows, highs = np.where(is_cut, targets["low"], -np.inf), np.where(is_cut, targets["high"], np.inf)
        for line, low, high in zip(steps.image, lows.T, highs.T):
            part, is_left = line.only(step).narrow(part, low, high)
            is_possible &= is_left
        kept = np.flatnonzero(is_possible)
        self.step, self.target, self.targets = step[kept], target[kept], taken(targets, kept)
        self.source, self.image = steps.source[self.step], [line.only(self.step) for line in steps.image]
        cost, part = steps.cost.only(self.step), Part(part.middle[kept], part.radius[kept])
        offset, floor = self.targets["offset"], self.targets["floor"]
        above, slope = offset - floor - ROUND_OFF * (np.abs(offset) + np.abs(floor)), np.zeros(cost.slope.shape)
        for line, weight in zip(self.image, self.targets["slope"].T):
            above += weight * line.centre - np.abs(weight) * line.rest
            slope += weight[:, None] * line.slope
        reach = (np.abs(slope) * part.radius).sum(axis=1)
        share = np.fmin(np.fmax((above + (slope * part.middle).sum(axis=1) + reach) / (2 * reach), 0.0), 1.0)
        floor = floor - ROUND_OFF * np.abs(floor)
        value = np.fmax(cost.value + floor + np.where(share > 0, share * above, 0.0), -np.inf)
        self.piece = Piece(value, cost.slope + share[:, None] * slope, cost.bend, part)
        self.least = np.fmax(self.piece.lowest(), steps.least[self.step] + floor)
        clock.spend(4e-4 + 4e-7 * slope.size)
