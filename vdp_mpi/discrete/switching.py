"""Builds the automaton of `rules.py` from the controls' max_rate, dwell times, max_switches and changes_at.

`broken_rule` checks the same rules directly, for values that need not be levels. `Before`, in `problem/present.py`,
says how each control's rules stand at the start.
"""

import math
from functools import lru_cache, reduce

import numpy as np

from ..arrays import Floats, Ints
from ..problem import Control, Problem, limits
from ..problem.model import RULE_SLACK
from ..problem.present import Before
from .before import before_of
from .rules import Rules, followed_by, from_moves, product, ragged_range, reachable_part, without_dead_ends


def _check_size(moves: int, problem: Problem) -> None:
    if moves > limits.RULE_MOVES or moves * problem.steps > limits.RULE_WORK:
        cause = "the rules, such as max_rate and changes_at, leave too many cases to keep track of with so many levels"
        raise (problem.place / "controls").error(cause, "Take fewer levels, fewer steps, or a tighter max_rate.")


def _without_max_dwell(control: Control, before: Before, problem: Problem) -> Rules:
    """Return the automaton of one control's max_rate, min_dwell and max_switches.

    Mode 0 is the start. Every other mode is a triple: the last level, the steps still to wait before a switch, and the
    switches used. The last two take `wait_count` and `used_count` different values.
    """
    values = control.levels
    h = problem.h
    steps = problem.steps
    count = len(values)
    waits = np.clip(np.ceil(control.min_dwell * (1 - RULE_SLACK) / h) - 1, 0, steps - 1).astype(int)
    wait_count = 1 + int(waits.max())
    binding = control.max_switches is not None and control.max_switches < steps
    used_count = control.max_switches + 1 if binding and control.max_switches is not None else 1
    reach = control.reach(h)

    # The levels within reach of each last value, the value before time 0 included; NaN there reaches all.
    last, order = np.append(before.value, values), np.argsort(values, kind="stable")
    low = np.searchsorted(values[order], np.fmax(last - reach * (1 + 1e-12), -np.inf), "left")
    high = np.searchsorted(values[order], np.fmin(last + reach * (1 + 1e-12), np.inf), "right")
    _check_size(int((high - low).sum() + count * (wait_count - 1)) * used_count, problem)
    origin = np.arange(count + 1).repeat(high - low)
    level = order[ragged_range(low, high - low)]
    near = ~(np.abs(values[level] - last[origin]) > reach)
    origin, level = origin[near], level[near]
    moved = control.switches(np.append(before.setting, values)[origin], values[level])
    is_owed = (origin == 0) & (before.least > 0)
    new_wait = np.where(is_owed, min(before.least, steps) - 1, moved * waits[level])

    def mode(level: Ints, wait: Ints | int, used: Ints | int) -> Ints:
        return 1 + (level * wait_count + wait) * used_count + used

    parts = []
    for used in range(used_count):
        free = (origin > 0) | (used == 0)  # the moves out of a mode that need not wait
        free &= ~moved | (~is_owed & (not binding or used + 1 < used_count))
        source = np.where(origin == 0, 0, mode(origin - 1, 0, used))
        parts.append(np.array([source, level, mode(level, new_wait, used + moved * binding)])[:, free])
        stay = np.flatnonzero(~moved & (origin > 0))[:, None]
        wait = np.arange(1, wait_count)
        waiting = mode(origin[stay] - 1, wait, used), level[stay] + 0 * wait, mode(level[stay], wait - 1, used)
        parts.append(np.array(waiting).reshape(3, -1))
    return from_moves(count, 1 + count * wait_count * used_count, *np.concatenate(parts, axis=1))


