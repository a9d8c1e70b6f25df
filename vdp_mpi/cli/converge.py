"""The command `converge`, which solves on several grids and extrapolates the cost."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import astuple, fields
from pathlib import Path

from ..errors import ProblemError
from ..parallel import Team
from ..progress import in_time
from ..report import plots
from ..run.files import write_csv, write_json
from ..store import replace_file
from ..studies.converge import Convergence, GridRun, GridSequence, converge
from .arguments import options_of, problem_of
from .console import Console, near, table


def run(team: Team, args: Namespace, console: Console) -> int:
    options = options_of(args, "-converge")
    folder = options.out or Path()
    counts = args.steps or _default_steps(args)
    problems = {count: problem_of(args, steps=count) for count in counts}  # so that a bad grid fails before any work

    grids = GridSequence(team, options, console)
    study = converge(lambda steps: grids.solve(problems[steps]), counts)
    write_json(folder / "converge.json", study)
    write_csv(folder / "converge.csv", [field.name for field in fields(GridRun)], map(astuple, study.runs))
    replace_file(folder / "converge.png", plots.image(plots.convergence(study)), durable=False)
    console.answer(study, _lines(study, folder))
    statuses = {run.status for run in study.runs}
    if statuses == {"infeasible"}:
        return 3
    return 4 if statuses <= {"infeasible", "unknown"} else 0


def _default_steps(args: Namespace) -> list[int]:
    """Return a quarter, a half and all of the file's steps, or the nearest that its events allow."""
    counts = {most := problem_of(args).steps}
    for wanted in most / 2, most / 4:
        for count in sorted(set(range(1, most)) - counts, key=lambda count: abs(count - wanted)):
            with suppress(ProblemError):
                counts.add(problem_of(args, steps=count).steps)
                break
    return sorted(counts)


def _lines(study: Convergence, folder: Path) -> Iterator[str]:
    def shown(number: float | None, form: str) -> str | None:
        return None if number is None else format(number, form)

    if study.order is not None:
        yield f"Observed order {study.order:.2f}; extrapolated cost {study.extrapolated:.7g}. Both are estimates."
    yield from filter(None, [study.note])
    rows = (
        [
            run.steps,
            run.status,
            shown(run.cost, ".8g"),
            shown(run.replayed, ".8g"),
            shown(run.replay_error, ".1g"),
            in_time(run.seconds),
        ]
        for run in study.runs
    )
    yield "\n" + table(["steps", "status", "discrete cost", "replayed cost", "±", "time"], rows)
    yield f"\nThe table, a plot and the runs are in {near(folder)}"
