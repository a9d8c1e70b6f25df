"""`scale`."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import astuple, fields
from pathlib import Path

from ..errors import ProblemError
from ..parallel import Team
from ..progress import in_count, in_time, plural
from ..report import plots
from ..run.files import write_csv, write_json
from ..store import environment, next_beside, replace_file, writing
from ..studies.scale import Foreseen, Point, Study, cores
from ..sweep import StageRow
from .arguments import options_of, problem_of
from .console import Console, near, table

_COLUMNS = ["ranks", "steps", "histories", "seconds", "speedup", "efficiency"]


def run(team: Team, args: Namespace, console: Console) -> int:
    if team.size > 1:
        raise ProblemError("scale starts the launcher itself.\nRun it alone, and name the launcher with --launcher.")
    options, problem = options_of(args, "-scale"), problem_of(args)
    folder = (options.out or Path()).resolve()
    ranks = args.ranks or [2**k for k in range(cores().bit_length())]
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    study = Study(team, options, folder, args.launcher, console)
    points = study.run(problem, ranks, args.weak, args.repeats)
    foreseen = study.foresee(problem, points[0], args.forecast, args.weak)
    document = {
        "weak": args.weak,
        "store_limit": args.store_limit,
        "cores": cores(),
        "runs": points,
        "forecast": foreseen,
    }
    moved = _make_way(folder)
    write_json(folder / "scale.json", document | environment() | {"problem": problem.document})
    every: list[Point | Foreseen] = [*points, *foreseen]
    rows = [[*(getattr(point, name) for name in _COLUMNS), _kind(point)] for point in every]
    write_csv(folder / "scale.csv", [*_COLUMNS, "kind"], rows)
    by_stage = ([point.ranks, *astuple(row)] for point in points for row in point.stages)
    write_csv(folder / "scale-stages.csv", ["ranks", *(field.name for field in fields(StageRow))], by_stage)
    replace_file(folder / "scale.png", plots.image(plots.scaling(points, foreseen)), durable=False)
    if by_ranks := {f"{plural(point.ranks, 'rank')}, {_kind(point)}": point.stages for point in points if point.stages}:
        replace_file(folder / "scale-stages.png", plots.image(plots.stages(by_ranks)), durable=False)
    console.answer(document, _lines(every, folder, moved))
    return 0


def _make_way(folder: Path) -> Path | None:
    if not (folder / "scale.json").exists():
        return None
    with writing(folder):
        (moved := next_beside(folder)).mkdir()
        for name in "scale.json", "scale.csv", "scale.png", "scale-stages.csv", "scale-stages.png":
            if (folder / name).exists():
                (folder / name).rename(moved / name)
    return moved


def _kind(point: Point | Foreseen) -> str:
    if isinstance(point, Foreseen):
        return "forecast"
    return "oversubscribed" if point.oversubscribed else "measured"


def _lines(points: list[Point | Foreseen], folder: Path, moved: Path | None) -> Iterator[str]:
    rows = (
        [
            p.ranks,
            p.steps,
            in_count(p.histories),
            in_time(p.seconds),
            f"{p.speedup:.2f}",
            f"{p.efficiency:.1%}",
            _kind(p),
            getattr(p, "bottleneck", ""),
        ]
        for p in points
    )
    overhead = "largest overhead" if isinstance(points[-1], Foreseen) else ""
    yield table(["ranks", "steps", "histories", "time", "speed-up", "efficiency", "", overhead], rows)
    yield f"\nTables and plots are in {near(folder)}" + (
        f"; the earlier study is now in {near(moved)}" if moved else ""
    )
