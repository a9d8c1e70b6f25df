"""A solve from start to finish, as the master runs it: read, lower, equip, sweep or search, analyse, write."""

import math
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ..analysis.first_rule import changed_since_first_rule
from ..discrete import Discrete, count_histories, lower
from ..errors import Stopped
from ..parallel import Team
from ..problem import Problem
from ..problem.model import COMPARISON_RULE
from ..progress import Reporter, in_count
from ..search import Search, State
from ..store import ArchiveWriter, RunFolder
from ..sweep import Schedule, Sweep, continuation
from .conclusion import Outcome, conclude
from .files import write_result
from .install import install_kernel
from .options import Options
from .record import Record, Seconds

FULL_PER_RANK = 10**11
AUTO_TIME_LIMIT = 60.0


@dataclass(frozen=True)
class Solved:
    problem: Problem
    result: Record
    histories: int
    moved_to: Path | None


def choose_method(asked: str, problem: Problem, histories: list[int], ranks: int) -> str:
    if asked == "auto":
        return "full" if sum(histories) * problem.substeps <= FULL_PER_RANK * ranks else "search"
    return asked


def time_limit(options: Options, method: str) -> float:
    return options.time_limit or (AUTO_TIME_LIMIT if (options.method, method) == ("auto", "search") else math.inf)


def solve(team: Team, read: Callable[[], Problem], options: Options, reporter: Reporter) -> Solved:
    began, problem = time.monotonic(), read()
    for warning in problem.warnings:
        reporter.warn(warning)
    discrete = lower(problem)
    histories = count_histories(discrete.rules, problem.steps)
    if options.method == "full" and histories[-1] >= 2**63:
        cause = f"{in_count(histories[-1])} histories are more than the 2^63 that --method full can number"
        raise (problem.place / "steps").error(cause, "Use --method search, or fewer steps or levels.")
    with ExitStack() as stack:
        folder = stack.enter_context(RunFolder(options.out or Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        fingerprint = _fingerprint(problem, discrete, folder, options.method, reporter)
        begun = folder.begun(fingerprint, options.method)
        method = begun[1].method if begun else choose_method(options.method, problem, histories, team.size)
        limit = time_limit(options, method)
        if options.method == "auto":
            how = "a sweep of all" if method == "full" else f"a search, for at most {limit:g} s, among"
            reporter.note(f"Method {method}: {how} {in_count(histories[-1])} histories.")
        backend = install_kernel(team, discrete, options.backend, reporter)
        folder.open(fingerprint, method, options.store_limit)
        archive = stack.enter_context(ArchiveWriter(folder.path, folder.manifest.run, COMPARISON_RULE))
        ready = time.monotonic()
        if method == "full":
            schedule = Schedule(discrete, histories, folder.manifest.store_limit, team.size, options.grain, backend)
            outcome = _sweep(Sweep(team, schedule, folder, reporter, began + limit), archive)
        else:
            outcome = _search(Search(team, discrete, reporter, began + limit, partial(folder.save, "search")), folder)
        seconds = Seconds(ready - began, time.monotonic() - ready, 0.0)
        result = conclude(team, problem, discrete, replace(outcome, backend=backend), options.polish, reporter)
        result = replace(result, seconds=replace(seconds, total=time.monotonic() - began))
        if method == "search" or not outcome.stopped:
            stored = archive.commit(problem.document, result.to_dict())
            write_result(folder.path, result)
            result = replace(result, _archive=stored if options.out else stored.in_memory())
        if outcome.proven:
            folder.finish()
    return Solved(problem, result, histories[-1], folder.moved_to)


def _fingerprint(problem: Problem, discrete: Discrete, folder: RunFolder, method: str, reporter: Reporter) -> str:
    """That of an unfinished run of version 1.0, if there is one and its work is still right; otherwise our own."""
    if folder.begun(problem.fingerprint, method) or not folder.begun(problem.first_fingerprint, method):
        return problem.fingerprint
    if place := changed_since_first_rule(problem, discrete):
        reporter.warn(
            f"A new run begins, and the unfinished one of version 1.0 is kept: that version's rule for comparisons "
            f"could misjudge {place}."
        )
        return problem.fingerprint
    return problem.first_fingerprint


def _sweep(sweep: Sweep, archive: ArchiveWriter) -> Outcome:
    schedule, outcome = sweep.schedule, Outcome("full")
    try:
        if schedule.histories[-1]:
            outcome.resumed = sweep.prepare()
            outcome.stages = sweep.run(archive)
            outcome.cost, outcome.history = sweep.team.ask(
                [0], lambda seat: continuation(seat.kept["kernel"], archive.so_far, schedule.deepest, ())
            )[0]
    except Stopped:
        return Outcome(
            "full", resumed=outcome.resumed, stopped="a signal" if sweep.team.seat.signalled else "the time limit"
        )
    return replace(outcome, proven=True, met_non_finite=sweep.met_non_finite, nodes=schedule.reached[-1])


def _search(search: Search, folder: RunFolder) -> Outcome:
    saved = folder.load("search")
    state = search.run(State.restored(saved) if saved else State())
    stopped = "a signal" if search.team.seat.signalled and not state.proven else None
    cost, history = state.best
    outcome = Outcome("search", history=history, cost=cost, floor=state.floor, proven=state.proven, stopped=stopped)
    return replace(outcome, resumed=bool(saved), met_non_finite=state.met_non_finite, nodes=state.nodes)
