"""Substeps that find themselves: they double until the grid is stable, agrees with the replay, and is not beaten."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from .. import clock
from ..analysis.refinement import Refinement
from ..analysis.replay import replay
from ..analysis.stiffness import grid_to_blame, stiffness_warning
from ..arrays import Floats
from ..discrete import Simulator, lower, worst_miss
from ..discrete.probes import probes
from ..errors import Stopped
from ..problem import Problem, fixed, limits
from ..search import Limit, Settings
from ..store import RunFolder
from .branches import Branches
from .guard import OVERTIME
from .methods import Attempt, Outcome, Solver, lowered

AGREEMENT = 0.01
MOST = 1024


@dataclass(frozen=True)
class _Check:
    """How one control fares on one grid, and in the replay."""

    cost: float
    replayed: float | None
    slack: float
    is_sound: bool
    """Its steps are stable, and do not hide a constraint that is broken."""

    @property
    def best_guess(self) -> float:
        return self.cost if self.replayed is None else self.replayed

    def is_enough(self, finer: "_Check") -> bool:
        """Whether this grid is sound, accurate, and not beaten by the finer one.

        That stands in for a missing replay.
        """
        if self.cost == math.inf:
            return self.is_sound and finer.cost == math.inf
        truth = finer.cost if self.replayed is None else self.replayed
        return self.is_sound and abs(self.cost - truth) <= self.slack and finer.best_guess >= truth - self.slack


def _check(problem: Problem, controls: Floats) -> _Check:
    discrete = lower(problem)
    path = Simulator(discrete).stepwise(controls)
    costs, found = path.costs(), replay(Refinement(problem), path)
    clock.spend()  # a replay that a limit has cut short must not decide anything
    replayed = found.cost
    size = max(abs(costs.sum() if replayed is None else replayed), 0.1 * np.abs(costs).sum())  # the cost may be near 0
    is_stable = bool(np.isfinite(costs).all()) and not stiffness_warning(problem, path)
    hidden_miss = (found.worst_violation or 0) - worst_miss(path).amount if found.violated else 0
    is_sound = is_stable and bool(hidden_miss <= AGREEMENT * np.abs(path.x).max(initial=0))
    return _Check(float(costs.sum()), replayed, AGREEMENT * float(size), is_sound)


@np.errstate(all="ignore")
def _check_attempt(attempt: Attempt) -> _Check:
    problem, discrete, outcome = attempt.problem, attempt.discrete, attempt.outcome
    if outcome.cost < math.inf:
        return _check(problem, attempt.controls)
    return _Check(math.inf, None, 0.0, not grid_to_blame(problem, discrete, list(probes(discrete).T)))


def _doublings(problem: Problem, substeps: int) -> Iterator[Problem]:
    while (substeps := 2 * substeps) <= min(MOST, limits.INTEGRATION_STEPS // problem.steps):
        yield fixed(problem, None, substeps)


@np.errstate(all="ignore")
def enough_for(problem: Problem, controls: Floats) -> Problem:
    """Return the problem with the substeps that this one control needs."""
    if not problem.finds_substeps:
        return problem
    check = _check(problem, controls)
    for finer in _doublings(problem, problem.substeps):
        following = _check(finer, controls)
        if check.is_enough(following):
            break
        problem, check = finer, following
    return problem


def with_auto_substeps(problem: Problem, solver: Solver, folder: RunFolder, limit: Limit) -> Attempt:
    """Solve on finer and finer grids until one is enough.

    `problem` has the fewest substeps. Each grid works in a part of the folder, and a record says which is next.
    """
    grids = _Trials(solver, folder, limit)
    saved = folder.load("substeps") or {"substeps": problem.substeps, "settled": False}
    settled = saved["settled"]
    best = grids.attempt(fixed(problem, None, saved["substeps"]), not settled, OVERTIME)
    resumed = best.outcome.resumed or settled or saved["substeps"] > problem.substeps
    check = None
    try:
        for finer in _doublings(problem, best.problem.substeps):
            if settled or best.outcome.stopped:
                break
            if limit.work_left <= 0:
                raise Stopped
            following = grids.attempt(finer, is_trial=True)
            if following.outcome.stopped or (limit.work_left <= 0 and not following.outcome.proven):
                raise Stopped
            with grids.stoppable():
                coarse, check = check or _check_attempt(best), _check_attempt(following)
            settled = coarse.is_enough(check)
            best, rejected = (best, following) if settled else (following, best)
            folder.save("substeps", {"substeps": best.problem.substeps, "settled": settled})
            folder.discard(f"substeps-{rejected.problem.substeps}")
        if not (best.outcome.proven or best.outcome.stopped):
            best = grids.attempt(best.problem, is_trial=False)
    except Stopped:
        best = grids.as_stopped(best)
    if not (settled or best.outcome.stopped):
        solver.reporter.warn(f'"substeps": "auto" had not settled when it had to stop, at {best.problem.substeps}.')
    return best.with_outcome(resumed=resumed)


@dataclass(frozen=True)
class _Trials:
    """Solves one problem on one grid after another, until a limit."""

    solver: Solver
    folder: RunFolder
    limit: Limit

    def stoppable(self, overtime: float = 0.0) -> AbstractContextManager[None]:
        return self.solver.team.worker.until(self.limit.deadline + overtime)

    def attempt(self, problem: Problem, is_trial: bool, overtime: float = 0.0) -> Attempt:
        """Solve on this grid. Raises Stopped if a limit passes while it is set up."""
        with self.stoppable(overtime):
            clock.spend()
            tree = Branches(problem, self.solver.team)
            self.solver.install(lowered(tree.problems[0]))
        trial = min(Settings.trial_share * self.limit.length(self.solver.team.size), Settings.longest_trial)
        own = self.folder.part(f"substeps-{problem.substeps}")
        return tree.solve(self.solver, own, self.limit, trial if is_trial else math.inf)

    def as_stopped(self, best: Attempt) -> Attempt:
        """Return the attempt after a stop.

        A search gives what it has, but a sweep has no answer until its grid is chosen.
        """
        is_signalled = self.solver.team.worker.signalled
        if not self.solver.takes_turns:
            return replace(best, outcome=Outcome(stopped="a signal" if is_signalled else "the time limit"))
        return best.with_outcome(stopped="a signal" if is_signalled else None)
