"""The linear part as a state-space system, so that multipliers can be tuned in work that grows only as the grid does.

The stages are taken in *segments* of a few. All that the earlier segments add to the later y is, to within round-off, a
combination of a few numbers ξ: as many as the ordinary equations have states, and a dozen or two for a smooth kernel.
They are found from singular vectors, as in Ho and Kalman's realisation. With w = (1, ξ, the segment's part of v),

    the segment's y = output·w,    (1, the next ξ) = onward·w.

No bound rests on this system.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ..jobs import checkpoint
from .lure import Block, LureForm, Read
from .multipliers import Multipliers
from .resolvent import BATCH, FLOP, response_to

TOLERANCE = 1e-10  # the singular values that are dropped, in units of a y's spread
NEGLIGIBLE = 1e-40  # smaller coefficients are dropped, since subnormal numbers are very slow


class Numbering:
    """Numbers, stage by stage, some items that each block has at each of its points. T counts as a stage."""

    def __init__(self, form: LureForm, blocks: Sequence[Block], widths: Sequence[int]) -> None:
        self._sizes = [len(block.points) * width for block, width in zip(blocks, widths)]
        stages = [block.points.repeat(width) // form.discrete.grid.per_stage for block, width in zip(blocks, widths)]
        of_items = np.concatenate([np.zeros(0, int), *stages])
        self._order = np.argsort(of_items, kind="stable")
        numbers = np.split(np.argsort(self._order), np.cumsum(self._sizes, dtype=int))
        self.of_blocks = [own.reshape(len(block.points), width) for own, block, width in zip(numbers, blocks, widths)]
        """For each block, its items' numbers as points × items."""
        self.starts = np.searchsorted(of_items[self._order], np.arange(form.discrete.steps + 2))
        """The first number of each stage, and then the count."""

    def gathered(self, by_block: Sequence[Floats]) -> Floats:
        """Return the vector of all items, given each block's as points × items."""
        return np.concatenate([own.ravel() for own in by_block])[self._order]

    def scattered(self, vector: Floats) -> list[Floats]:
        return [vector[own] for own in self.of_blocks]


class BlockDiagonal:
    """Builds each segment's part of a matrix that ties only the items of one block at one point."""

    def __init__(self, numbering: Numbering, cuts: Ints) -> None:
        """`cuts` is the first stage of each segment, and then the end."""
        pairs = [np.broadcast_arrays(own[:, :, None], own[:, None]) for own in numbering.of_blocks]
        rows, columns = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
        order, self._places = np.argsort(rows, kind="stable"), []
        ends = numbering.starts[cuts]
        for (first, end), own in zip(pairwise(ends), np.split(order, np.searchsorted(rows[order], ends[1:-1]))):
            self._places.append((end - first, (rows[own] - first) * (end - first) + columns[own] - first, own))

    def __call__(self, by_block: Sequence[Floats]) -> Iterator[Floats]:
        """Yield the segments' matrices, given each block's entries as points × items × items."""
        entries = np.concatenate([own.ravel() for own in by_block])
        clock.spend(6e-9 * entries.size)
        for size, places, own in self._places:
            matrix = np.zeros(size * size)
            matrix[places] = entries[own]
            yield matrix.reshape(size, size)


class Segment(NamedTuple):
    output: Floats
    onward: Floats
    known: int
    """The length of (1, ξ)."""
    slope: Floats
    """The linear costs are the sum over the segments of slope·w."""


