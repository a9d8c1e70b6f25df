"""The command `solve`, and the summary and advice that it prints."""

import math
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from .. import search
from ..errors import Stopped
from ..parallel import Team
from ..problem import Problem
from ..progress import in_count, in_time, plural
from ..report.verdict import improvement, verdict
from ..run import pipeline
from ..run.methods import SOLVERS
from ..run.options import Options
from ..run.record import Record
from ..search import PartStatistics, is_closing
from .arguments import options_of, problem_of
from .console import Console, near, rounds_table, stage_table, values

SMALL_GAP = 0.01
VAST_GAP = 100  # times the size of the cost: such a bound says nothing, however fast it rises


def exit_status(result: Record) -> int:
    if result.interrupted:
        return Stopped.exit_status
    return 0 if result.polished else {"infeasible": 3, "unknown": 4}.get(result.status, 0)


def run(team: Team, args: Namespace, console: Console) -> int:
    options = options_of(args)
    began = time.monotonic()
    problem = problem_of(args)
    solved = pipeline.solve(team, problem, options, console, began)
    if console.as_json:
        for line in filter(None, [solved.result.reason, *_afterword(solved, options)]):
            console.note(line)
    console.answer(solved.result.to_dict(), _summary(problem, solved, options, args.stages))
    return exit_status(solved.result)


def _summary(problem: Problem, solved: pipeline.Solved, options: Options, with_stages: bool) -> Iterator[str]:
    result, folder = solved.result, options.out or Path()
    yield from verdict(problem, result)
    if polished := improvement(result):
        yield from (values(f"{name} (polished)", row, 24, 3) for name, row in polished.controls.items())
    yield from (values(name, row) for name, row in result.controls.items())
    yield f"{_effort(solved)}.  Saved in {near(folder)}"
    if result.stages or result.rounds:
        yield _timers(result)
    yield from _afterword(solved, options)
    if problem.polishable and result.controls and not (options.polish or result.interrupted):
        yield f"--polish would let {', '.join(problem.polishable)} leave the levels, which usually costs less."
    if with_stages and result.stages:
        yield "\n" + stage_table(result.stages)
    if with_stages and result.rounds:
        yield "\n" + rounds_table(result.rounds)


def _timers(result: Record) -> str:
    """Return the totals over a sweep's stages, or over a search's rounds."""
    rows = result.stages or result.rounds
    compute, comm, select = (sum(getattr(row, key) for row in rows) for key in ("compute", "comm", "select"))
    text = f"φ_eval {in_time(compute)}, φ_comm {in_time(comm)}, φ_sel {in_time(select)}"
    if not result.rounds:
        return text
    whole = sum(result.rounds[1:], result.rounds[0])
    text += f", in {plural(whole.rounds, 'round')}"
    return f"{text} with {whole.workers:,.1f} workers on average" if whole.most_workers > 1 else f"{text} with 1 worker"


def _afterword(solved: pipeline.Solved, options: Options) -> Iterator[str]:
    if solved.moved_to:
        yield f"The earlier run in that folder is now in {near(solved.moved_to)}"
    if advice := _advice(solved, options.gap):
        yield advice


def _advice(solved: pipeline.Solved, wanted_gap: float) -> str | None:
    result = solved.result
    if result.interrupted and "--time-limit" in (result.reason or ""):  # the reason has its own advice
        return None
    if result.interrupted:
        sooner = " For an answer sooner, try --method search." if result.method == "full" else ""
        return f"Run the same command again to go on, on any number of ranks.{sooner}"
    if result.status in ("optimal", "infeasible"):
        return None
    if result.cost is None:
        is_explained = result.polished or solved.needs_luck
        return None if is_explained else "Give it a longer --time-limit, or a control to start from with --guess."
    gap = math.inf if result.lower_bound is None else result.cost - result.lower_bound
    if gap <= wanted_gap * abs(result.cost):
        return None
    costs = [mark.cost for mark in solved.outcome.marks if mark.cost < math.inf]
    is_vast = gap > VAST_GAP * max([abs(result.cost), *(cost - result.cost for cost in costs)])
    is_small = gap <= SMALL_GAP * abs(result.cost)
    if not is_vast and is_closing(solved.outcome.marks):
        advice = "Run the same command again to go on: the gap was still closing."
    elif is_small:
        advice = "The gap has stopped closing, and little is left to gain. For a proof, take fewer steps or levels."
    elif is_vast and any(search.BLOW_UP in (row.note or "") for row in result.statistics):
        advice = (
            "There is no useful bound yet. Constraints such as 0 <= x <= 1, true anyway, can give the states ranges."
        )
    elif is_vast:
        advice = "There is no useful bound yet. The same command goes on from here."
    else:
        advice = "The gap has stopped closing. Constraints that limit the states may narrow it, and so may fewer steps."
    return advice if is_small else "\n".join([*_held_back(result.statistics), advice])


def _held_back(statistics: list[PartStatistics]) -> Iterator[str]:
    """Yield lines on where the work went, and what each part of the bound says was in its way."""
    if total := sum(row.work for row in statistics):
        busiest = sorted(statistics, key=lambda row: -row.work)[:3]
        yield f"Most work went to {', '.join(f'{row.name} ({row.work / total:.0%})' for row in busiest if row.work)}."
    if obstacles := [f"  {row.name}: {row.note}" for row in statistics if row.note]:
        yield "\n".join(["What held the bound back:", *obstacles])


def _effort(solved: pipeline.Solved) -> str:
    result = solved.result
    took = f"{in_time(result.seconds.solve)} on {plural(result.ranks, 'rank')}"
    if result.resumed:
        took += ", after resuming"
    histories = "1 history" if solved.histories == 1 else f"{in_count(solved.histories)} histories"
    return SOLVERS[result.method].effort(histories, took, result.interrupted)
