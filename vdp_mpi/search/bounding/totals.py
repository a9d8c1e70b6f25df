"""A state that only adds up what the levels give can take few values. Its limits can be moved in to the nearest.

So `charged >= 14` becomes `charged >= 14.375`, if a step adds 0.575. No multiplier can see that, and it is often all
of the gap in a schedule.
"""

import numpy as np

from ... import formula as fm
from ...arrays import Floats
from ...discrete import Discrete
from ...formula import Symbol

MAX_VALUES = 2_000
CLOSE = 1e-14  # each step widens a total by this share of its size, which is more than its round-off


def snap_to_totals(discrete: Discrete, state: int, low: Floats, high: Floats) -> None:
    """Move `low` and `high`, a state's limits at each point, in to the nearest totals that it can take, in place."""
    added = _added(discrete, state)
    if added is None or not np.isfinite([low, high]).any():
        return
    starts = ends = np.zeros(1)  # of intervals that hold every total
    largest = 0.0
    for q, choices in enumerate(added, 1):
        largest = max(largest, abs(discrete.x0[state, q]) + max(-starts[0], ends[-1]) + np.abs(choices).max())
        blur = CLOSE * largest
        starts, ends = _united(np.add.outer(choices, starts).ravel() - blur, np.add.outer(choices, ends).ravel() + blur)
        inside = (discrete.x0[state, q] + ends >= low[q]) & (discrete.x0[state, q] + starts <= high[q])
        starts, ends = starts[inside], ends[inside]
        if not 0 < len(starts) <= MAX_VALUES:
            return
        low[q] = max(low[q], discrete.x0[state, q] + starts[0])
        high[q] = min(high[q], discrete.x0[state, q] + ends[-1])


def _added(discrete: Discrete, state: int) -> list[Floats] | None:
    """Return the amounts that each point can add to the state, or None if it is not a plain total of the levels."""
    terms = [term for term in discrete.terms if term.state == state]
    if len(terms) != 1 or not discrete.grid.lasting.all():
        return None
    g, weights = terms[0].g, discrete.by_pair[terms[0].weights]
    if not g.only("control", "point") or any(each.lag for each in g.symbols) or weights.ratio != 1:
        return None
    if discrete.levels.shape[1] > MAX_VALUES // 10:
        return None
    values = {Symbol("control", k): row for k, row in enumerate(discrete.levels)}
    values |= {Symbol("point", k): row[:-1, None] for k, row in enumerate(discrete.by_point)}
    added = weights.nearest[:, None] * fm.evaluate(g, values)
    return [np.unique(row) for row in added] if np.isfinite(added).all() else None


def _united(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Merge the intervals that overlap, and return the starts and ends in order."""
    order = np.argsort(starts)
    starts, ends = starts[order], np.maximum.accumulate(ends[order])
    is_new = np.append(True, starts[1:] > ends[:-1])
    return starts[is_new], ends[np.append(is_new[1:], True)]
