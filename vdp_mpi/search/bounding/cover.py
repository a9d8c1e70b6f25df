"""The cells of a block that are left at one point, and the least that a combination of its parts can be on them.

A state's range is carried from one point to the next by such a combination, so whatever is given away adds up over the
grid. A Taylor form always gives something away. So the cells that matter are bounded again by the mean value theorem,
about Baumann's optimal centre. Where the combination is monotone that centre is a corner, and the bound is exact. This
is what keeps a population positive, or a share under 1, as differential inequalities do for the continuous equation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from .cells import Boxes, Cells, least_sum, product_of_sizes, times
from .lure import Block, Read
from .taylor import ROUND_OFF, magnitude

ROUNDS = 5  # of cutting the cells on which the bound is not yet close
MOST_OPEN = 1_500  # cells in a round
TOLERANCE = 0.02, 1e-5  # as shares of what the entries add: at the least place found, and at most


@dataclass(frozen=True)
class Cover:
    block: Block
    boxes: Boxes
    cells: Cells
    compiled: bool

    def least_slopes(self, weights: Floats, read: Read) -> Floats | float:
        """Estimate, for each key, the least slope of weights·outputs in one of the block's arguments."""
        block = self.block
        places = [k for k, each in enumerate(block.free) if each.kind == "state" and each[1:] == read]
        if not (places and self.cells.taylor and weights.any()):
            return 0.0
        groups, slopes = self._sampled_slopes
        slopes = weights[weights != 0] @ slopes[weights != 0, places[0]]
        np.fmin.at(least := np.full(block.groups, np.nan), groups, np.where(np.isfinite(slopes), slopes, np.nan))
        return np.where(np.isfinite(least), least, 0.0)[block.group_of_key]

    @cached_property
    def _sampled_slopes(self) -> tuple[Ints, Floats]:
        """The groups and the outputs' slopes at the middle of each cell, and at the corners of the box around all."""
        assert self.cells.taylor
        boxes, enclosure, count = self.boxes, self.block.enclosure, len(self.block.free)
        choices, *is_high = np.indices([enclosure.choices.shape[1], *[2] * count]).reshape(1 + count, -1)
        corners = np.where(is_high, boxes.high.max(axis=1, keepdims=True), boxes.low.min(axis=1, keepdims=True))
        at_corners = enclosure.with_slopes(
            Boxes(boxes.points[0] + 0 * choices, choices, corners, corners), self.compiled
        )[1]
        slopes = np.concatenate([at_corners.low, self.cells.taylor.slope / boxes.middle_and_radius()[1]], axis=2)
        return np.append(choices, boxes.choices) // self.block.variants, slopes

    def least_by_key(self, directions: Floats) -> Floats:
        """Return a lower bound of each row of directions·outputs for each key. It is inf where a key has no cell."""
        block, lower = self.block, self.cells.lowest_along(directions)
        rows, cells = np.indices(lower.shape).reshape(2, -1)
        tasks: Ints = rows * block.groups + self.boxes.choices[cells] // block.variants
        lower = lower.ravel()
        if self.cells.taylor and block.free and not block.enclosure.is_linear:
            tasks, lower = self._refined(directions, tasks, cells, lower)
        np.minimum.at(least := np.full(len(directions) * block.groups, np.inf), tasks, lower)
        return least.reshape(len(directions), -1)[:, block.group_of_key]

    def _refined(self, directions: Floats, tasks: Ints, cells: Ints, lower: Floats) -> tuple[Ints, Floats]:
        """Return boxes' tasks and lower bounds after branch and bound. A task is a direction and a group."""
        groups, count = self.block.groups, directions.shape[1]
        low, high = self.cells.low[:count], self.cells.high[:count]
        of_entries = np.abs(directions)
        of_entries[:, [0, *(1 + k for k in range(count - 1) if k not in self.block.entries)]] = 0.0
        least_tolerance = TOLERANCE[1] * (of_entries @ magnitude(low, high)).max(axis=1)
        tolerances = TOLERANCE[0] * of_entries @ magnitude(0.0, np.clip(0.0, low, high)) + least_tolerance[:, None]
        doubts = np.abs(directions) @ self._doubts - tolerances
        np.fmin.at(enough := np.full(len(directions) * groups, np.inf), tasks, lower + doubts.ravel())
        is_open = (lower < enough[tasks]) & (least_tolerance > 0)[tasks // groups]
        boxes, settled = self.boxes.only(cells), []
        for _ in range(ROUNDS):
            if not 0 < np.count_nonzero(is_open) <= MOST_OPEN + len(self.boxes.points):
                break
            settled.append((tasks[~is_open], lower[~is_open]))
            boxes, tasks, cells, lower = boxes.only(is_open), tasks[is_open], cells[is_open], lower[is_open]
            rows = tasks // groups
            bound, values, boxes, sides = self._by_mean_values(directions[rows].T, boxes)
            tolerance = TOLERANCE[0] * (of_entries[rows].T * np.abs(values)).sum(axis=0) + least_tolerance[rows]
            np.fmin.at(enough, tasks, (directions[rows].T * values).sum(axis=0) - tolerance)
            lower = np.fmax(lower, bound - product_of_sizes(np.abs(directions[rows]), self._round_off[:, cells].T))
            is_open = ((lower < enough[tasks]) & (sides >= 0)).repeat(2)
            boxes, tasks, cells, lower = _halved(boxes, sides), tasks.repeat(2), cells.repeat(2), lower.repeat(2)
        all_tasks, bounds = map(np.concatenate, zip(*settled, (tasks, lower)))
        return all_tasks, bounds

    @cached_property
    def _doubts(self) -> Floats:
        """About how much each output's Taylor form gives away on each cell."""
        assert self.cells.taylor
        curvature = np.abs(self.cells.taylor.curvature)
        return np.fmin(2 * (self.cells.taylor.rest + curvature.sum(axis=(1, 2)) - curvature.trace(0, 1, 2)), 1e200)

    @cached_property
    def _round_off(self) -> Floats:
        """How far each output, as it is computed on each cell, may be from the function that the slopes are of."""
        middles = self.boxes.middle_and_radius()[0]
        low, high, nan = self.block.enclosure.plain(self.boxes._replace(low=middles, high=middles), self.compiled)
        sizes = np.maximum(np.abs(self.cells.low), np.abs(self.cells.high))[: len(low)]
        return np.where(nan, np.inf, 4 * (high - low) + 2 * ROUND_OFF * sizes)

    def _by_mean_values(self, weights: Floats, boxes: Boxes) -> tuple[Floats, Floats, Boxes, Ints]:
        """Bound weights·outputs on each box, where `weights` has shape (outputs, boxes).

        Also returns the outputs at the centres, the faces of the boxes on which the least lies, and the side of each
        that is best cut, or -1 if no cut would help.
        """
        enclosure, (low, high) = self.block.enclosure, boxes[2:]
        values, slopes = enclosure.with_slopes(boxes, self.compiled)
        clock.spend(2.5e-4 + 2e-8 * slopes.low.size)
        falls, rises = times(weights[:, None], slopes.low, slopes.high)
        falls, rises = np.minimum(least_sum(falls, 0), 0.0), np.maximum(-least_sum(-rises, 0), 0.0)
        low, high = np.where((rises == 0) & (falls < 0), high, low), np.where(falls == 0, low, high)
        centres = np.clip(low + (high - low) * np.nan_to_num(falls / (falls - rises), nan=0.5), low, high)
        losses = np.minimum(times(low - centres, rises, rises)[0], times(high - centres, falls, falls)[0])
        at_centres = enclosure.plain(boxes._replace(low=centres, high=centres), self.compiled)
        terms = np.vstack([times(weights, at_centres.low, at_centres.high)[0], losses])
        is_finite = np.isfinite(boxes.high - boxes.low).all(axis=0)
        bound = np.where(is_finite, least_sum(terms, 0), -np.inf)
        bound = np.fmax(bound, least_sum(times(weights, values.low, values.high)[0], 0))
        widths = (high - low) / (np.abs(low) + np.abs(high) + 1e-300)
        sides = np.where(np.isinf(losses).any(axis=0), widths.argmax(axis=0), losses.argmin(axis=0))
        sides = np.where(is_finite & losses.any(axis=0), sides, -1)
        return bound, at_centres.low, boxes._replace(low=low, high=high), sides


def _halved(boxes: Boxes, sides: Ints) -> Boxes:
    """Cut each box in two across this side; geometrically if the side is positive, since it may span decades."""
    low, high = (end[sides, np.arange(len(sides))] for end in (boxes.low, boxes.high))
    middles = np.where(low > 0, np.sqrt(np.maximum(low, 1e-4 * high)) * np.sqrt(high), low / 2 + high / 2)
    return boxes.halved(sides, np.fmin(np.fmax(middles, low), high))