class StateSpace:
    def __init__(self, form: LureForm, blocks: Sequence[Block], scales: Sequence[Multipliers], cuts: Ints) -> None:
        """`scales` has the centre and the scale of each block's y. Segments begin at the stages in `cuts`."""
        self.form, self._blocks, self._scales = form, blocks, scales
        self.numbering = Numbering(form, blocks, [len(block.priced) for block in blocks])
        self.rows, self._columns = self.numbering.starts[cuts], first_columns(form)[cuts]
        """The first element of y in each segment, and then the end. Likewise for (1, v)."""
        self._diagonal = BlockDiagonal(self.numbering, cuts)
        self.units = self._units()
        """Each element of (1, v) is measured in units of its usual size."""
        self.segments = list(self._realised())

    def _units(self) -> Floats:
        units = np.ones(self.form.size)
        for block, own in zip(self._blocks, self._scales):
            for k in (k for k in block.entries if k < len(block.priced)):
                units[self.form.columns[block.parts[k].quantity, block.points]] = (
                    np.abs(own.centre[:, k]) + 1 / own.scale[:, k]
                )
        return units

    def _coefficients(self, first: int, end: int) -> Floats:
        """Return those of these elements of (1, v), in a row for each element of y and a last for the linear costs."""
        response, form = response_to(self.form, range(first, end)), self.form
        matrix = np.empty((self.rows[-1] + 1, end - first))
        for block, own, numbers in zip(self._blocks, self._scales, self.numbering.of_blocks):
            for k, part in enumerate(block.priced):
                rows = response.rows(part, block.points)
                rows[:, 0] -= own.centre[:, k] * (first == 0)
                matrix[numbers[:, k]] = rows * own.scale[:, k, None]
        matrix[-1] = response.rows(Read(form.linear_cost), np.arange(form.points)).sum(axis=0)
        checkpoint(2e-8 * matrix.size)
        matrix *= self.units[first:end]
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError("The linear part overflows")
        matrix[:-1][np.abs(matrix[:-1]) < NEGLIGIBLE] = 0.0
        return matrix

    def _by_segment(self) -> Iterator[Floats]:
        """Yield the coefficients of the constant 1, and then those of each segment's part of v."""
        ends = np.append(0, self._columns)
        batches = ends[:-1] * max(self.rows[-1], self.form.points * self.form.states) // int(BATCH)
        for batch in np.unique(batches):
            firsts = np.flatnonzero(batches == batch)
            first, end = ends[firsts[0]], ends[firsts[-1] + 1]
            yield from np.split(self._coefficients(first, end), ends[firsts[1:]] - first, axis=1)

    def _realised(self) -> Iterator[Segment]:
        coefficients = self._by_segment()
        constants, ahead = next(coefficients), np.zeros((self.rows[-1], 0))
        for (first, end), own in zip(pairwise(self.rows), coefficients):
            known, both = 1 + ahead.shape[1], np.hstack([ahead, own[first:-1]])
            basis = _row_space(later := both[end - first :])
            onward, slope = np.zeros((1 + len(basis), 1 + both.shape[1])), np.append(np.zeros(known), own[-1])
            onward[0, 0], onward[1:, 1:], ahead = 1.0, basis, later @ basis.T
            slope[0] = constants[-1, 0] * (first == 0)
            yield Segment(np.hstack([constants[first:end], both[: end - first]]), onward, known, slope)

    def matrices(self, multipliers: Sequence[Multipliers]) -> list[Floats]:
        """Return, for each segment, the G for which the sum of its q is ½·wᵀ·G·w."""
        linear, found = self.numbering.gathered([own.linear for own in multipliers]), []
        quadratics = self._diagonal([own.quadratic for own in multipliers if own.quadratic is not None])
        for segment, own, quadratic in zip(self.segments, np.split(linear, self.rows[1:-1]), quadratics):
            clock.spend(3e-5 + 3 * FLOP * segment.output.size * sum(segment.output.shape))
            found.append(with_slope(segment.output.T @ quadratic @ segment.output, own @ segment.output))
        return found

    def y(self, w: Sequence[Floats]) -> list[Floats]:
        """Return each block's y, as points × parts, given each segment's w."""
        return self.numbering.scattered(np.concatenate([each.output @ own for each, own in zip(self.segments, w)]))

    def v(self, w: Sequence[Floats]) -> Floats:
        """Return (1, v), given each segment's w."""
        return self.units * np.concatenate([[1.0], *(own[each.known :] for each, own in zip(self.segments, w))])


def with_slope(matrix: Floats, slope: Floats) -> Floats:
    """Add slope·w to ½·wᵀ·matrix·w, in place."""
    matrix[0] += slope
    matrix[:, 0] += slope
    return matrix


def first_columns(form: LureForm) -> Ints:
    """Return the index in (1, v) of the first element of each stage and of T, and then the length of (1, v)."""
    per_stage = form.discrete.grid.per_stage
    return np.concatenate([[1], form.known_by[per_stage - 1 : -1 : per_stage], [form.size]])


def _row_space(matrix: Floats) -> Floats:
    """Return orthonormal rows that span those of this matrix. A row that is long counts only by its direction."""
    if not matrix.size:
        return np.zeros((0, matrix.shape[1]))
    checkpoint(1e-4 + (1e-8 + 6 * FLOP * matrix.shape[1]) * matrix.size + 40 * FLOP * matrix.shape[1] ** 3)
    lengths = np.linalg.norm(matrix, axis=1)
    rows = (matrix / np.maximum(lengths, 1.0)[:, None])[lengths >= min(TOLERANCE / 100, lengths.max())]
    _, values, vectors = np.linalg.svd(np.linalg.qr(rows, mode="r"), full_matrices=False)
    return vectors[values > TOLERANCE]
