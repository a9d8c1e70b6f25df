"""Whether the integration steps are too long for the equation.

In an explicit scheme, where the spectral radius of W[q+1, q]·∂g/∂x is above 1, a step overshoots, and a little
further up it is unstable. The winner may then be just the control that leaves the state at rest, which replays
perfectly. So the replay cannot show this.
"""

import math

import numpy as np

from ..arrays import Ints
from ..discrete import Discrete, Trajectory, accurate_grid, lower, path_of
from ..discrete.costate import next_point_slopes
from ..discrete.probes import affordable, probes
from ..discrete.simulate import finite
from ..errors import ProblemError
from ..problem import Problem
from .refinement import more_substeps

SAMPLES = 32
TOO_LONG, GENTLE = 1.1, 0.4
FEW_POINTS = 450
TRIED = 5  # failed histories whose stiffness is measured
FINER = 8  # a second opinion on a grid that takes a fraction of a second
MOST_FINE_STEPS = 1000


@np.errstate(all="ignore")
def stiffness(path: Trajectory, until: int | None = None) -> float:
    """Return the spectral radius that a quarter of the points before `until` reach.

    A moment, as when sqrt passes 0, is too short to do harm.
    """
    discrete = path.discrete
    lasting = np.flatnonzero(discrete.grid.lasting[:until])
    if not len(lasting):
        return 0.0
    points = lasting[:: math.ceil(len(lasting) / SAMPLES)]
    gains = np.zeros((len(points), len(path.x), len(path.x)))
    for gain, q in zip(gains, points):
        for term in (term for term in discrete.terms if term.integrates):
            for symbol, slope in next_point_slopes(path, term, q):
                gain[term.state, symbol.number] += slope
    radii = np.abs(np.linalg.eigvals(finite(gains).clip(-1e100, 1e100))).max(axis=1)
    return float(np.interp(0.75 * (len(radii) - 1), np.arange(len(radii)), np.sort(radii)))


def _too_long(problem: Problem, radius: float, consequence: str) -> str:
    return (
        f"The integration steps are too long for this equation: one step changes a disturbance by {radius:.2g} times "
        f"its size. {consequence} {more_substeps(problem)} until this warning goes."
    )


def stiffness_warning(problem: Problem, path: Trajectory) -> list[str]:
    if not problem.is_continuous or (radius := stiffness(path)) <= TOO_LONG:
        return []
    return [_too_long(problem, radius, "A good control may look bad on this grid.")]


def grid_to_blame(problem: Problem, discrete: Discrete, histories: list[Ints]) -> list[str]:
    """Return a warning if none of these histories is admissible, and the grid seems to be the reason.

    The grid is called the likely cause only on evidence: a history that fails here is admissible on a finer grid.
    """
    if not problem.is_continuous or not histories:
        return []
    batch = np.array(histories[: affordable(discrete, len(histories))]).T
    paths = path_of(discrete, batch)
    fails = paths.broken().any(axis=0)
    if any(discrete.rules.modes_along(history)[-1] >= 0 for history in batch.T[~fails]):
        return []
    if _admissible_on_a_finer_grid(problem, list(batch.T[fails])):
        finding = "A control that has no finite states or cost on this grid has them on a finer one."
        if discrete.constrained:
            finding = "The grid is the likely cause: a control that fails here passes on a finer one."
        return [f"{finding} {more_substeps(problem)}."]
    failed = [Trajectory(discrete, paths.x[..., k], paths.u[..., k]) for k in np.flatnonzero(fails)[:TRIED]]
    radii = [stiffness(path, failure.point) for path in failed if (failure := path.first_failure())]
    if radii and (radius := float(np.median(radii))) > TOO_LONG:
        return [_too_long(problem, radius, "A control may fail on this grid and pass on a finer one.")]
    return []


def _admissible_on_a_finer_grid(problem: Problem, histories: list[Ints]) -> bool:
    finer = FINER * problem.substeps
    if problem.steps * finer > MOST_FINE_STEPS:
        return False
    try:
        fine = lower(problem, accurate_grid(problem, finer))
    except ProblemError:
        return False
    kept = [history for history in histories if fine.rules.modes_along(history)[-1] >= 0]
    if not kept:
        return False
    batch = np.array(kept[: affordable(fine, len(kept))]).T
    return not path_of(fine, batch).broken().any(axis=0).all()


def coarser(problem: Problem, discrete: Discrete) -> Discrete | None:
    """Return the problem with few enough substeps for a quick relaxation, if it has more, and if that is stable."""
    least = problem.least_substeps
    substeps = max(FEW_POINTS // (2 * problem.steps * least), 1) * least
    if discrete.grid.is_implicit:  # it is stable anyway, and each of its points is dear
        substeps = max(substeps // 2 // least, 1) * least
        return lower(problem, accurate_grid(problem, substeps)) if substeps < problem.substeps else None
    while problem.is_continuous and 3 * substeps * problem.steps <= discrete.grid.last:
        try:
            coarse = lower(problem, accurate_grid(problem, substeps))
        except ProblemError:
            return None
        paths = (path_of(coarse, history) for history in probes(coarse).T[-2:])
        if max(map(stiffness, paths)) < GENTLE:
            return coarse
        substeps *= 2
    return None
