"""Ranges of the quantities, the paper's X_rel, which hold every history that may still beat the incumbent.

This module also cuts a block's ranges into boxes.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from .cells import Boxes, least_sum, times
from .lure import Block, Forms, LureForm
from .totals import snap_to_totals

VAST = 1e30  # a range as wide as this is of no use to a multiplier
MAX_CUT = 8  # at most this many of a block's free numbers have their ranges cut
MAX_CELLS = 2**14  # the most boxes of one block at one point


class Ranges(NamedTuple):
    """Lower and upper bounds of every quantity. Each array has shape (quantities, points)."""

    form: LureForm
    low: Floats
    high: Floats
    size: Floats
    """A bound of |x0| + Σ |W·g|, to which a state's round-off is in proportion. It has rows for the states only."""
    drift: Floats
    """How far round-off can take a quantity from the affine function of v that the resolvent gives for it."""

    @property
    def arrays(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The fields to send or to save. The form is left out, since each rank builds its own."""
        return self.low, self.high, self.size, self.drift

    @property
    def magnitude(self) -> Floats:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def vast_points(self) -> int:
        """The number of points from the first one with a vast range of a state to the end."""
        is_narrow = ((self.high - self.low)[: self.form.states] < VAST).all(axis=0)
        return int(np.count_nonzero(~np.logical_and.accumulate(is_narrow)))

    def of_free(self, block: Block, points: Ints) -> tuple[Floats, Floats]:
        """Return the lower and the upper ends of a block's free numbers, each of shape (symbols, points)."""
        found = np.empty((2, len(block.free), len(points)))
        for k, (kind, number, lag) in enumerate(block.free):
            if kind == "state":
                earlier = np.maximum(points - lag, 0)
                found[:, k] = self.low[number, earlier], self.high[number, earlier]
            else:
                found[0, k], found[1, k] = np.sort(self.form.discrete.levels[number])[[0, -1]]
        return found[0], found[1]


@np.errstate(all="ignore")
def anywhere(form: LureForm) -> Ranges:
    """Return the ranges that the conditions and the levels give directly, without following the dynamics."""
    low, high = form.limits.copy()
    for state in range(form.states):
        snap_to_totals(form.discrete, state, low[state], high[state])
    forms = form.forms
    for place, quantity in enumerate(forms.quantities):
        least, most = sum_of_reads(forms, (slice(None), place), forms.of_reads(low), forms.of_reads(high))
        low[quantity], high[quantity] = np.fmax(low[quantity], least), np.fmin(high[quantity], most)
    return Ranges(form, low, high, np.full(form.discrete.x0.shape, np.inf), np.full(low.shape, np.inf))


def sum_of_reads(forms: Forms, which: Any, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return the ends of the forms at `which`, an index of points and places, from those of their reads."""
    coefficients, errors = forms.coefficients[which], forms.errors[which]
    ends = np.array([times(coefficients + sign * errors, low, high) for sign in (-1, 1)])
    return least_sum(ends[:, 0].min(axis=0), -1), -least_sum(-ends[:, 1].max(axis=0), -1)


@lru_cache(maxsize=256)
def scales_of(form: LureForm, block: Block) -> Floats:
    """Return a typical size for each of the block's free numbers. `cut` treats a much wider range as vast."""
    of_states = 4 * np.maximum(np.abs(form.discrete.x0).max(axis=1), 1.0)
    of_quantities = np.append(of_states, np.full(len(form.roles) - form.states, of_states.max()))
    return np.array([of_quantities[each.number] if each.kind == "state" else np.inf for each in block.free])


def cut(low: Floats | float, high: Floats | float, shares: Floats | float, scale: Floats | float) -> Floats:
    """Return the places at these shares, from 0 to 1, of the way through a range.

    A narrow range is cut evenly. A vast or infinite one is cut evenly in arcsinh(x/scale), so that its cells are small
    near 0 and grow geometrically beyond the scale.
    """
    first, last = (np.arcsinh(np.clip(end / scale, -1e100, 1e100)) for end in (low, high))
    first, last = (
        np.where(low == -np.inf, np.minimum(last, 0) - 14, first),
        np.where(high == np.inf, np.maximum(first, 0) + 14, last),
    )
    is_vast = ~(high - low < scale + np.minimum(np.abs(low), np.abs(high)))
    places = np.where(is_vast, np.sinh(first + (last - first) * shares) * scale, low + (high - low) * shares)
    return np.clip(places, low, high)


def cells_of(ranges: Ranges, block: Block, points: Ints, count: float) -> Boxes:
    """Cut a block's ranges into about this many boxes at each point. They are in the order of the points."""
    low, high = ranges.of_free(block, points)
    choices, scales = block.enclosure.choices.shape[1], scales_of(ranges.form, block)
    split = np.flatnonzero((low < high).any(axis=1))[:MAX_CUT]
    each = max(int((min(count, MAX_CELLS) / choices) ** (1 / len(split))), 1) if len(split) else 1
    choice, *places = np.indices([choices, *[each] * len(split)]).reshape(1 + len(split), -1)
    ends = np.array([low, high])[..., None].repeat(len(choice), axis=-1)
    edges = cut(low[split, :, None], high[split, :, None], np.arange(each + 1) / each, scales[split, None, None])
    edges[..., 0], edges[..., -1] = low[split], high[split]
    for k, own, place in zip(split, edges, places):
        ends[0, k], ends[1, k] = own[:, place], own[:, place + 1]
    total = len(points) * len(choice)
    return Boxes(points.repeat(len(choice)), np.tile(choice, len(points)), *ends.reshape(2, len(low), total))
