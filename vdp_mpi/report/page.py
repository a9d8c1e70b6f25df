"""report.html: one file that needs no network and runs no script."""

import base64
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..analysis.extremum import Extremum, extremum
from ..analysis.observed import constraints_along, definitions_along, tables_of
from ..analysis.refinement import Refinement
from ..discrete import lower
from ..problem import fixed
from ..problem.surfaces import has_two_arguments
from ..progress import in_count, in_time, plural
from ..run.record import Course, Record
from ..store import replace_file
from ..version import __version__
from . import panels, plots
from .panels import Panel
from .verdict import verdict


def _shown(document: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    for key, value in document.items():
        if key == "tables":
            rows += [(f"table {name}", _extent(entry)) for name, entry in value.items()]
        elif key == "events":
            rows += [("event", _text(entry, "\n")) for entry in value]
        elif key in ("states", "controls", "unknowns"):
            rows += [(f"{key[:-1]} {name}", _text(entry, "\n")) for name, entry in value.items()]
        elif key not in ("name", "description", "$schema"):
            rows.append((key, _text(value, "\n")))
    return rows


def _extent(table: dict[str, Any]) -> str:
    axes = zip(table["at"] if has_two_arguments(table) else [table["at"]], ("rows", "columns"))
    return "; ".join(f"{len(at)} {noun}, from {_text(at[0])} to {_text(at[-1])}" for at, noun in axes)


def _text(value: Any, joiner: str = ", ") -> str:
    if isinstance(value, dict):
        return joiner.join(f"{key}: {_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ("; " if isinstance(next(iter(value), 0), dict) else joiner).join(map(_text, value))
    return value if isinstance(value, str) else "none" if value is None else f"{value:.15g}"


class _Plotted:
    """The result's control, or else its polished one, on the problem with that answer's unknowns."""

    def __init__(self, result: Record) -> None:
        self.result = result
        self.own = result.polished if result.polished and not result.controls else result
        self.problem = fixed(result._problem(), self.own.unknowns)
        self.controls = np.array(list(self.own.controls.values()))
        self.tables = tables_of(self.problem)

    def main_panels(self) -> dict[str, list[Panel]]:
        problem, result = self.problem, self.result
        if not len(self.controls):
            return {}
        substeps = self.own.replay and self.own.replay.substeps
        replayed = Refinement(problem).path(self.controls, substeps) if substeps else None
        beside = [panels.table(table, problem, True) for table, is_of_time in self.tables.items() if is_of_time]
        return {
            "controls": panels.controls(problem, result, replayed) + beside,
            "states": panels.states(problem, result, replayed),
        }

    def further_panels(self) -> list[Panel]:
        """Return the panels of the definitions, and the tables that do not stand beside the controls."""
        problem, has_control = self.problem, bool(len(self.controls))
        series = definitions_along(problem, self.controls, panels.MOST) if has_control else {}
        found = [panels.definition(name, problem.definitions[name], each) for name, each in series.items()]
        others = [(table, of_time) for table, of_time in self.tables.items() if not (of_time and has_control)]
        found += map(panels.surface, problem.surfaces.values())
        return found + [panels.table(table, problem, of_time) for table, of_time in others]


def _encoded(figure: plots.Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(plots.image(figure, "svg")).decode()


def _rendered(name: str, **values: Any) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"time": in_time, "count": in_count, "plural": plural, "number": lambda x: f"{x + 0.0:.6g}"}
    return environment.from_string(files(__package__).joinpath(name).read_text("utf-8")).render(**values)


def glance(result: Record) -> str:
    """Return the verdict and the main plot as HTML, for a notebook."""
    answer = _Plotted(result)
    every = [panel for own in answer.main_panels().values() for panel in own]
    image = _encoded(panels.stack(every, plots.WIDE, answer.problem.timeline)) if every else None
    return _rendered("glance.html", verdict=verdict(answer.problem, result), warnings=result.warnings, image=image)


def write_page(result: Record, path: Path) -> Extremum | None:
    if result._archive:
        result._archive.verify()
    answer = _Plotted(result)
    problem, has_control = answer.problem, bool(len(answer.controls))
    limited = constraints_along(problem, answer.controls) if has_control else []
    over_time = [each for each in limited if each.constraint in problem.constraints]
    found = extremum(lower(problem), answer.controls) if has_control else None
    sections = answer.main_panels() | {
        "constraints": list(map(panels.constraint, over_time)),
        "further": answer.further_panels(),
        "course": [panels.course(result.course)] if result.course and _has_numbers(result.course) else [],
        "costates": panels.costates(problem, answer.own.times, found) if found else [],
    }
    figures = {name: partial(panels.stack, own, timeline=problem.timeline) for name, own in sections.items() if own}
    if result.stages:
        figures["stages"] = partial(plots.stages, {"": result.stages})
    if result.rounds:
        figures["rounds"] = partial(plots.rounds, {"": result.rounds})
    text = _rendered(
        "template.html",
        title=problem.document.get("name") or path.resolve().parent.name,
        description=problem.document.get("description"),
        verdict=verdict(problem, result),
        result=result,
        problem=_shown(problem.document),
        unknowns=problem.unknowns if has_control else (),
        at_instants=[each for each in limited if each.constraint not in problem.constraints],
        images={
            name: [_encoded(draw(width)) for width in (plots.WIDE, plots.NARROW)] for name, draw in figures.items()
        },
        left_out={name: len(own) - panels.MOST for name, own in sections.items() if len(own) > panels.MOST},
        extremal=found and int(np.sum(found.excess <= 1e-9 * np.abs(found.hamiltonian))),
        steps=problem.steps,
        version=__version__,
    )
    replace_file(path, text.encode(errors="replace"), durable=False)
    return found


def _has_numbers(course: Course) -> bool:
    return bool(np.isfinite([course.cost, course.lower_bound]).any())
