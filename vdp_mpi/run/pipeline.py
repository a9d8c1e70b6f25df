"""A solve from start to finish, as the master runs it: lower, install the kernel, sweep or search, assess, write."""

import math
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from ..analysis.first_rule import changed_since_first_rule
from ..analysis.instants import refuse_lost_instants
from ..analysis.stiffness import coarser
from ..discrete import Discrete, count_histories, lower
from ..parallel import Team
from ..problem import Problem
from ..problem.model import COMPARISON_RULE
from ..progress import Reporter, in_count
from ..search import Aids
from ..store import ArchiveWriter, RunFolder, lend
from ..sweep import Schedule, Sweep
from .assessment import Assessment, assess
from .controls import stage_times
from .files import write_result
from .guess import read_guess
from .install import backend_used, install_kernel
from .methods import Outcome, by_search, by_sweep, choose_method, time_limit
from .options import Options
from .record import Record, Seconds


@dataclass(frozen=True)
class Solved:
    result: Record
    histories: int
    moved_to: Path | None
    needs_luck: bool
    """No control was found, because of an equality at T."""


def solve(team: Team, problem: Problem, options: Options, reporter: Reporter, began: float) -> Solved:
    """`began` is when the clock started, before the problem was read."""
    reporter.warn(*problem.warnings)
    discrete = lower(problem)
    refuse_lost_instants(problem, discrete.grid)
    histories = _count(problem, discrete, options)
    guess = None if options.guess is None else read_guess(options.guess, problem, discrete, reporter)
    with ExitStack() as stack:
        place = options.out or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder = stack.enter_context(RunFolder(place))
        fingerprint = _fingerprint(problem, discrete, folder, options.method, reporter)
        begun = folder.begun(fingerprint, options.method)
        method = begun[1].method if begun else choose_method(options.method, problem, histories, team.size)
        limit = time_limit(options, method)
        if options.method == "auto":
            how = "a sweep of all" if method == "full" else f"a search, for at most {limit:g} s, among"
            reporter.note(f"Method {method}: {how} {in_count(histories[-1])} histories.")
        backend = install_kernel(team, discrete, options.backend, reporter, at_once=method == "search")
        folder.open(fingerprint, method, options.store_limit)
        writer = ArchiveWriter(folder, COMPARISON_RULE)
        ready = time.monotonic()
        if method == "full":
            schedule = Schedule(discrete, histories, folder.manifest.store_limit, team.size, options.grain, backend)
            outcome = by_sweep(Sweep(team, schedule, folder, writer, reporter, began + limit))
        else:
            outcome = by_search(
                team, folder, began + limit, options.gap, Aids(coarser(problem, discrete), guess), reporter
            )
            backend = backend_used(team, backend, reporter)
        solved = time.monotonic()
        assessment = assess(team, problem, discrete, outcome, options.polish, guess, reporter)
        seconds = Seconds(ready - began, solved - ready, time.monotonic() - began)
        result = _record(problem, outcome, assessment, backend, team.size, seconds, reporter.warnings)
        if method == "search" or not outcome.stopped:
            stored = writer.commit(problem.document, result.to_dict())
            write_result(folder.path, result)
            result = replace(result, _archive=stored if options.out else lend(stored, team.size))
        if outcome.proven:
            folder.finish()
    return Solved(result, histories[-1], folder.moved_to, assessment.needs_luck)


def _count(problem: Problem, discrete: Discrete, options: Options) -> list[int]:
    histories = count_histories(discrete.rules, problem.steps)
    if options.method == "full" and histories[-1] >= 2**63:
        cause = f"{in_count(histories[-1])} histories are more than the 2^63 that --method full can number"
        raise (problem.place / "steps").error(cause, "Use --method search, or fewer steps or levels.")
    return histories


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


def _record(
    problem: Problem,
    outcome: Outcome,
    assessment: Assessment,
    backend: str,
    ranks: int,
    seconds: Seconds,
    warnings: list[str],
) -> Record:
    cost = assessment.cost
    bound = cost if outcome.proven and outcome.method == "full" else min(outcome.floor, cost)
    return Record(
        status=outcome.status,
        cost=cost if math.isfinite(cost) else None,
        lower_bound=bound if math.isfinite(bound) else None,
        times=stage_times(problem),
        states=assessment.states,
        controls=assessment.controls,
        method=outcome.method,
        backend=backend,
        ranks=ranks,
        resumed=outcome.resumed,
        interrupted=bool(outcome.stopped),
        nodes=outcome.nodes,
        stages=outcome.stages,
        seconds=seconds,
        replay=assessment.replay,
        polished=assessment.polished,
        reason=f"Stopped by {outcome.stopped}." if outcome.stopped else assessment.reason,
        warnings=warnings,
        _document=problem.document,
    )
