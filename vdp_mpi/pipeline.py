"""A solve from start to finish, as the master runs it: read, lower, equip, sweep or search, analyse, write."""

import math
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from .analysis.polish import polish
from .analysis.replay import Replay, advice, replay
from .arrays import Floats
from .discrete import Discrete, Simulator, Trajectory, count_histories, lower
from .equip import equip
from .errors import Stopped
from .kernels.tree import History
from .options import Options
from .outputs import write_result
from .parallel import Team
from .problem import Problem
from .progress import Reporter, in_count
from .result import Paths, Polished, Result, Seconds
from .search import Search, State, why_infeasible
from .store import ArchiveWriter, RunFolder
from .sweep import Schedule, StageRow, Sweep, continuation

FULL_PER_RANK = 10**11
AUTO_TIME_LIMIT = 60.0


@dataclass(frozen=True)
class Solved:
    problem: Problem
    result: Result
    histories: int
    moved_to: Path | None


@dataclass
class _Outcome:
    """What either method knows when it ends."""

    history: History = ()
    cost: float = math.inf
    floor: float = -math.inf
    proven: bool = False
    resumed: bool = False
    met_non_finite: bool = False
    nodes: int = 0
    stages: list[StageRow] = field(default_factory=list)
    stopped: str | None = None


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
    discrete, fingerprint = lower(problem), problem.fingerprint
    histories = count_histories(discrete.rules, problem.steps)
    if options.method == "full" and histories[-1] >= 2**63:
        cause = f"{in_count(histories[-1])} histories are more than the 2^63 that --method full can number"
        raise (problem.place / "steps").error(cause, "Use --method search, or fewer steps or levels.")
    with ExitStack() as stack:
        folder = stack.enter_context(RunFolder(options.out or Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        begun = folder.begun(fingerprint, options.method)
        method = begun[1].method if begun else choose_method(options.method, problem, histories, team.size)
        limit = time_limit(options, method)
        if options.method == "auto":
            how = "a sweep of all" if method == "full" else f"a search, for at most {limit:g} s, among"
            reporter.note(f"Method {method}: {how} {in_count(histories[-1])} histories.")
        backend = equip(team, discrete, options.backend, reporter)
        folder.open(fingerprint, method, options.store_limit)
        archive = stack.enter_context(ArchiveWriter(folder.path, folder.manifest.run))
        ready = time.monotonic()
        if method == "full":
            schedule = Schedule(discrete, histories, folder.manifest.store_limit, team.size, options.grain, backend)
            outcome = _sweep(Sweep(team, schedule, folder, reporter, began + limit), archive)
        else:
            outcome = _search(Search(team, discrete, reporter, began + limit, partial(folder.save, "search")), folder)
        seconds = Seconds(ready - began, time.monotonic() - ready, 0.0)
        result = _result(team, problem, discrete, outcome, options.polish, reporter, (method, backend), seconds)
        result = replace(result, seconds=replace(seconds, total=time.monotonic() - began))
        if method == "search" or not outcome.stopped:
            stored = archive.commit(problem.document, result.to_dict())
            write_result(folder.path, result)
            result = replace(result, _archive=stored if options.out else stored.in_memory())
        if outcome.proven:
            folder.finish()
    return Solved(problem, result, histories[-1], folder.moved_to)


def _sweep(sweep: Sweep, archive: ArchiveWriter) -> _Outcome:
    schedule, outcome = sweep.schedule, _Outcome()
    try:
        if schedule.histories[-1]:
            outcome.resumed = sweep.prepare()
            outcome.stages = sweep.run(archive)
            outcome.cost, outcome.history = sweep.team.ask(
                [0], lambda seat: continuation(seat.kept["kernel"], archive.so_far, schedule.deepest, ())
            )[0]
    except Stopped:
        return _Outcome(resumed=outcome.resumed, stopped="a signal" if sweep.team.seat.signalled else "the time limit")
    return replace(outcome, proven=True, met_non_finite=sweep.met_non_finite, nodes=schedule.reached[-1])


def _search(search: Search, folder: RunFolder) -> _Outcome:
    saved = folder.load("search")
    state = search.run(State.restored(saved) if saved else State())
    stopped = "a signal" if search.team.seat.signalled and not state.proven else None
    cost, history = state.best
    return _Outcome(
        history, cost, state.floor, state.proven, bool(saved), state.met_non_finite, state.nodes, [], stopped
    )


def stage_times(problem: Problem) -> Floats:
    return np.linspace(0, problem.horizon, problem.steps + 1)


def by_name(problem: Problem, path: Trajectory) -> tuple[Paths, Paths]:
    """The states and the controls at the stages."""
    stride = path.discrete.grid.per_stage
    states = {state.name: row[::stride].copy() for state, row in zip(problem.states, path.x)}
    return states, {control.name: row[::stride].copy() for control, row in zip(problem.controls, path.u)}


def _result(
    team: Team,
    problem: Problem,
    discrete: Discrete,
    outcome: _Outcome,
    polishing: bool,
    reporter: Reporter,
    how: tuple[str, str],
    seconds: Seconds,
) -> Result:
    found = outcome.cost < math.inf
    status = ("optimal" if found else "infeasible") if outcome.proven else "feasible" if found else "unknown"
    reason = outcome.stopped and f"Stopped by {outcome.stopped}."
    if outcome.met_non_finite:
        reporter.warn("Some histories led to a state or a cost that is not finite, and were left out as inadmissible.")
    cost, states, controls, replayed, polished = None, Paths(), Paths(), None, None
    if found:
        path = Simulator(discrete)(discrete.held(np.array(outcome.history)))
        cost, (states, controls) = _checked_cost(problem, path, outcome.cost, reporter), by_name(problem, path)
        values = np.array(list(controls.values()))
        replayed = (
            Replay(None, None, None, "the run was stopped") if outcome.stopped else replay(problem, discrete, values)
        )
        for warning in [] if outcome.stopped else advice(problem, cost, float(np.abs(path.costs()).sum()), replayed):
            reporter.warn(warning)
        if polishing and not outcome.stopped:
            polished = _polished(team, problem, discrete, values, reporter)
    elif outcome.proven:
        reason = "No history is admissible."
        with suppress(Stopped):
            reason = team.ask([0], why_infeasible)[0]
    bound = cost if outcome.proven else min(outcome.floor, math.inf if cost is None else cost)
    return Result(
        status,
        cost,
        bound if bound is not None and math.isfinite(bound) else None,
        stage_times(problem),
        states,
        controls,
        *how,
        ranks=team.size,
        resumed=outcome.resumed,
        interrupted=bool(outcome.stopped),
        nodes=outcome.nodes,
        stages=outcome.stages,
        seconds=seconds,
        replay=replayed,
        polished=polished,
        reason=reason,
        warnings=reporter.warnings,
        _document=problem.document,
    )


def _checked_cost(problem: Problem, path: Trajectory, kernel_cost: float, reporter: Reporter) -> float:
    """The plain simulator's cost, which is also a check on the kernel."""
    for number, size in problem.compared.items():
        if (reached := np.abs(path.x[number]).max()) > 1000 * size:
            name = problem.states[number].name
            reporter.warn(
                f'{name} grows to {reached:.3g}, so round-off may decide comparisons with it. Set "tolerance".'
            )
    cost = path.cost()
    if not abs(cost - kernel_cost) <= 1e-7 * np.nansum(np.abs(path.costs())) + 1e-14:
        reporter.warn(
            f"Round-off decides this problem: the control costs {kernel_cost:.10g} in the kernel and {cost:.10g} in the "
            "simulator, so do not rely on the answer. Look for an unstable equation, or a jump that the state lands on."
        )
    return cost if cost < math.inf else kernel_cost


def _polished(team: Team, problem: Problem, discrete: Discrete, start: Floats, reporter: Reporter) -> Polished:
    reporter.progress("Polishing", None)
    values, why = polish(problem, discrete, start, lambda: team.seat.signalled)
    if why:
        reporter.warn(f"Polishing changed nothing: {why}.")
    path = Simulator(discrete)(np.repeat(values, discrete.grid.per_stage, axis=1))
    states, controls = by_name(problem, path)
    return Polished(float(path.costs().sum()), controls, states, replay(problem, discrete, values))
