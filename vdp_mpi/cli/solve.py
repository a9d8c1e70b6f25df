"""`solve`."""

import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from ..errors import Stopped
from ..parallel import Team
from ..problem import Problem
from ..progress import in_count, in_time, plural
from ..report.verdict import verdict
from ..run import pipeline
from ..run.options import Options
from ..run.record import Record
from .arguments import options_of, problem_of
from .console import Console, near, stage_table, values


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
        for line in filter(None, [solved.result.reason, *_afterword(solved)]):
            console.note(line)
    console.answer(solved.result.to_dict(), _summary(problem, solved, options))
    return exit_status(solved.result)


def _afterword(solved: pipeline.Solved) -> Iterator[str]:
    if solved.moved_to:
        yield f"The earlier run in that folder is now in {near(solved.moved_to)}"
    result = solved.result
    is_explained = result.status == "unknown" and not result.interrupted and (result.polished or solved.needs_luck)
    if result.status not in ("optimal", "infeasible") and not is_explained:
        yield "Run the same command again to go on, on any number of ranks."


def _summary(problem: Problem, solved: pipeline.Solved, options: Options) -> Iterator[str]:
    result, folder = solved.result, options.out or Path()
    yield from verdict(problem, result)
    if result.polished:
        yield from (values(f"{name} (polished)", row) for name, row in result.polished.controls.items())
    yield from (values(name, row) for name, row in result.controls.items())
    ranges = problem.polishable
    if ranges and result.controls and not (options.polish or result.interrupted):
        yield f"--polish would let {', '.join(ranges)} take any value from min to max, which usually costs less."
    yield f"{_effort(solved)}.  Saved in {near(folder)}"
    yield from _afterword(solved)
    if result.stages:
        yield "\n" + stage_table(result.stages)


def _effort(solved: pipeline.Solved) -> str:
    result = solved.result
    took = f"{in_time(result.seconds.solve)} on {plural(result.ranks, 'rank')}"
    if result.resumed:
        took += ", after resuming"
    if result.method == "full" and result.interrupted:
        return f"Ran for {took}"
    work = "1 history" if solved.histories == 1 else f"{in_count(solved.histories)} histories"
    if result.method == "search":
        work += f", searched through {plural(result.nodes, 'node')}"
    return f"{work} in {took}"
