"""The ordinary, shorter problem whose optimum is V(i, β): it starts at the present, and knows the past as data."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..discrete import grid_of
from ..discrete.before import before_of
from ..formula import Expr, S, Symbol
from ..formula.decimals import meant
from ..problem import Control, Formula, Problem
from ..problem.misreadings import looked_back_at
from ..problem.model import RULE_SLACK, Event
from ..problem.present import Before, Present
from .logbook import Logbook


def remainder(problem: Problem, log: Logbook, steps: int, is_given: bool = True) -> Problem:
    """Return the problem over these steps from the present. `is_given` is as in Present.

    A problem that recedes counts its switches, integrals and peaks anew in each remainder.
    """
    start, horizon = _span(problem, log.steps, steps)
    recedes, earlier = problem.shift is not None, problem.present
    states = log.leaving[:, -1].copy()
    if recedes:
        states[[k for k, state in enumerate(problem.all_states) if state.is_total]] = 0
    keeps_peaks = not recedes and bool(log.steps or (earlier and earlier.keeps_peaks))
    step = log.steps + (earlier.step if earlier else 0)
    shorter = replace(
        problem,
        start=start,
        horizon=horizon,
        steps=steps,
        controls=tuple(_going_on(control, row, problem, steps) for control, row in zip(problem.controls, log.controls)),
        events=_events(problem, log.steps * problem.substeps, steps * problem.substeps),
        unknowns=(),
        warnings=(),
        present=Present(step, states, log.round_off, log.memories, keeps_peaks, is_given),
    )
    return _with_delays_filled(shorter, problem, log)


def _span(problem: Problem, first: int, steps: int) -> tuple[float, float]:
    """Return the start and the length of these steps, each rounded once. Their end is never beyond its own."""
    h = meant(problem.horizon) / problem.steps
    start, horizon = float(meant(problem.start) + first * h), float(steps * h)
    end = float(meant(problem.start) + (first + steps) * Fraction(h))
    while (excess := fm.decimal_sum(start, horizon) - end) > 0:  # or sqrt(T - t) would have no value at T
        start -= max(excess, math.ulp(start))
    return start, horizon


def _events(problem: Problem, first: int, count: int) -> tuple[Event, ...]:
    events = (
        replace(event, at=tuple(at - first for at in event.at if first <= at <= first + count))
        for event in problem.events
    )
    return tuple(event for event in events if event.at)


# The rules


def _going_on(control: Control, applied: Floats, problem: Problem, steps: int) -> Control:
    """Return the control with its rules in the mode that these values have left."""
    if not (len(applied) and control.has_rules):
        return control if control.may_change is None else replace(control, may_change=control.may_change[:steps])
    before, passed = before_of(control, problem), len(applied)
    levels = _nearest(control.levels, applied)
    settings = control.levels[levels]
    switches = np.flatnonzero(control.switches(np.append(before.setting, settings[:-1]), settings))
    least = np.ceil(control.min_dwell[levels[-1]] * (1 - RULE_SLACK) / problem.h)
    most = np.floor(control.max_dwell[levels[-1]] * (1 + RULE_SLACK) / problem.h)
    if not len(switches):
        least, most = before.least, min(most, before.most)
    age = passed - switches.max(initial=0)
    used = len(switches) if problem.shift is None else 0
    return replace(
        control,
        inherited=Before(float(applied[-1]), float(settings[-1]), int(max(least - age, 0)), max(most - age, 0)),
        max_switches=control.max_switches and max(control.max_switches - used, 0),
        may_change=None if control.may_change is None else control.may_change[passed : passed + steps],
    )


def _nearest(levels: Floats, values: Floats) -> Ints:
    order = np.argsort(levels, kind="stable")
    return order[np.searchsorted((levels[order][1:] + levels[order][:-1]) / 2, values)]


# The delays


def _with_delays_filled(shorter: Problem, problem: Problem, log: Logbook) -> Problem:
    """Return it with the record as the `before` of each control, and of each state that a delay reads."""
    grid, read, reach = grid_of(problem), looked_back_at(problem), _longest_lag(shorter)

    def before(name: str, earliest: Expr, leaving: Floats, rise: Floats, spacing: float) -> Formula:
        count = math.ceil(min(reach / spacing, len(leaving) + 1e4)) + 1
        record = _record(leaving[-count:], rise[-count:], count, shorter.start, spacing)
        if len(leaving) < count:
            is_earlier = fm.apply("<", fm.variable(S), problem.start - 1e-9 * spacing)
            only_then = fm.apply("where", is_earlier, fm.variable(S), math.nan)  # its tables may end at the start
            record = fm.apply("where", is_earlier, fm.substitute(earliest, {S: only_then}), record)
        return Formula(problem.place / name, "what has happened", record)

    states = list(problem.all_states)
    for k in (symbol.number for symbol in read if symbol.kind == "state"):
        state, leaving = states[k], log.leaving[k, :-1]
        rise = 0 * leaving if state.next else log.arriving[k, 1:] - leaving
        earliest = state.before.expr if state.before else fm.constant(log.arriving[k, 0])
        states[k] = replace(state, before=before(state.name, earliest, leaving, rise, problem.h / grid.per_stage))
    controls = list(shorter.controls)
    for k, (control, row) in enumerate(zip(controls, log.controls) if log.steps else ()):
        earliest = control.before.expr if control.before else fm.constant(row[0])
        controls[k] = replace(control, before=before(control.name, earliest, row, 0 * row, problem.h))
    visible = len(problem.states)
    return replace(shorter, states=tuple(states[:visible]), hidden=tuple(states[visible:]), controls=tuple(controls))


def _longest_lag(problem: Problem) -> float:
    """Return how far a delay can look back from the problem's own times; one step at least."""
    parts = fm.nodes(formula.expr for formula in problem.formulas)
    times: dict[Symbol, fm.Interval] = {S: fm.Interval(np.float64(problem.start), np.float64(problem.end))}
    whole = [part.data.lag * problem.h / problem.substeps for part in parts if part.op == "variable"]
    others = [float(fm.enclose(part.args[1], times).high) for part in parts if part.op == "delayed"]
    return max([problem.h, *whole, *np.nan_to_num(others, nan=math.inf)])


def _record(values: Floats, rise: Floats, count: int, end: float, spacing: float) -> Expr:
    """Return a formula of s, with `count` pieces that end at `end`. In each it starts at its value, and rises evenly.

    Pieces that are missing are 0, so that a compiled kernel sees tables of one size.
    """
    starts = end - spacing * np.arange(count, 0, -1)

    def held(numbers: Floats) -> Expr:
        table = fm.Table("what has happened", starts, np.pad(numbers, (count - len(numbers), 0)), True, None)
        return fm.apply("table", fm.variable(S), data=table)

    within = fm.apply("-", fm.variable(S), held(starts))
    return fm.apply("+", held(values), fm.apply("*", held(rise / spacing), within))
