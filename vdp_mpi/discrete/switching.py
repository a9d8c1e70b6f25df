"""max_rate, min_dwell and max_switches: their automaton, and the same rules for values that need not be levels."""

import math
from functools import lru_cache, reduce

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..problem import Control, Problem, limits
from .coverage import check_tables
from .rules import Rules, from_moves, product, ragged_range


def _check_size(moves: int, problem: Problem) -> None:
    if moves > limits.RULE_MOVES or moves * problem.steps > limits.RULE_WORK:
        cause = "max_rate, min_dwell and max_switches leave too many cases to keep track of with so many levels"
        raise (problem.place / "controls").error(cause, "Take fewer levels, fewer steps, or a tighter max_rate.")


def _of_control(control: Control, problem: Problem) -> Rules:
    values = control.levels
    h = problem.h
    steps = problem.steps
    count = len(values)
    if not control.has_rules:
        return from_moves(count, 1, np.zeros(count, int), np.arange(count), np.zeros(count))
    dwell = 1 + int(np.count_nonzero(control.too_soon(np.arange(1, steps) * h)))
    binding = control.max_switches is not None and control.max_switches < steps
    budgets = control.max_switches + 1 if binding and control.max_switches is not None else 1
    reach = control.reach(h)
    start = math.nan
    if control.before:
        earlier = {fm.S: problem.start - h}
        check_tables(control.before.expr, earlier, control.before)
        if not math.isfinite(start := float(fm.evaluate(control.before.expr, earlier))):
            raise control.before.place.error(f"it is not finite at t = {earlier[fm.S]:g}", "Give a finite value.")

    # The levels within reach of each last value, the value before time 0 included; NaN there reaches all.
    last, order = np.append(start, values), np.argsort(values, kind="stable")
    low = np.searchsorted(values[order], np.fmax(last - reach * (1 + 1e-12), -np.inf), "left")
    high = np.searchsorted(values[order], np.fmin(last + reach * (1 + 1e-12), np.inf), "right")
    _check_size(int((high - low).sum() + count * (dwell - 1)) * budgets, problem)
    origin = np.arange(count + 1).repeat(high - low)
    level = order[ragged_range(low, high - low)]
    near = ~(np.abs(values[level] - last[origin]) > reach)
    origin, level = origin[near], level[near]
    moved = control.switches(last[origin], values[level])

    def mode(level: Ints, wait: Ints | int, used: Ints | int) -> Ints:
        return 1 + (level * dwell + wait) * budgets + used

    parts = []
    for used in range(budgets):
        free = (origin > 0) | (used == 0)  # the moves out of a mode that need not wait
        free &= ~moved | (not binding) | (used + 1 < budgets)
        source = np.where(origin == 0, 0, mode(origin - 1, 0, used))
        parts.append(np.array([source, level, mode(level, moved * (dwell - 1), used + moved * binding)])[:, free])
        stay = np.flatnonzero(~moved & (origin > 0))[:, None]
        wait = np.arange(1, dwell)
        waiting = mode(origin[stay] - 1, wait, used), level[stay] + 0 * wait, mode(level[stay], wait - 1, used)
        parts.append(np.array(waiting).reshape(3, -1))
    return from_moves(count, 1 + count * dwell * budgets, *np.concatenate(parts, axis=1))


@lru_cache(maxsize=1)  # a replay lowers one problem many times
def rules_of(problem: Problem) -> Rules:
    with np.errstate(all="ignore"):
        each = [_of_control(control, problem) for control in problem.controls]
    if not all(rules.free for rules in each):
        _check_size(math.prod(max(len(rules.level), len(rules.degree)) for rules in each), problem)
    return reduce(product, each)


def broken_rule(problem: Problem, values: Floats) -> str | None:
    """The first of max_rate, min_dwell and max_switches that the values break; they need not be levels."""
    broken = [found for control, row in zip(problem.controls, values) if (found := _broken(control, row, problem))]
    return min(broken)[1] if broken else None


def _broken(control: Control, row: Floats, problem: Problem) -> tuple[int, str] | None:
    h = problem.h
    last = row[:1] if control.before is None else fm.evaluate(control.before.expr, {fm.S: problem.start - h})
    previous = np.append(last, row)[: len(row)]
    switches = np.flatnonzero(control.switches(previous, row))
    steps = {
        "max_rate": np.flatnonzero(np.abs(row - previous) > control.reach(h)),
        "min_dwell": switches[1:][control.too_soon(np.diff(switches) * h)],
        "max_switches": switches[len(switches) if control.max_switches is None else control.max_switches :],
    }
    found = [
        (int(at[0]), f"{rule} of {control.name} at t = {problem.start + at[0] * h:g}")
        for rule, at in steps.items()
        if len(at)
    ]
    return min(found, default=None)
