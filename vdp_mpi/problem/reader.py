"""Reads a tidy document into a ContinuousProblem, and checks the values of its keys."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import formula as fm
from . import limits
from .choices import settle
from .contexts import END, INTEGRAND, KERNEL, NOW, TIME
from .controls import read_controls
from .events import read_events
from .keys import PROBLEM
from .margins import with_margins
from .misreadings import misreadings
from .model import Choice, ContinuousProblem, Formula, Functions, Integral, State, Written
from .overrides import overridden
from .past import with_past
from .place import Place
from .scope import Scope
from .surfaces import Surface
from .text import parse_json, read_text


def read_file(path: Path, functions: Functions, changes: Mapping[str, Any], choice: Choice) -> ContinuousProblem:
    file, place = Place(""), Place(str(path))
    model = read(Written(parse_json(read_text(path, file), place), path.parent, {}), place, functions, changes, choice)
    return replace(model, warnings=(*file.warnings, *model.warnings))


def read(
    written: Written, place: Place, functions: Functions, changes: Mapping[str, Any], choice: Choice
) -> ContinuousProblem:
    document = PROBLEM.tidy(overridden(written.document, changes, place), place)
    return model_of(Scope(written._replace(document=document), place, dict(functions)), choice)


def _grid(scope: Scope) -> tuple[float, float, int, int]:
    place = scope.place
    start, horizon, steps, substeps = map(scope.grid, ("start", "horizon", "steps", "substeps"))
    if steps * substeps > limits.INTEGRATION_STEPS:
        cause = f"steps × substeps is {steps * substeps:,}, and the limit is {limits.INTEGRATION_STEPS:,}"
        raise (place / "substeps").error(cause, 'Take fewer; "scheme": "midpoint" needs far fewer.')
    if not 1e-150 < horizon < 1e150:
        raise (place / "horizon").error(f"{horizon:g} is out of range", "Choose another unit of time.")
    if abs(start) > limits.START * horizon / steps / substeps:
        cause = f"{start:g} is so large that its round-off blurs the steps"
        raise (place / "start").error(cause, "Count time from a nearer origin.")
    return start, horizon, steps, substeps


def model_of(scope: Scope, choice: Choice) -> ContinuousProblem:
    document, whole = scope.document, scope.place
    unknowns = settle(scope, choice)
    place = scope.place
    start, horizon, steps, substeps = _grid(scope)
    algebraic = _names(scope)
    scope.tolerance()
    model = ContinuousProblem(
        whole,
        _standing_alone(scope),
        scope.written,
        start,
        horizon,
        steps,
        substeps,
        document.get("scheme", "euler"),
        states=tuple(_state(scope, name) for name in scope.integrated),
        algebraic=algebraic,
        hidden=(),
        controls=read_controls(scope),
        running_cost=scope.formula(document.get("running_cost", 0), place / "running_cost", NOW),
        terminal_cost=scope.formula(document.get("terminal_cost", 0), place / "terminal_cost", END),
        step_cost=scope.formula(document.get("step_cost", 0), place / "step_cost", NOW),
        constraints=scope.conditions(document.get("constraints", []), place / "constraints", NOW),
        terminal_constraints=scope.conditions(
            document.get("terminal_constraints", []), place / "terminal_constraints", END
        ),
        events=read_events(scope),
        definitions=algebraic | _at_each_time(scope),
        unknowns=unknowns,
        chosen=scope.chosen or {},
        functions=scope.functions,
        timeline=scope.tables.timeline,
        gaps=scope.tables.gaps,
        surfaces={
            name: table for name in document.get("tables", {}) if isinstance(table := scope.table(name), Surface)
        },
        timed_tables=tuple(scope.tables.timestamps),
        shift=choice.shift,
    )
    model = with_past(scope, with_margins(scope, scope.hidden.added_to(model)))
    return replace(model, warnings=(*place.warnings, *scope.tables.doubts(), *misreadings(model)))


def _names(scope: Scope) -> dict[str, Formula]:
    """Return the algebraic states. Names are read in their written order, which keeps a long chain shallow."""
    names = [*scope.document.get("parameters", {}), *scope.document.get("definitions", {})]
    for name in names:
        scope.named(name)
    algebraic = scope.solve_equations()
    for name in names:
        scope.named(name)
    return algebraic


def _at_each_time(scope: Scope) -> dict[str, Formula]:
    found = {}
    for name, text in scope.document.get("definitions", {}).items():
        expr = scope.named(name)
        if expr.symbols and not expr.symbols >= {fm.T, fm.S} and not expr.symbols & scope.hidden.totals:
            now = fm.substitute(expr, {fm.T: fm.variable(fm.S)})
            found[name] = Formula(scope.place / "definitions" / name, str(text), now)
    return found


def _standing_alone(scope: Scope) -> dict[str, Any]:
    tables = {}
    for name, entry in scope.document.get("tables", {}).items():
        table = scope.table(name)
        at = [axis.tolist() for axis in table.at] if isinstance(table, Surface) else table.at.tolist()
        tables[name] = {key: entry[key] for key in ("interpolation", "outside") if key in entry}
        tables[name] |= {"at": at, "values": table.values.tolist()}
        if scope.chosen and "at" in entry:  # it may name an unknown
            tables[name] = scope.tables.as_written(name)
    start = {"start": scope.tables.timeline.timestamp(0)} if scope.tables.timeline else {}
    return scope.document | start | ({"tables": tables} if tables else {})


def _state(scope: Scope, name: str) -> State:
    entry, place = scope.document["states"][name], scope.place / "states" / name
    if "derivative" in entry:
        order = scope.positive(entry.get("order", 1), place / "order")
        if order > 20:
            raise (place / "order").error(f"{order:g} is above 20", "Write it as several states.")
        terms = [Integral(scope.formula(entry["derivative"], place / "derivative", NOW), order=order)]
    elif "terms" in entry:
        terms = [_term(scope, term, place / "terms" / k) for k, term in enumerate(entry["terms"])]
    else:
        terms = [_term(scope, entry, place)] if "integrand" in entry else []
    initial = scope.formula(entry["initial"], place / "initial", TIME)
    before = scope.optional(entry, place, "before", TIME)
    return State(name, initial, before, tuple(terms), scope.optional(entry, place, "next", NOW))


def _term(scope: Scope, entry: dict[str, Any], place: Place) -> Integral:
    integrand = scope.formula(entry["integrand"], place / "integrand", INTEGRAND)
    if _singular(integrand.expr):
        place.warn(
            f'{place.key}: the integrand is infinite at s = t, and converges slowly. Move that factor to "kernel".'
        )
    if "step_response" in entry:
        return Integral(integrand, scope.optional(entry, place, "step_response", KERNEL), is_step_response=True)
    return Integral(integrand, scope.optional(entry, place, "kernel", KERNEL))


def _singular(integrand: fm.Expr) -> bool:
    anywhere = {symbol: 0.37 + 0.11 * k for k, symbol in enumerate(sorted(integrand.symbols))} | {fm.S: 0.37}
    if not integrand.uses("t") or any(part.op == "call" for part in fm.nodes([integrand])):
        return False
    at, after = (fm.evaluate(integrand, anywhere | {fm.T: t}) for t in (0.37, 0.38))
    return math.isinf(at) and math.isfinite(after)
