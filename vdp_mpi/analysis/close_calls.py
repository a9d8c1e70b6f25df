"""Whether round-off could have decided an answer.

Two numbers that are equal but for their round-off count as equal, and that is no doubt. A *close call* is a comparison
whose sides really differ, by little more than round-off; or one whose round-off outgrows its allowance. They are looked
for in every history of a small problem, and otherwise in the histories that the answer rests on and their neighbours.
"""

import numpy as np

from .. import formula as fm
from ..arrays import Bools, Floats, Ints
from ..discrete import Discrete, Trajectory, path_of
from ..discrete.form import Comparison
from ..discrete.probes import around
from ..discrete.simulate import finite
from .round_off import RoundOff

CLOSE = 100  # times the round-off, which is an estimate, and here a low one may do harm
SWAMPED = 1e-4  # an error above this share of what the controls can change leaves them too few digits


def _moved_by_controls(comparison: Comparison, round_off: RoundOff) -> Floats:
    """Return how far the batch's controls move a - b through the states; inf where they do not."""
    x = round_off.path.x
    spread = finite(np.fmax.reduce(np.ptp(x, axis=2), axis=1))
    difference = fm.apply("-", comparison.a, comparison.b)
    moved = round_off.through_states(difference, comparison.points, np.broadcast_to(spread[:, None, None], x.shape))
    return np.where(moved > 0, moved, np.inf)


def _in_doubt(comparison: Comparison, plain: RoundOff, amplified: RoundOff) -> Bools:
    """Return where the comparison is a close call, in an array of shape (points, batch)."""
    points = comparison.points
    gap, error = plain.of_comparison(comparison)
    worst = amplified.of_comparison(comparison)[1]
    allowance = plain.evaluate(comparison.allowance, points)
    allowance = allowance + comparison.kind.relative * np.abs(plain.evaluate(comparison.b, points))
    if comparison.kind is fm.Kind.TOLERANCE:  # the user's own edge is the one that may be crossed
        return (np.abs(gap - allowance) < 2 * worst) & np.isfinite(gap)
    near = gap <= CLOSE * np.maximum(allowance, worst)
    swamped = (gap <= allowance) & (allowance > SWAMPED * _moved_by_controls(comparison, plain))
    return np.isfinite(gap) & (near & ((gap > 2 * error) | (worst > 2 * allowance)) | swamped)


def _close_call(path: Trajectory, best_cost: float, amplified: RoundOff) -> str | None:
    discrete, plain = path.discrete, RoundOff(path)
    doubts = {each: _in_doubt(each, plain, amplified) for each in discrete.comparisons}
    any_doubt = np.zeros(path.x.shape[1:], bool)
    for comparison, doubt in doubts.items():
        any_doubt[comparison.points] |= doubt
    out_by = np.logical_or.accumulate(path.broken() & ~any_doubt)
    may_win = ~out_by[-1] & ~(path.costs().sum(axis=0) > best_cost + 1e-9 * abs(best_cost))
    conditions = {condition.label for condition, _ in path.conditions()}
    for comparison, doubt in doubts.items():
        # A condition only admits a history or not. Any other comparison may change all that follows it.
        matters = doubt & (may_win if comparison.label in conditions else ~out_by[comparison.points])
        if matters.any():
            time = discrete.grid.times[comparison.points[matters.any(axis=1)][0]]
            return f"in {comparison.label} at t = {time:g}, two numbers are too close to tell apart"
    return None


def _blurred_cost(path: Trajectory, amplified: RoundOff) -> str | None:
    """Describe the round-off in the cost, if it is too large to rank the controls. The winner is first in the batch."""
    discrete, costs = path.discrete, path.costs()
    error = fm.EPSILON * np.abs(costs[:, 0]).sum()
    for number, kind in enumerate(discrete.kinds):
        error += amplified.through_states(kind.cost, discrete.points_of(number), amplified.of_states)[:, 0].sum()
    totals = costs.sum(axis=0)
    rivals = totals[~path.broken().any(axis=0) & (path.u != path.u[..., :1]).any(axis=(0, 1))]
    leads = np.abs(rivals - totals[0])
    if len(leads) and leads.min() <= error and error > max(1e-6 * abs(totals[0]), SWAMPED * leads.mean()):
        return f"the cost is uncertain by about {error:.1g}, which is too much to rank the controls"
    return None


@np.errstate(all="ignore")
def round_off_warning(discrete: Discrete, histories: list[Ints], best_cost: float) -> list[str]:
    """Return a warning if round-off could have decided the answer.

    `histories` is the winner; or, with a `best_cost` of inf, those that came nearest to being admissible.
    """
    if not histories or not (discrete.comparisons or best_cost < np.inf):
        return []
    path = path_of(discrete, around(discrete, histories))
    amplified = RoundOff(path, amplified=True)
    cause = _close_call(path, best_cost, amplified) if discrete.comparisons else None
    if not cause and best_cost < np.inf:
        cause = _blurred_cost(path, amplified)
    if not cause:
        return []
    return [
        f"Round-off could have decided this answer: {cause}. "
        'Take large offsets out of the states, leave a margin in the condition, or set "tolerance".'
    ]
