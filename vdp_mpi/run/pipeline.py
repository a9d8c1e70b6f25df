"""A solve from start to finish, as the master runs it: lower, install the kernel, sweep or search, assess, write."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import clock
from ..arrays import Floats
from ..discrete import Discrete
from ..errors import Stopped
from ..parallel import Team
from ..problem import Problem
from ..problem.model import COMPARISON_RULE
from ..progress import Reporter, in_count
from ..search import Limit
from ..store import ArchiveWriter, RunFolder, lend
from .assessment import Assessment, assess
from .branches import Branches
from .controls import stage_times
from .files import write_result
from .fingerprint import fingerprint
from .guard import OVERTIME
from .guess import read_guess
from .methods import (
    SOLVERS,
    Attempt,
    Outcome,
    Searching,
    Solver,
    Sweeping,
    asked_solver,
    choose_solver,
    lowered,
    sweep_may_be_lost,
)
from .options import Options
from .record import Course, Record, Seconds
from .substeps import with_auto_substeps
from .tightening import tightened


@dataclass(frozen=True)
class Solved:
    result: Record
    histories: int
    moved_to: Path | None
    needs_luck: bool
    """No control was found, because of an equality at T."""
    outcome: Outcome


def solve(team: Team, problem: Problem, options: Options, reporter: Reporter, began: float) -> Solved:
    """Solve the problem and write its run. `began` is when the clock started, before the problem was read."""
    with _setting_up(team, began + (options.time_limit or math.inf)):
        tree = Branches(problem, team)
        if asked := asked_solver(options):
            tree.refuse_too_many(asked.most_histories)
        later = {text for branch in tree.problems for text in branch.warnings if problem.unknowns}  # if that one wins
        reporter.warn(*(text for text in problem.warnings if text not in later))
        first = lowered(tree.problems[0])
        guess = None if options.guess is None else read_guess(options.guess, tree.problems[0], first, reporter)
    method = asked.method if asked else options.method
    with ExitStack() as stack:
        place = options.out or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder = stack.enter_context(RunFolder(place))
        with _setting_up(team, began + (options.time_limit or math.inf)):
            which = fingerprint(problem, folder, method, reporter)
        begun = folder.begun(which, method)
        kind = SOLVERS[begun[1].method] if begun else choose_solver(options, problem, tree.histories, team.size)
        if not asked and kind is Sweeping and sweep_may_be_lost(options, first, tree.histories, team.size):
            kind = Searching
        solver = kind(team, options, guess, reporter)
        limit = Limit(kind.time_limit(options), options.work_limit or math.inf, began)
        if options.method not in SOLVERS:
            reporter.note(f"Method {kind.method}: {solver.in_words()} {in_count(tree.histories[-1])} histories.")
        stop = _install(solver, first, limit.deadline)
        folder.open(which, kind.method, solver.store_limit(first))
        ready = clock.now()
        if stop:
            best = Attempt(tree.problems[0], first, Outcome(stopped=stop), ArchiveWriter(folder, COMPARISON_RULE))
            result = _record(solver, best, Assessment(), Seconds(ready - began, 0.0, ready - began))
            return Solved(result, tree.histories[-1], folder.moved_to, False, best.outcome)
        once = partial(_solve_once, solver, problem, tree)
        best = tightened(problem, once, solver, folder, limit) if options.tighten else once(problem, folder, limit)
        result, needs_luck = _concluded(solver, best, guess, folder, _Times(began, ready, clock.now(), limit.deadline))
    return Solved(result, tree.histories[-1], folder.moved_to, needs_luck, best.outcome)


def _solve_once(
    solver: Solver, given: Problem, tree: Branches, problem: Problem, folder: RunFolder, limit: Limit
) -> Attempt:
    """Solve `problem`, which is the `given` one unless it has been tightened. `tree` has the given one's branches."""
    tree = tree if problem is given else Branches(problem, solver.team)
    if problem.finds_substeps:
        return with_auto_substeps(tree.problems[0], solver, folder, limit)
    return tree.solve(solver, folder, limit)


