"""pick(position, v0, v1, …): the broken line through (0, v0), (1, v1), …, which is level beyond its ends.

It is how a lag that varies reads the recent past.
"""

from typing import Any

import numpy as np

from .intervals import INF, SLACK, Interval


def pick(position: Any, *values: Any) -> Any:
    last = len(values) - 1
    if np.ndim(position) == 0:  # the simulator's case, which need not touch every value
        place = min(max(position, 0.0), last)
        row = 0 if np.isnan(place) else min(int(place), last - 1)
        below, above = values[row : row + 2]
    else:
        place, *arrays = np.broadcast_arrays(np.clip(position, 0, last), *values)
        row = np.minimum(np.nan_to_num(place).astype(int), last - 1)
        below, above = np.take_along_axis(np.array(arrays), np.array([row, row + 1]), axis=0)
    share = place - row
    return (1 - share) * below + share * above


def pick_interval(position: Interval, *values: Interval) -> Interval:
    """Enclose `pick`. The extremes lie at the two ends of the position's range, or at a whole number between them."""
    parts = np.array(np.broadcast_arrays(*position, *(part for value in values for part in value)))
    first, last = np.clip(parts[:2], 0, len(values) - 1)
    lows, highs, nans = parts[3::3], parts[4::3], parts[5::3] > 0
    rows = np.arange(len(values)).reshape(-1, *[1] * first.ndim)
    inside = (rows >= first) & (rows <= last)
    touched = (rows > first - 1) & (rows < last + 1)

    def least(heights: Any) -> Any:
        hats = (1 - np.abs(place - rows) for place in (first, last))
        at_ends = [np.where(hat > 0, hat * heights, 0).sum(axis=0) for hat in hats]
        return np.minimum(np.minimum(*at_ends), np.where(inside, heights, INF).min(axis=0))

    pad = 2 * SLACK * np.where(touched, np.maximum(np.abs(lows), np.abs(highs)), 0).max(axis=0)
    nan = (parts[2] > 0) | (touched & nans).any(axis=0) | (pad == INF)
    return Interval(np.fmax(least(lows) - pad, -INF), np.fmin(pad - least(-highs), INF), nan)
