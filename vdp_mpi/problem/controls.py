"""The entries of `controls`: their levels and their rules."""

import math
from typing import Any

import numpy as np

from .. import formula as fm
from . import limits
from .contexts import TIME
from .model import Control
from .place import Place, require
from .scope import Scope


def read_controls(scope: Scope) -> tuple[Control, ...]:
    controls = tuple(_control(scope, name) for name in scope.document["controls"])
    if (count := math.prod(len(control.levels) for control in controls)) > limits.LEVELS:
        cause = f"together they have {count:,} levels, and the limit is {limits.LEVELS:,}"
        raise (scope.place / "controls").error(cause, "Take fewer levels, and refine the answer with --polish.")
    return controls


def _control(scope: Scope, name: str) -> Control:
    entry = scope.document["controls"][name]
    place = scope.place / "controls" / name
    rate, dwell = (
        scope.positive(entry[key], place / key, or_zero=True) if key in entry else None
        for key in ("max_rate", "min_dwell")
    )
    switches = scope.whole(entry["max_switches"], place / "max_switches", 0, 10**9) if "max_switches" in entry else None
    h = scope.grid("horizon") / scope.grid("steps")
    reach = None if rate is None else rate * h
    span = None
    if ("values" in entry) == bool({"min", "max", "levels"} & set(entry)):
        raise place.error("a control has either 'values', or 'min', 'max' and 'levels'", "Give one of the two forms.")
    if "values" in entry:
        require(entry, place, "values")
        levels = np.array([scope.number(value, place / "values" / k) for k, value in enumerate(entry["values"])])
    else:
        require(entry, place, "min", "max", "levels")
        span = scope.number(entry["min"], place / "min"), scope.number(entry["max"], place / "max")
        levels = _even_levels(scope, entry["levels"], span, reach, place)
    control = Control(name, levels, span, scope.optional(entry, place, "before", TIME), rate, dwell, switches)
    if control.reach(h) < control.spacing < math.inf:
        scope.warnings.append(
            f"{name} can never move: max_rate allows {reach:g} in a step, and its levels are {control.spacing:g} apart."
            ' Take more levels, or "levels": "auto".'
        )
    return control


def _even_levels(scope: Scope, count: Any, span: tuple[float, float], reach: float | None, place: Place) -> Any:
    low, high = span
    if not 0 <= high - low < math.inf:
        raise place.error(f"min {low:g} to max {high:g} is no range", "Give a min that is below max.")
    if count == "auto":
        if not reach:
            raise (place / "levels").error('"auto" needs a positive max_rate', "Add one, or give a number of levels.")
        count = max(math.ceil(min((high - low) / reach, 1e15) - 1e-9), int(high > low)) + 1
    return fm.evenly_spaced(low, high, scope.whole(count, place / "levels", 1 + (high > low), limits.LEVELS))
