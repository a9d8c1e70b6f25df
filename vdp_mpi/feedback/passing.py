"""Letting steps pass. The simulator runs the remainder under the controls that were applied, whatever those are."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..discrete import Simulator, Trajectory, lower
from ..discrete.allowances import Scales
from ..errors import ProblemError
from ..formula import Symbol
from ..problem import Problem
from ..problem.families import entrywise
from ..problem.place import Place, shown, suggest
from ..problem.present import Memory
from .logbook import Logbook
from .recorded import Recorded, Summand, summands_of
from .remainder import remainder


def after(problem: Problem, log: Logbook, applied: Floats) -> Logbook:
    """Return the logbook once these values, controls × steps, have been applied too."""
    if not applied.shape[1]:
        return log
    stretch, summands = _dynamics_alone(remainder(problem, log, applied.shape[1])), summands_of(problem)
    jumping = stretch.jumping_states
    probes = [replace(problem.states[k].initial, expr=fm.variable(Symbol("state", k))) for k in jumping]
    probes += [replace(each.term.integrand, expr=part) for each in summands for part in each.parts]
    path = Simulator(lower(stretch, probes=probes)).stepwise(applied)
    count = len(problem.all_states)
    arriving, probed = path.x[:count], path.x[count : count + len(probes), 1:]
    _refuse_not_finite(problem, path)
    leaving = arriving.copy()
    leaving[jumping, :-1] = probed[: len(jumping)]
    assert stretch.present
    first, values = stretch.present.step * problem.substeps, probed[len(jumping) :, path.discrete.grid.lasting]
    memories = list(log.memories)
    for summand, own in zip(summands, np.split(values, np.cumsum([len(each.parts) for each in summands]))):
        _remember(memories, problem, summand, first, own)
    return Logbook(
        np.hstack([log.controls, applied]),
        np.hstack([log.arriving, arriving[:, 1:]]),
        np.hstack([log.leaving[:, :-1], leaving]),
        _round_off(problem, path),
        tuple(memories),
    )


def _dynamics_alone(problem: Problem) -> Problem:
    """Return it without costs, constraints and rules, which have no say in what has happened.

    An event at its end belongs to the next step.
    """
    nothing, last = replace(problem.running_cost, expr=fm.ZERO), problem.steps * problem.substeps
    events = (
        replace(event, at=tuple(at for at in event.at if at < last), constraints=(), cost=nothing)
        for event in problem.events
    )
    free: dict[str, Any] = {"max_rate": None, "max_switches": None, "may_change": None}
    free |= {"min_dwell": np.zeros(1), "max_dwell": np.full(1, math.inf)}
    return replace(
        problem,
        controls=tuple(replace(control, **free) for control in problem.controls),
        events=tuple(event for event in events if event.at and event.jumps),
        running_cost=nothing,
        terminal_cost=nothing,
        step_cost=nothing,
        constraints=(),
        terminal_constraints=(),
    )


def _refuse_not_finite(problem: Problem, path: Trajectory) -> None:
    is_lost = ~np.isfinite(path.x[: len(problem.all_states)])
    if is_lost.any():
        point = is_lost.any(axis=0).argmax()
        name, time = problem.all_states[is_lost[:, point].argmax()].name, path.discrete.grid.times[point]
        raise ProblemError(
            f"history: with these values, {name} is not finite at t = {time:g}.\n"
            "Check them and any measurement before them, and that the equations have a value there."
        )


def _remember(memories: list[Memory], problem: Problem, summand: Summand, first: int, values: Floats) -> None:
    """Add these cells to the record that has the same shape and ends where they begin; or else begin one."""
    for k, memory in enumerate(memories):
        if isinstance(memory, Recorded) and (memory.summand.shape, memory.first + memory.cells) == (
            summand.shape,
            first,
        ):
            memories[k] = memory.extended(values)
            return
    memories.append(Recorded(problem, summand, first, values))


def _round_off(problem: Problem, path: Trajectory) -> Floats:
    """Return the round-off of each state at the path's end, or zeros if no comparison needs it."""
    states = range(len(problem.all_states))
    if not fm.is_delicate(formula.expr for formula in problem.formulas):
        return np.zeros(len(states))
    scales = Scales(replace(path.discrete, levels=np.hstack([path.discrete.levels, path.u])), {})
    return np.array([scales.handed_on(state) for state in states])


def read_applied(problem: Problem, controls: Any) -> list[float]:
    """Return the value of each control in one step. A single control need not be named."""
    place, names = Place("controls"), [control.name for control in problem.controls]
    if not isinstance(controls, Mapping) and len(names) > 1:
        raise place.error("the problem has several", f"Give a dict with a value for each of {', '.join(names)}.")
    given = entrywise(controls, names, place) if isinstance(controls, Mapping) else {names[0]: controls}
    for name in [*given, *names]:
        if name not in names:
            raise place.error(f"there is no control called {shown(name)}", suggest(str(name), names))
        if name not in given:
            raise place.error(f"the value of {name} is missing", f"Give a value for each of {', '.join(names)}.")
    return [_one_number(given[name], place / name) for name in names]


def read_measured(problem: Problem, measured: Any) -> dict[int, float]:
    """Return the measurements by the numbers of their states."""
    place, names = Place("measured"), [state.name for state in problem.states]
    if not isinstance(measured := {} if measured is None else measured, Mapping):
        raise place.error(f"expected a dict, not {shown(measured)}", 'Write measured={"x": 0.41}.')
    found = {}
    for name, value in entrywise(measured, names, place).items():
        if name in problem.algebraic:
            raise place.error(f"{name} follows its equation, and cannot be set", "Measure a state that it depends on.")
        if name not in names:
            raise place.error(f"there is no state called {shown(name)}", suggest(str(name), names))
        found[names.index(name)] = _one_number(value, place / name)
    return found


def _one_number(value: Any, place: Place) -> float:
    try:
        number = float(np.asarray(value, float).item())
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise place.error(f"{shown(value)} is not a finite number", "Give one number.")
    return number