@contextmanager
def _setting_up(team: Team, deadline: float) -> Iterator[None]:
    """Stop the work within this at the deadline or a signal.

    This work is not kept, so a rerun with the same limit would get no further, and the message must say so.
    """
    try:
        with team.worker.until(deadline + OVERTIME):
            yield
    except Stopped:
        if team.worker.signalled:
            raise Stopped("Stopped by a signal before the problem was set up.\nRun the same command again.") from None
        raise Stopped("Stopped by the time limit before the problem was set up.\nGive a longer --time-limit.") from None


def _install(solver: Solver, discrete: Discrete, deadline: float) -> str | None:
    """Put the first kernel on the ranks, or return what stopped that."""
    try:
        with _setting_up(solver.team, deadline):
            solver.install(discrete)
    except Stopped:
        if solver.team.worker.signalled:
            return "a signal"
        return "the time limit before the kernel was built. That needs a longer --time-limit, or --backend numpy"
    return None


class _Times(NamedTuple):
    """Readings of the clock."""

    began: float
    ready: float
    solved: float
    deadline: float


def _concluded(
    solver: Solver, best: Attempt, guess: Floats | None, folder: RunFolder, times: _Times
) -> tuple[Record, bool]:
    """Assess the attempt and write the run's files. Return the record, and whether an equality left it no control."""

    def record(assessment: Assessment) -> Record:
        seconds = Seconds(times.ready - times.began, times.solved - times.ready, clock.now() - times.began)
        return _record(solver, best, assessment, seconds)

    deadline = times.deadline + OVERTIME
    assessment = assess(solver, best, guess, deadline, lambda so_far: write_result(folder.path, record(so_far)))
    result = record(assessment)
    if solver.takes_turns or not best.outcome.stopped:
        stored = best.writer.commit(result._document, result.to_dict())
        write_result(folder.path, result)
        result = replace(result, _archive=stored if solver.options.out else lend(stored, solver.team.size))
    if best.outcome.proven and not best.outcome.stopped:
        folder.finish()
    return result, assessment.needs_luck


def _record(solver: Solver, best: Attempt, assessment: Assessment, seconds: Seconds) -> Record:
    problem, outcome, cost = best.problem, best.outcome, assessment.cost
    bound = cost if outcome.proven and not solver.takes_turns else min(outcome.floor, cost)
    return Record(
        status=outcome.status,
        cost=cost if math.isfinite(cost) else None,
        lower_bound=bound if math.isfinite(bound) else None,
        times=stage_times(problem),
        states=assessment.states,
        controls=assessment.controls,
        unknowns=problem.chosen if assessment.controls else {},
        substeps=problem.substeps,
        margins={each["constraint"]: str(each["margin"]) for each in problem.document.get("constraint_margins", [])},
        method=solver.method,
        backend=solver.backend,
        ranks=solver.team.size,
        resumed=outcome.resumed,
        interrupted=bool(outcome.stopped),
        nodes=outcome.nodes,
        stages=outcome.stages,
        rounds=outcome.rounds,
        course=_course(problem, outcome),
        statistics=outcome.statistics,
        seconds=seconds,
        replay=assessment.replay,
        polished=assessment.polished,
        reason=f"Stopped by {outcome.stopped}." if outcome.stopped else assessment.reason,
        warnings=solver.reporter.warnings,
        _document=problem.document,
    )


def _course(problem: Problem, outcome: Outcome) -> Course | None:
    if not outcome.marks:
        return None
    names = [state.name for state in problem.states]
    low, high = ({}, {}) if outcome.band is None else (dict(zip(names, ends)) for ends in outcome.band)
    seconds, cost, bound = np.array(outcome.marks).T
    return Course(seconds, cost, bound, low, high)
