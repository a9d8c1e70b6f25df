"""Stretches in which a table has no data. They are bridged, and a warning follows only if the run reads one."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats

REGULAR = 0.9  # the share of equal spacings from which a wider one counts as rows that are missing


class Gap(NamedTuple):
    label: str
    """Where it begins in the file."""
    start: float
    end: float
    """It lasts from the first argument without a value to the next with one."""
    felt_from: float
    """The argument from which bridging affects the table's values: the last row before it, if that is interpolated."""


def bridged(at: Floats, values: Floats, hold: bool) -> Floats:
    """Return the values with each NaN interpolated as the table is, or at either end replaced by the nearest value."""
    known = ~np.isnan(values)
    if hold:
        return values[known][np.maximum(np.cumsum(known) - 1, 0)]
    return np.where(known, values, np.interp(at, at[known], values[known]))


@np.errstate(all="ignore")
def gaps_in(labels: list[str], at: Floats, values: Floats, hold: bool, is_log: bool) -> list[Gap]:
    """Return the runs of NaN. In a log, a file with timestamps, rows missing from an even spacing count too."""
    if len(at) < 2:
        return []
    ends, known, gaps = np.append(at, 2 * at[-1] - at[-2]), ~np.isnan(values), []
    for first, after in np.flatnonzero(np.diff(~known, prepend=False, append=False)).reshape(-1, 2):
        gaps.append(Gap(labels[first], at[first], ends[after], at[first if hold else max(first - 1, 0)]))
    spacing = np.diff(at)
    usual = np.median(spacing)
    if is_log and np.isclose(spacing, usual, 1e-3, 0).mean() >= REGULAR:
        for k in np.flatnonzero(spacing > 1.5 * usual):
            gaps.append(Gap(f"after {labels[k]}", at[k] + usual, at[k + 1], at[k] + usual * hold))
    return gaps
