"""A solve from start to finish, as the master runs it: lower, install the kernel, sweep or search, assess, write."""

import math
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..parallel import Team
from ..problem import Problem
from ..progress import Reporter, in_count
from ..store import RunFolder, lend
from .assessment import Assessment, assess
from .branches import Branches
from .controls import stage_times
from .files import write_result
from .fingerprint import fingerprint
from .guess import read_guess
from .methods import Attempt, Outcome, Solver, choose_method, lowered, time_limit
from .options import Options
from .record import Course, Record, Seconds
from .substeps import with_auto_substeps


@dataclass(frozen=True)
class Solved:
    result: Record
    histories: int
    moved_to: Path | None
    needs_luck: bool
    """No control was found, because of an equality at T."""
    outcome: Outcome


def solve(team: Team, problem: Problem, options: Options, reporter: Reporter, began: float) -> Solved:
    """`began` is when the clock started, before the problem was read."""
    tree = Branches(problem, team, options.method == "full")
    later = {text for branch in tree.problems for text in branch.warnings if problem.unknowns}  # if that branch wins
    reporter.warn(*(text for text in problem.warnings if text not in later))
    first = lowered(tree.problems[0])
    guess = None if options.guess is None else read_guess(options.guess, tree.problems[0], first, reporter)
    with ExitStack() as stack:
        place = options.out or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder = stack.enter_context(RunFolder(place))
        which = fingerprint(problem, folder, options.method, reporter)
        begun = folder.begun(which, options.method)
        method = begun[1].method if begun else choose_method(options.method, problem, tree.histories, team.size)
        limit = time_limit(options, method)
        if options.method == "auto":
            how = "a sweep of all" if method == "full" else f"a search, for at most {limit:g} s, among"
            reporter.note(f"Method {method}: {how} {in_count(tree.histories[-1])} histories.")
        solver = Solver(team, options, method, guess, reporter)
        solver.install(first)
        folder.open(which, method, options.store_limit)
        ready = time.monotonic()
        if problem.finds_substeps:
            best = with_auto_substeps(tree.problems[0], solver, folder, began + limit)
        else:
            best = tree.solve(solver, folder, began + limit)
        solved = time.monotonic()
        assessment = assess(solver, best, guess)
        seconds = Seconds(ready - began, solved - ready, time.monotonic() - began)
        result = _record(solver, best, assessment, seconds)
        if method == "search" or not best.outcome.stopped:
            stored = best.writer.commit(problem.document, result.to_dict())
            write_result(folder.path, result)
            result = replace(result, _archive=stored if options.out else lend(stored, team.size))
        if best.outcome.proven:
            folder.finish()
    return Solved(result, tree.histories[-1], folder.moved_to, assessment.needs_luck, best.outcome)


def _record(solver: Solver, best: Attempt, assessment: Assessment, seconds: Seconds) -> Record:
    problem, outcome, cost = best.problem, best.outcome, assessment.cost
    bound = cost if outcome.proven and outcome.method == "full" else min(outcome.floor, cost)
    return Record(
        status=outcome.status,
        cost=cost if math.isfinite(cost) else None,
        lower_bound=bound if math.isfinite(bound) else None,
        times=stage_times(problem),
        states=assessment.states,
        controls=assessment.controls,
        unknowns=problem.chosen if assessment.controls else {},
        substeps=problem.substeps,
        method=outcome.method,
        backend=solver.backend,
        ranks=solver.team.size,
        resumed=outcome.resumed,
        interrupted=bool(outcome.stopped),
        nodes=outcome.nodes,
        stages=outcome.stages,
        course=_course(problem, outcome),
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
