"""The command `replan`, which plans again from a file of what has happened."""

import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import ProblemError, Stopped
from ..feedback import saving
from ..feedback.happened import read_happened
from ..feedback.loop import Loop
from ..feedback.revisions import revised
from ..parallel import Team
from ..problem import Problem, as_problem
from ..problem.interface import receded
from ..problem.place import Place
from ..progress import in_words, plural
from ..report.verdict import verdict
from ..run.options import Options
from ..run.record import Record
from .arguments import options_of
from .console import Console, near, values
from .solve import exit_status


def run(team: Team, args: Namespace, console: Console) -> int:
    options = options_of(args, "-replan")
    folder = options.out or Path()
    problem = as_problem(args.problem, dict(args.set), None, None if args.fixed_end else 0)
    console.warn(*problem.warnings)
    saved = folder / saving.FILE_NAME
    loop = saving.load(saved, {}).loop if saved.exists() else Loop(problem)
    if (loop.problem.shift is None) != args.fixed_end:
        cause = f"the planner there was begun {'without' if args.fixed_end else 'with'} --fixed-end"
        raise ProblemError(f"{near(folder)}: {cause}.\nRun it the same way, or give another --out.")
    saving.prepare_folder(folder)
    if args.history:
        loop = _caught_up(team, loop, problem, args.history, options, console)
    loop = _under(loop, problem, console)
    posed = loop.posed()
    result = loop.solved(team, posed, options, console, time.monotonic())
    saving.write_plan(folder, loop.planned(result), result, {})
    console.answer(result.to_dict(), _lines(loop, posed, result, folder))
    return exit_status(result)


def _caught_up(team: Team, loop: Loop, problem: Problem, path: Path, options: Options, console: Console) -> Loop:
    """Let the file's steps pass, under the forecasts that they were planned with, as far as those reach."""
    place = Place(str(path))
    loop = loop if loop.log or loop.choices is not None else Loop(problem)
    if loop.must_choose and loop.choices is None:
        loop = loop.planned(loop.solved(team, loop.posed(), options, console, time.monotonic()))
    grid = revised(loop.problem, loop.choices) if loop.must_choose and loop.choices else loop.problem
    happened = read_happened(path, grid, place)
    applied = happened.applied(grid, loop.log.controls if loop.log else np.zeros((len(grid.controls), 0)), place)
    console.warn(*place.warnings)
    loop = loop.measuring(happened.measured(loop.passed))
    for done, step in enumerate(applied.T):
        try:
            loop = loop.advanced(step)
        except ProblemError:  # the old tables end here. Any other fault is raised again
            loop = _under(loop, problem, console).advanced(step)
        loop = loop.measuring(happened.measured(loop.passed))
        console.progress("Taking in what has happened", done / applied.shape[1])
        if team.worker.signalled:
            saving.save((options.out or Path()) / saving.FILE_NAME, loop, {})
            raise Stopped("Stopped by a signal.\nRun the same command again to go on.")
    return loop


def _under(loop: Loop, problem: Problem, console: Console) -> Loop:
    """Return the loop with the problem file as it is now."""
    if loop.log is None:
        return loop.under(problem)
    for name in () if problem.timeline else problem.timed_tables:
        old, new = (each.document.get("tables", {}).get(name, {}).get("values", []) for each in (loop.problem, problem))
        if old[:2] != new[:2]:
            console.warn(
                f"tables.{name}: it begins otherwise than before, and its first row is still placed at the start. For "
                'a forecast that is renewed, write "start" as a timestamp, with "unit" beside it.'
            )
    if loop.choices:
        problem = revised(problem, loop.choices)
    return loop.under(problem if problem.shift is None else receded(problem, loop.passed))


def _lines(loop: Loop, posed: Problem, result: Record, folder: Path) -> Iterator[str]:
    controls = (result.polished or result).controls
    if controls:
        when = posed.timeline.timestamp(posed.start) if posed.timeline else f"t = {posed.start:g}"
        yield f"Apply from {when}: {in_words({name: row[0] for name, row in controls.items()})}"
    yield from verdict(posed, replace(result, unknowns=result.unknowns if posed.unknowns else {}))
    yield from (values(name, row) for name, row in controls.items())
    yield f"After {plural(loop.passed, 'step')}.  Saved in {near(folder)}"
