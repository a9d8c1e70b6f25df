"""What the Lagrangian bounds and the ranges know, in terms of a Markov problem's numbers."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...kernels import Kernel, Layout
from ..bounding.cells import least_sum, times
from ..bounding.lagrangian import LagrangianBound, form_of
from .markov import Markov


class OuterBounds(NamedTuple):
    """Each array is (the stages and T) × the state's numbers, except `offsets`, which has a number for each stage."""

    low: Floats
    high: Floats
    slopes: Floats
    offsets: Floats
    """The cost to go is at least offset + slope·x."""


def outer_bounds(kernel: Kernel, markov: Markov, bounds: Iterable[LagrangianBound]) -> OuterBounds:
    """Return the planes of the best linear bound, and the narrowest ranges."""
    layout, bounds = kernel.layout, list(bounds)
    of_nodes, offsets = max((each for each in bounds if not each.is_dear), key=lambda each: each.value).planes(kernel)
    ends = _ranges_of_sums(layout, bounds)
    slopes = np.zeros((len(offsets), len(markov.start)))
    left_out = np.setdiff1d(np.arange(len(layout.sums)), np.array(markov.sums, int))
    for stage, (slope, reader, missed) in enumerate(zip(of_nodes or (), markov.readers, markov.missed)):
        slopes[stage], pending = reader.matrix @ slope, slice(layout.fixed, len(slope))
        offsets[stage] += slope[pending] @ layout.root[pending] - 2 * np.abs(slope) @ missed
        offsets[stage] += least_sum(times(slope[left_out], *ends[:, stage, left_out])[0], 0)
    delays = len(markov.start) - len(markov.sums) - sum(each.size for each in markov.realisations)
    unknown = np.multiply.outer([-np.inf, np.inf], np.ones((len(offsets), delays)))
    low, high = np.concatenate([ends[..., markov.sums], unknown, *(each.ends for each in markov.realisations)], axis=2)
    return OuterBounds(low, high, slopes, offsets)


def _ranges_of_sums(layout: Layout, bounds: list[LagrangianBound]) -> Floats:
    """Return their ends at the start of each stage and at T, of shape (2, stages and T, running sums)."""
    form = form_of(layout.discrete)
    stages = slice(None, None, form.discrete.grid.per_stage)
    low, high = ends = np.multiply.outer([-np.inf, np.inf], np.ones((layout.discrete.steps + 1, len(layout.sums))))
    owners = [state for state, ratio in layout.sums if ratio is not None]
    for k, (state, ratio) in enumerate(layout.sums):
        if ratio is None:
            ends[..., k] = 0.0
        elif owners.count(state) == 1 and state not in layout.channels:
            base = layout.base[state, :: layout.per_stage]
            for ranges in (bound.ranges(form) for bound in bounds):
                blur = 1e-13 * np.abs(base) + 1e-14 * ranges.size[state, stages]
                low[:, k] = np.fmax(low[:, k], ranges.low[state, stages] - base - blur)
                high[:, k] = np.fmin(high[:, k], ranges.high[state, stages] - base + blur)
    return ends
