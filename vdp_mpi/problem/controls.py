"""The entries of `controls`: their levels and their rules."""

import math
from typing import Any

import numpy as np

from .. import formula as fm
from ..arrays import Bools, Floats
from . import limits
from .contexts import TIME
from .events import ON_GRID
from .model import Control
from .place import Place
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
    rate = scope.positive(entry["max_rate"], place / "max_rate", or_zero=True) if "max_rate" in entry else None
    switches = scope.whole(entry["max_switches"], place / "max_switches", 0, 10**9) if "max_switches" in entry else None
    h = scope.grid("horizon") / scope.grid("steps")
    reach = None if rate is None else rate * h
    levels, span = read_levels(scope, entry, place, reach)
    least = _dwell(scope, entry, place, "min_dwell", 0.0, len(levels))
    most = _dwell(scope, entry, place, "max_dwell", math.inf, len(levels))
    if (least > most).any():
        k = (least > most).argmax()
        cause = f"at the value {levels[k]:g}, min_dwell {least[k]:g} is above max_dwell {most[k]:g}"
        raise place.error(cause, "Shorten the one, or lengthen the other.")
    before = scope.optional(entry, place, "before", TIME)
    control = Control(name, levels, span, before, rate, least, most, switches, _may_change(scope, entry, place))
    if control.reach(h) < control.spacing < math.inf:
        place.warn(
            f"{name} can never move: max_rate allows {reach:g} in a step, and its levels are {control.spacing:g} apart."
            ' Take more levels, or "levels": "auto".'
        )
    if len(unusable := levels[control.too_long(h, slice(None))]):
        place.warn(f"{name} can never be {unusable[0]:g}: a step of {h:g} is above its max_dwell.")
    return control


def _may_change(scope: Scope, entry: dict[str, Any], place: Place) -> Bools | None:
    """Return the steps that changes_at names. Later times are passed over, so one list serves any horizon."""
    if "changes_at" not in entry:
        return None
    start, horizon, steps = map(scope.grid, ("start", "horizon", "steps"))
    slack = (ON_GRID + 4 * fm.EPSILON * abs(start) / horizon) * steps
    may_change = np.zeros(steps + (scope.shift or 0), bool)
    may_change[0] = "before" not in entry
    for k, value in enumerate(entry["changes_at"]):
        time = scope.number(value, place / "changes_at" / k)
        step = (time - start) / horizon * steps
        if -slack <= step < len(may_change) - slack:
            if abs(step - round(step)) > slack:
                cause = f"{time:.10g} is not the start of a step, and those last {horizon / steps:g} from {start:.10g}"
                raise (place / "changes_at").error(cause, 'Choose "steps" so that a step begins at each of the times.')
            may_change[round(step)] = True
    return may_change


def _dwell(scope: Scope, entry: dict[str, Any], place: Place, key: str, none: float, count: int) -> Floats:
    given, place = entry.get(key), place / key
    if not isinstance(given, list):
        return np.full(count, none if given is None else scope.positive(given, place, or_zero=True))
    if "values" not in entry:
        raise place.error("a list goes with 'values', and not with 'min' and 'max'", "Give one number for all levels.")
    if len(given) != count:
        cause = f"it has {len(given)} entries, and 'values' has {count}"
        raise place.error(cause, "Give one for each value, with null for no limit; or one number for all.")
    times = [none if time is None else scope.positive(time, place / k, or_zero=True) for k, time in enumerate(given)]
    return np.array(times)


def read_levels(
    scope: Scope, entry: dict[str, Any], place: Place, reach: float | None = None
) -> tuple[Floats, tuple[float, float] | None]:
    """Return the levels, and min and max if they sample a range. `reach` is what max_rate allows in a step."""
    if "values" in entry:
        return np.array([scope.number(value, place / "values" / k) for k, value in enumerate(entry["values"])]), None
    span = scope.number(entry["min"], place / "min"), scope.number(entry["max"], place / "max")
    return _even_levels(scope, entry["levels"], span, reach, place), span


def _even_levels(scope: Scope, count: Any, span: tuple[float, float], reach: float | None, place: Place) -> Any:
    low, high = span
    if not 0 <= high - low < math.inf:
        raise place.error(f"min {low:g} to max {high:g} is no range", "Give a min that is below max.")
    if count == "auto":
        if not reach:
            raise (place / "levels").error('"auto" needs a positive max_rate', "Add one, or give a number of levels.")
        count = max(math.ceil(min((high - low) / reach, 1e15) - 1e-9), int(high > low)) + 1
    return fm.evenly_spaced(low, high, scope.whole(count, place / "levels", 1 + (high > low), limits.LEVELS))