def _with_max_dwell(rules: Rules, control: Control, before: Before, problem: Problem) -> Rules:
    """Return the automaton with max_dwell added. Each mode is split by the steps for which its value has been held."""
    longest = np.floor(control.max_dwell * (1 + RULE_SLACK) / problem.h)
    longest = np.minimum(longest, problem.steps)
    goes_on = ~control.switches(before.setting, control.levels) & (before.most < longest)
    first_age = np.where(goes_on, longest - before.most + 1, 1).astype(int)
    binds = goes_on | (longest < problem.steps)
    if not binds.any():
        return rules
    ages = np.arange(1, max(int(longest[binds].max()), 1) + 1)
    _check_size(len(rules.level) * len(ages), problem)
    last = np.zeros(len(rules.degree))
    last[rules.target] = control.levels[rules.level]
    source, level, target = (each[:, None].astype(int) for each in (rules.source, rules.level, rules.target))
    stays = (source > 0) & binds[level] & ~control.switches(last[source], control.levels[level])
    new_ages = np.where(stays, ages + 1, np.where(source > 0, 1, first_age[level]))
    moves = np.array([source * len(ages) + ages - 1, level + 0 * ages, target * len(ages) + new_ages - 1])
    allowed = moves[:, new_ages <= longest[level]]
    rules = reachable_part(from_moves(rules.level_count, len(rules.degree) * len(ages), *allowed))
    if rules.degree.all():
        return rules
    _check_size(len(rules.level) * problem.steps // 4, problem)  # early and late stages reach few of the modes
    return without_dead_ends(rules, problem.steps)


def _automaton(control: Control, problem: Problem) -> Rules:
    count = len(control.levels)
    if control.max_rate is None and not control.counts_switches:
        return from_moves(count, 1, np.zeros(count, int), np.arange(count), np.zeros(count, int))
    before = before_of(control, problem)
    return _with_max_dwell(_without_max_dwell(control, before, problem), control, before, problem)


@lru_cache(maxsize=1)  # a replay lowers one problem many times
def rules_of(problem: Problem) -> Rules:
    """Return the automaton of all the controls' rules together."""
    with np.errstate(all="ignore"):
        each = [_automaton(control, problem) for control in problem.controls]
    if not all(rules.free for rules in each):
        _check_size(math.prod(max(len(rules.level), len(rules.degree)) for rules in each), problem)
    rules = reduce(product, each)
    return rules if all(control.may_change is None for control in problem.controls) else _held_between(rules, problem)


def _held_between(rules: Rules, problem: Problem) -> Rules:
    """Return the rules with changes_at added. Each stage gets modes of its own, found by going forward.

    A mode is one of `rules` together with the levels that must be kept, as their part of the level number.
    """
    modes, kept = np.zeros(1, int), np.zeros(1, int)
    first, size, parts = 0, 0, []
    for step in range(problem.steps):
        choices = _choices(problem, step)
        _check_size(size + len(modes) * len(choices), problem)
        parents, levels = np.arange(len(modes)).repeat(len(choices)), np.add.outer(kept, choices).ravel()
        targets = rules.after(modes[parents], levels).astype(int)
        parents, levels, targets = (each[targets >= 0] for each in (parents, levels, targets))
        following, size = first + len(modes), size + len(levels)
        if step + 1 < problem.steps:
            keys = targets * rules.level_count + _kept(problem, step + 1, levels)
            keys, targets = np.unique(keys, return_inverse=True)
            modes, kept = np.divmod(keys, rules.level_count)
        parts.append([first + parents, levels, following + targets])
        first = following
    staged = followed_by(rules, parts, first)
    return staged if staged.degree[:first].all() else without_dead_ends(staged, problem.steps)


def _is_held(control: Control, step: int) -> bool:
    return control.may_change is not None and not control.may_change[step]


def _choices(problem: Problem, step: int) -> Ints:
    """Return each choice of this step as a level number, with the digit 0 for the controls that are held.

    A level number has one digit for each control. `_kept` gives the missing digits, so the two add up to a level.
    """
    numbers = np.zeros(1, int)
    for control in problem.controls:
        own = np.arange(len(control.levels))
        if _is_held(control, step):
            own = own[:1] if step else own[~control.switches(before_of(control, problem).setting, control.levels)]
        numbers = np.add.outer(numbers * len(control.levels), own).ravel()
    return numbers


def _kept(problem: Problem, step: int, levels: Ints) -> Ints:
    """Return the part of these level numbers that belongs to the controls which are held at this step."""
    shape = [len(control.levels) for control in problem.controls]
    own = np.unravel_index(levels, shape)
    return np.ravel_multi_index([k * _is_held(control, step) for k, control in zip(own, problem.controls)], shape)


def broken_rule(problem: Problem, values: Floats) -> str | None:
    """Describe the earliest rule that these values break, if any. They need not be levels."""
    broken = [found for control, row in zip(problem.controls, values) if (found := _broken(control, row, problem))]
    return min(broken)[1] if broken else None


def _broken(control: Control, row: Floats, problem: Problem) -> tuple[int, str] | None:
    """Return the first step at which one control's values break a rule, and a description of it."""
    if not control.has_rules:
        return None
    h, before = problem.h, before_of(control, problem)
    previous = np.append(row[:1] if control.before is None else before.value, row)[: len(row)]
    switches = np.flatnonzero(control.switches(np.append(before.setting, row)[: len(row)], row))
    levels, places = control.nearest_levels(row), np.arange(len(row))
    began = np.maximum.accumulate(np.where(np.isin(places, switches), places, 0))
    too_soon = switches[1:][control.too_soon(np.diff(switches) * h, levels[switches[:-1]])]
    outstays = (places < switches.min(initial=len(row))) & (places >= before.most)
    steps = {
        "max_rate": np.flatnonzero(np.abs(row - previous) > control.reach(h)),
        "min_dwell": np.append(switches[switches < before.least], too_soon),
        "max_dwell": np.flatnonzero(control.too_long((places + 1 - began) * h, levels) | outstays),
        "changes_at": switches[:0] if control.may_change is None else switches[~control.may_change[switches]],
        "max_switches": switches[len(switches) if control.max_switches is None else control.max_switches :],
    }
    found = [
        (int(at[0]), f"{rule} of {control.name} at t = {problem.start + at[0] * h:g}")
        for rule, at in steps.items()
        if len(at)
    ]
    return min(found, default=None)
