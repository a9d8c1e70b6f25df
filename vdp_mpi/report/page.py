"""report.html: one file that needs no network and runs no script."""

import base64
import json
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from .. import __version__
from ..analysis.extremum import Extremum, extremum
from ..analysis.refinement import Refinement
from ..discrete import lower
from ..problem import fixed
from ..progress import in_count, in_time, plural
from ..run.record import Record
from ..store import replace_file
from . import plots
from .verdict import verdict


def _shown(document: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    for key, value in document.items():
        if key == "tables":
            rows += [
                (f"table {name}", f"{len(t['at'])} rows, from {t['at'][0]:g} to {t['at'][-1]:g}")
                for name, t in value.items()
            ]
        elif key in ("states", "controls"):
            rows += [(f"{key[:-1]} {name}", _text(entry, "\n")) for name, entry in value.items()]
        elif key not in ("name", "description", "$schema"):
            rows.append((key, _text(value, "\n")))
    return rows


def _text(value: Any, joiner: str = ", ") -> str:
    if isinstance(value, dict):
        return joiner.join(f"{key}: {_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ("; " if isinstance(next(iter(value), 0), dict) else joiner).join(map(_text, value))
    return value if isinstance(value, str) else json.dumps(value)


def write_page(result: Record, path: Path) -> Extremum | None:
    if result._archive:
        result._archive.verify()
    text, found = page(result, path.resolve().parent.name)
    replace_file(path, text.encode(errors="replace"), durable=False)
    return found


def page(result: Record, title: str) -> tuple[str, Extremum | None]:
    problem = result._problem()
    figures = {}
    found = None
    if answer := result if result.controls else result.polished:
        problem = fixed(problem, answer.unknowns)
        controls = np.array(list(answer.controls.values()))
        substeps = answer.replay and answer.replay.substeps
        replayed = Refinement(problem).path(controls, substeps) if substeps else None
        found = extremum(lower(problem), controls)
        figures = {
            part: plots.paths(result, part, replayed) for part in ("states", "controls") if getattr(answer, part)
        }
        figures["costates"] = plots.costates(result, found)
    if result.stages:
        figures["stages"] = plots.stages({"": result.stages})
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"time": in_time, "count": in_count, "plural": plural}
    text = environment.from_string(files(__package__).joinpath("template.html").read_text("utf-8")).render(
        title=problem.document.get("name") or title,
        description=problem.document.get("description"),
        verdict=verdict(problem, result),
        result=result,
        problem=_shown(problem.document),
        images={name: base64.b64encode(plots.image(figure, "svg")).decode() for name, figure in figures.items()},
        extremal=found and int(np.sum(found.excess <= 1e-9 * np.abs(found.hamiltonian))),
        steps=problem.steps,
        version=__version__,
    )
    return text, found
