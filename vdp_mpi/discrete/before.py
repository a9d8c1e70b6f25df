"""What a control's `before` tells its rules: the last value, and how much of its dwell times is served already."""

import math
from functools import lru_cache

import numpy as np

from .. import formula as fm
from ..arrays import Bools, Floats
from ..formula import S
from ..problem import Control, Problem, limits
from ..problem.model import RULE_SLACK
from ..problem.present import Before
from .points import of_time

JUST_BEFORE = 1e-4  # of a step: clear of the round-off in a comparison of times, and of a table's slack
PARTS, MOST_CELLS = 8, 512  # the bisection cuts each cell of time into this many, and follows at most this many cells


@lru_cache(maxsize=limits.CONTROLS)
def before_of(control: Control, problem: Problem) -> Before:
    """Return the control's last value before the start, and the dwell times that are left to serve.

    The value is that of the step before the start, unless a dwell time runs from a later switch. If `before` is a
    number, or a formula that is still changing at the start, no time counts as served. A closed loop knows all
    this from the steps that it has applied, and has put it into `control.inherited`.
    """
    if control.inherited:
        return control.inherited
    if control.before is None:
        return Before(math.nan, math.nan)
    h, start = problem.h, problem.start
    last = float(of_time(control.before, np.array([start - h]))[0])
    unserved = Before(last, last)
    dwells = np.append(control.min_dwell, control.max_dwell)
    if not control.before.expr.symbols or not (longest := dwells[dwells < math.inf].max()):
        return unserved
    latest = start - JUST_BEFORE * h
    value = float(fm.evaluate(control.before.expr, {S: latest}))
    level = control.nearest_levels(np.array([value]))[0]
    if not math.isfinite(value) or control.switches(control.levels[level], value):
        return unserved
    uncertainty = min(4 * RULE_SLACK * (abs(start) + longest + h), JUST_BEFORE * h)
    changed = _last_change(control, value, latest - longest - h, latest, uncertainty / 4)
    served, is_switch = start - changed, math.isfinite(fm.evaluate(control.before.expr, {S: changed}))
    if served < 2 * JUST_BEFORE * h:
        return unserved
    least = np.ceil((control.min_dwell[level] - served - uncertainty) / h) if is_switch else 0
    most = np.floor((control.max_dwell[level] - served + uncertainty) / h)
    return Before(value, value, int(np.clip(least, 0, 1e15)), max(float(most), 0.0))


def _last_change(control: Control, value: float, earliest: float, latest: float, precision: float) -> float:
    """Return the last time at which `before` has another value or none, or else `earliest`.

    This is interval bisection, so no short pulse is missed. Where enclosures stay wide, as those of a Python function
    do, only the latest cells are followed, along with the one that is known to hold a change.
    """
    assert control.before
    formula, changed = control.before.expr, earliest

    def differs(values: Floats) -> Bools:
        return np.isnan(values) | control.switches(value, values)

    ends, width = np.array([latest]), latest - earliest
    while len(ends) and width > precision:
        width /= PARTS
        ends = (ends[:, None] - width * np.arange(PARTS)).ravel()
        changed = ends[differs(fm.evaluate(formula, {S: ends}))].max(initial=changed)
        low, high, nan = fm.enclose(formula, {S: fm.Interval(ends - width, ends)})
        ends = np.sort(ends[(ends > changed) & (differs(low) | differs(high) | nan)])
        ends = np.union1d(ends[:1], ends[-MOST_CELLS:])
    return float(changed)
