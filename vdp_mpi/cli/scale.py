"""The command `scale`, which runs a scaling study and writes its tables and plots."""

import math
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import astuple, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import ProblemError
from ..parallel import Team
from ..problem import Problem
from ..progress import in_count, in_time, plural
from ..report import plots
from ..run.branches import Branches
from ..run.files import write_csv, write_json
from ..run.methods import choose_solver
from ..search import RoundsRow
from ..store import environment, next_beside, replace_file, writing
from ..studies.scale import Foreseen, Study, SweepPoint, cores
from ..studies.time_to_gap import SearchPoint, time_to_gap
from ..sweep import StageRow
from .arguments import options_of, problem_of
from .console import Console, near, table

_FILES = ["scale.json", *(f"scale{part}.{kind}" for part in ("", "-stages", "-rounds") for kind in ("csv", "png"))]


class _Findings(NamedTuple):
    document: dict[str, Any]
    tables: dict[str, tuple[list[str], list[list[Any]]]]
    """The header and the rows of each file, by its stem."""
    figures: dict[str, plots.Figure]
    lines: list[str]


def run(team: Team, args: Namespace, console: Console) -> int:
    if team.size > 1:
        raise ProblemError("scale starts the launcher itself.\nRun it alone, and name the launcher with --launcher.")
    options, problem = options_of(args, "-scale"), problem_of(args)
    folder = (options.out or Path()).resolve()
    ranks = args.ranks or [2**k for k in range(cores().bit_length())]
    solver = choose_solver(options, problem, Branches(problem, team).histories, ranks[0])  # one for all the points
    limit = solver.time_limit(options)
    options = replace(options, method=solver.method, time_limit=limit if limit < math.inf else None)
    if solver.takes_turns:
        _refuse_options_of_sweeps(args)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    study = Study(team, options, folder, args.launcher, console)
    found = (_of_search if solver.takes_turns else _of_sweep)(study, problem, ranks, args)
    document = {"method": solver.method, "cores": cores()} | found.document
    moved = _make_way(folder)
    write_json(folder / "scale.json", document | environment() | {"problem": problem.document})
    for stem, (header, rows) in found.tables.items():
        write_csv(folder / f"{stem}.csv", header, rows)
    for stem, figure in found.figures.items():
        replace_file(folder / f"{stem}.png", plots.image(figure), durable=False)
    earlier = f"; the earlier study is now in {near(moved)}" if moved else ""
    console.answer(document, [*found.lines, f"\nTables and plots are in {near(folder)}{earlier}"])
    return 0


def _refuse_options_of_sweeps(args: Namespace) -> None:
    if args.weak:
        cause = "a search's work does not follow from its histories, so it cannot be made to grow with the ranks"
        raise ProblemError(f"--weak: {cause}.\nLeave it out, or study a sweep with --method full.")
    if args.forecast:
        cause = "a search has none, since its time depends on its bounds"
        raise ProblemError(f"--forecast: {cause}.\nLeave it out, or study a sweep with --method full.")


def _make_way(folder: Path) -> Path | None:
    if not (folder / "scale.json").exists():
        return None
    with writing(folder):
        (moved := next_beside(folder)).mkdir()
        for name in _FILES:
            if (folder / name).exists():
                (folder / name).rename(moved / name)
    return moved


def _kind(point: SweepPoint | Foreseen | SearchPoint) -> str:
    if isinstance(point, Foreseen):
        return "forecast"
    if isinstance(point, SearchPoint) and not point.is_reached:
        return "limit reached"
    return "oversubscribed" if point.oversubscribed else "measured"


def _title(point: SweepPoint | SearchPoint) -> str:
    return f"{plural(point.ranks, 'rank')}, {_kind(point)}"


def _points_table(points: Iterable[Any], columns: list[str]) -> tuple[list[str], list[list[Any]]]:
    return [*columns, "kind"], [[*(getattr(point, name) for name in columns), _kind(point)] for point in points]


def _timers_table(points: Iterable[Any], key: str, row_type: type) -> tuple[list[str], list[list[Any]]]:
    header = ["ranks", *(field.name for field in fields(row_type))]
    return header, [[point.ranks, *astuple(row)] for point in points for row in getattr(point, key)]


def _of_sweep(study: Study, problem: Problem, ranks: list[int], args: Namespace) -> _Findings:
    points = study.run(problem, ranks, args.weak, args.repeats)
    foreseen = study.foresee(problem, points[0], args.forecast, args.weak)
    document = {"weak": args.weak, "store_limit": args.store_limit, "runs": points, "forecast": foreseen}
    every: list[SweepPoint | Foreseen] = [*points, *foreseen]
    tables = {
        "scale": _points_table(every, ["ranks", "steps", "histories", "seconds", "speedup", "efficiency"]),
        "scale-stages": _timers_table(points, "stages", StageRow),
    }
    figures = {"scale": plots.scaling(points, foreseen)}
    if by_ranks := {_title(point): point.stages for point in points if point.stages}:
        figures["scale-stages"] = plots.stages(by_ranks)
    rows = (
        [
            p.ranks,
            p.steps,
            in_count(p.histories),
            in_time(p.seconds),
            *_gains(p),
            _kind(p),
            getattr(p, "bottleneck", ""),
        ]
        for p in every
    )
    header = ["ranks", "steps", "histories", "time", "speed-up", "efficiency", "", "largest overhead" * bool(foreseen)]
    return _Findings(document, tables, figures, [table(header, rows)])


def _gains(point: SweepPoint | Foreseen | SearchPoint) -> list[str | None]:
    return [None, None] if point.speedup is None else [f"{point.speedup:.2f}", f"{point.efficiency:.1%}"]


def _of_search(study: Study, problem: Problem, ranks: list[int], args: Namespace) -> _Findings:
    options = study.options
    points = time_to_gap(study, problem, ranks, args.repeats, args.gap is not None)
    document = {name: getattr(options, name) for name in ("gap", "time_limit", "work_limit", "seed")}
    tables = {
        "scale": _points_table(points, ["ranks", "seconds", "gap", "speedup", "efficiency"]),
        "scale-rounds": _timers_table(points, "rounds", RoundsRow),
    }
    goal = f"a gap of {100 * options.gap:.3g} %" if options.gap else "a proof"
    figures = {"scale": plots.time_to_gap(points, goal)}
    if by_ranks := {_title(point): point.rounds for point in points if point.rounds}:
        figures["scale-rounds"] = plots.rounds(by_ranks)
    header = ["ranks", "time", "speed-up", "efficiency", "gap left", "runs that got there", ""]
    lines = [f"The time of a search to {goal}:", table(header, map(_search_row, points))]
    if not points[0].is_reached:
        first = next((point for point in points if point.is_reached), None)
        advice = "Give a wider --gap or a longer limit."
        lines.append(f"Speed-ups are against {plural(first.ranks, 'rank')}." if first else advice)
    return _Findings(document | {"runs": points}, tables, figures, lines)


def _search_row(point: SearchPoint) -> list[Any]:
    time = in_time(point.seconds) if point.is_reached else None
    gap = f"{100 * point.gap:.3g} %" if point.gap < math.inf else None
    reached = sum(seconds < math.inf for seconds in point.repeats)
    return [point.ranks, time, *_gains(point), gap, f"{reached} of {len(point.repeats)}", _kind(point)]
