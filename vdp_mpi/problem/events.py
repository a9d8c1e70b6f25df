"""The entries of `events`: their times as integration steps, and their formulas."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

from ..formula import EPSILON
from . import limits
from .contexts import EVENT_AT_END, NOW
from .model import Event
from .place import Place, shown, suggest
from .scope import Scope

ON_GRID = 1e-9  # of the horizon


def read_events(scope: Scope) -> tuple[Event, ...]:
    """Read the events. Call this last, when every use of caputo is known."""
    events = tuple(_event(scope, entry, place) for entry, place in _entries(scope))
    for state, jump in (pair for event in events for pair in event.jumps.items()):
        if scope.hidden.has_derivative_of(state):
            cause = "a jump and caputo cannot go together on one state, since the derivative of a jump is infinite"
            raise jump.place.error(cause, "Write the equation as several states, and let one of those jump.")
    return events if scope.shift is None else _up_to_end(scope, events)


def _up_to_end(scope: Scope, events: tuple[Event, ...]) -> tuple[Event, ...]:
    """Return the events as far as a horizon that recedes has come. One that reads a control waits for its step."""
    end, found = (scope.grid("steps") + scope.shift) * scope.grid("substeps"), []
    for event in events:
        formulas = *event.constraints, event.cost, *event.jumps.values()
        last = end - any(not EVENT_AT_END.admits(symbol) for each in formulas for symbol in each.expr.symbols)
        found.append(replace(event, at=tuple(at for at in event.at if at <= last)))
    return tuple(event for event in found if event.at)


def _entries(scope: Scope) -> Iterator[tuple[dict[str, Any], Place]]:
    for k, entry in enumerate(scope.document.get("events", [])):
        place = scope.place / "events" / k
        if set(entry) == {"at"}:
            raise place.error("nothing happens at this event", "Give it 'constraints', a 'cost' or a 'jump'.")
        yield entry, place


def _event(scope: Scope, entry: dict[str, Any], place: Place) -> Event:
    count = scope.grid("steps") * scope.grid("substeps")
    at: dict[int, None] = {}
    for time, share in _times(scope, entry, place):
        if share is None or count % share.denominator:
            cause = (
                f"{time:.10g} is not the start of an integration step, and those last {scope.grid('horizon') / count:g}"
            )
            raise (place / "at").error(cause, _grids_that_fit(scope))
        if int(share * count) in at:
            raise (place / "at").error(f"{time:.10g} is given twice", "Keep one of the two.")
        at[int(share * count)] = None
    context = EVENT_AT_END if count in at and scope.shift is None else NOW
    states = scope.integrated
    jumps = {}
    for name, value in entry.get("jump", {}).items():
        if name in scope.algebraic:
            raise (place / "jump").error(f"{name} follows its equation, and cannot jump", "Let another state jump.")
        if name not in states:
            raise (place / "jump").error(f"{shown(name)} is not a state", suggest(name, states))
        jumps[states.index(name)] = scope.formula(value, place / "jump" / name, context)
    constraints = scope.conditions(entry.get("constraints", []), place / "constraints", context)
    return Event(tuple(sorted(at)), constraints, scope.formula(entry.get("cost", 0), place / "cost", context), jumps)


def _times(scope: Scope, entry: dict[str, Any], place: Place) -> Iterator[tuple[float, Fraction | None]]:
    """Yield each time of an event with its share of the horizon, which is None if no grid has a point there."""
    start, horizon = scope.grid("start"), scope.grid("horizon")
    slack = ON_GRID + 4 * EPSILON * abs(start) / horizon
    for k, value in enumerate(entry["at"]):
        time = scope.number(value, place / "at" / k)
        share = (time - start) / horizon
        if not -slack <= share <= (1 + slack if scope.shift is None else limits.START):
            cure = f"Give times from {start:.10g} to {start + horizon:.10g}."
            raise (place / "at").error(f"{time:.10g} lies outside the horizon", cure)
        nearest = Fraction(share).limit_denominator(limits.INTEGRATION_STEPS)
        yield time, nearest if abs(nearest - share) <= slack else None


def _fewest_steps(scope: Scope) -> int | None:
    """Return the least number of integration steps that has a point at every event."""
    fewest = 1
    for entry, place in _entries(scope):
        for _, share in _times(scope, entry, place):
            if share is None or (fewest := math.lcm(fewest, share.denominator)) > limits.INTEGRATION_STEPS:
                return None
    return fewest


def fewest_substeps(scope: Scope) -> int:
    fewest = _fewest_steps(scope) or 1
    return fewest // math.gcd(fewest, scope.grid("steps"))


def _grids_that_fit(scope: Scope) -> str:
    fewest, steps = _fewest_steps(scope), scope.grid("steps")
    if fewest is None or fewest > limits.INTEGRATION_STEPS / 4:
        return 'No usual number of steps or substeps fits these times. Write a third as "1/3", or round the times.'
    unit = fewest // math.gcd(fewest, scope.grid("substeps"))
    fitting = ", ".join(str(unit * (max(steps // unit, 1) + k)) for k in range(3))
    substeps = fewest // math.gcd(fewest, steps)
    others = f" So do {steps} steps with {substeps} substeps." if steps * substeps <= limits.INTEGRATION_STEPS else ""
    return f"These steps fit: {fitting}, and any multiple of {unit}.{others}"
