"""What a document leaves open, the unknowns and "substeps": "auto", is settled before the rest is read."""

import math
from dataclasses import replace

from ..progress import in_words
from . import limits
from .controls import read_levels
from .events import fewest_substeps
from .model import Choice, Unknown
from .scope import Scope


def settle(scope: Scope, choice: Choice) -> tuple[Unknown, ...]:
    document, scope.shift = scope.document, choice.shift
    is_auto = document.get("substeps") == "auto"
    if is_auto and document.get("scheme") == "discrete":
        cause = '"auto" and "scheme": "discrete" cannot go together, since that grid is the model itself'
        raise (scope.place / "substeps").error(cause, "Leave out one of the two.")
    scope.grid("steps")
    if not is_auto:
        scope.grid("substeps")
    if scope.tables.timestamps:
        scope.grid("start")
    unknowns = _unknowns(scope)
    scope.chosen = {each.name: float(choice.unknowns.get(each.name, each.levels[0])) for each in unknowns}
    if unknowns:
        scope.place = replace(scope.place, source=f"{scope.place.source}, with {in_words(scope.chosen)}")
    if is_auto:
        substeps = choice.substeps or fewest_substeps(scope)
        scope.once("the substeps", lambda: substeps)
    return unknowns


def _unknowns(scope: Scope) -> tuple[Unknown, ...]:
    place, found = scope.place / "unknowns", []
    for name, entry in scope.document.get("unknowns", {}).items():
        if entry.get("levels") == "auto":
            raise (place / name / "levels").error('"auto" is for a control with max_rate', "Give a number of levels.")
        found.append(Unknown(name, *read_levels(scope, entry, place / name)))
    if (count := math.prod(len(unknown.levels) for unknown in found)) > limits.BRANCHES:
        cause = f"together they have {count:,} levels, and the limit is {limits.BRANCHES:,}"
        raise place.error(cause, "Take fewer levels, and refine the answer with --polish.")
    return tuple(found)
