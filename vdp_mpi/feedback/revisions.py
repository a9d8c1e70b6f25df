"""The problem in force changes as a planner goes on: new parameters, new forecasts, unknowns that are chosen."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..errors import ProblemError
from ..problem import Problem, as_problem
from ..problem.model import Written
from ..problem.place import Place, shown, suggest


def without_files(problem: Problem) -> dict[str, Any]:
    """Return the document as it was written, but with numbers for whatever was read from a file or a timestamp."""
    document, alone = problem.written.document, problem.document
    tables = {
        name: alone["tables"][name] if "file" in entry or name in problem.timed_tables else entry
        for name, entry in document.get("tables", {}).items()
    }
    return document | ({"tables": tables} if tables else {}) | ({"start": alone["start"]} if problem.timeline else {})


def revised(problem: Problem, changes: Any, tables: Any = None) -> Problem:
    """Return the problem with `changes`, as for --set, and with new data for some of its tables."""
    document, tables = without_files(problem), {} if tables is None else tables
    if not isinstance(tables, Mapping):
        raise Place("tables").error(f"expected a dict, not {shown(tables)}", 'Write tables={"price": (at, values)}.')
    known = document.get("tables", {})
    for name in tables.keys() - known.keys():
        raise Place("tables").error(f"there is no table called {shown(name)}", suggest(str(name), known))
    if tables:
        document["tables"] = known | {name: _entry(known[name], data, name) for name, data in tables.items()}
    written = Written(document, problem.written.folder, {})
    new = as_problem(replace(problem, written=written), changes or {"steps": document["steps"]}, None, problem.shift)
    if new.timed_tables and not new.timeline:
        cause = "its timestamps cannot be placed, since the problem's start is a number"
        cure = 'Write "start" as a timestamp, with "unit" beside it; or give the times as numbers.'
        raise (Place("tables") / new.timed_tables[0]).error(cause, cure)
    gaps = {name: own for name, own in problem.gaps.items() if name not in tables}
    return replace(new, gaps=gaps | dict(new.gaps))


def _entry(old: Mapping[str, Any], data: Any, name: str) -> dict[str, Any]:
    """Return a table's entry with new data. Its `interpolation` and `outside` stay, unless the data gives others."""
    if not isinstance(data, Mapping):
        cure = 'Give a pair (at, values), a pandas Series, or the keys of a table, such as {"file": "prices.csv"}.'
        raise (Place("tables") / name).error(f"{shown(data)} is not a table", cure)
    return {key: old[key] for key in ("interpolation", "outside") if key in old} | dict(data)


def check_fit(old: Problem, new: Problem, passed: int) -> None:
    """Refuse a problem to which the record of these steps of the old one does not belong."""
    differences = {
        "the start": (old.start, old.timeline) != (new.start, new.timeline),
        "the length of a step": not math.isclose(old.h, new.h, rel_tol=1e-12),
        "the substeps": old.substeps != new.substeps or new.finds_substeps,
        "the scheme": old.scheme != new.scheme,
        "the states": [state.name for state in old.all_states] != [state.name for state in new.all_states],
        "the controls": [each.name for each in old.controls] != [each.name for each in new.controls],
        "the unknowns": any(len(unknown.levels) > 1 for unknown in new.unknowns),
    }
    if what := next((what for what, differs in differences.items() if differs), None):
        raise ProblemError(f"This would change {what}, which cannot be once a step has passed.\nBegin a new planner.")
    if new.shift is None and new.steps < passed:
        raise ProblemError(f"This would end the horizon before the present.\nGive at least {passed} steps.")
