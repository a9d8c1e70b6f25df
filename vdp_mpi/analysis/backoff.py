"""The back-off of each constraint: the margin that the grid must keep, for the replay of a control to keep the limit.

It is what the constraint loses from a point of the grid to the replay's worst instant beside that point. So with this
margin the grid refuses that control, even where the levels had left it some slack.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..discrete import Simulator, Trajectory, lower
from ..discrete.margins import slack
from ..problem import Problem
from ..problem.margins import can_be_tightened, conditions_of
from .refinement import Refinement
from .replay import replay


class Backoff(NamedTuple):
    amount: float
    after: float
    """No margin is needed up to this time. That spares a state which starts on its limit."""


def _slacks(path: Trajectory) -> dict[str, Floats]:
    """Return for each condition two rows: the times at which it is checked, in order, and its slack there."""
    found = defaultdict(list)
    for condition, points in path.conditions():
        found[condition.label].append(
            [path.discrete.grid.times[points], path.evaluate([slack(condition.holds)], points)[0]]
        )
    joined = {label: np.hstack(parts) for label, parts in found.items()}
    return {label: rows[:, np.argsort(rows[0])] for label, rows in joined.items()}


@np.errstate(all="ignore")
def backoffs(problem: Problem, controls: Floats) -> dict[str, Backoff]:
    """Return one for each inequality that the replay breaks, by its place in the file."""
    refinement = Refinement(problem)
    path = Simulator(lower(refinement.problem)).stepwise(controls)
    replayed = replay(refinement, path)
    if not (replayed.violated and replayed.substeps):
        return {}
    coarse, fine, found = _slacks(path), _slacks(refinement.path(controls, replayed.substeps)), {}
    half_step = path.discrete.grid.dt / 2
    for condition in filter(can_be_tightened, conditions_of(refinement.problem)):
        if condition.label not in coarse or not (is_broken := fine[condition.label][1] < 0).any():
            continue
        (times, slacks), (instants, misses) = coarse[condition.label], fine[condition.label][:, is_broken]
        beside = np.maximum(np.searchsorted(times, instants + 1e-6 * half_step) - 1, 0)
        if not condition.expr.uses("control"):  # a control is judged where its step begins, and a state at both ends
            following = np.minimum(beside + 1, len(times) - 1)
            is_given = times[beside] < problem.start + half_step
            beside = np.where(is_given | (slacks[following] < slacks[beside]), following, beside)
        amount = float((slacks[beside] - misses).max())
        if 0 < amount < np.inf:
            found[condition.place.key] = Backoff(amount, float(times[beside].min() - half_step))
    return found
