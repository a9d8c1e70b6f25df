"""`constraint_margins`: inequalities that the grid must keep with room to spare, so that they hold between its points.

With a margin m(t), a ≤ b becomes a ≤ b − m(t). The replay still judges the constraint as it was written.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from .. import formula as fm
from ..formula import Expr
from .contexts import TIME
from .model import ContinuousProblem, Formula
from .place import shown, suggest
from .scope import Scope

KEY = "constraint_margins"

AnyProblem = TypeVar("AnyProblem", bound=ContinuousProblem)
Compare = Callable[[str, Expr, Expr], Expr]


def conditions_of(model: ContinuousProblem) -> list[Formula]:
    at_events = [each for event in model.events for each in event.constraints]
    return [*model.constraints, *at_events, *model.terminal_constraints]


def _mapped(model: AnyProblem, change: Callable[[Formula], Formula]) -> AnyProblem:
    return replace(
        model,
        constraints=tuple(map(change, model.constraints)),
        terminal_constraints=tuple(map(change, model.terminal_constraints)),
        events=tuple(replace(event, constraints=tuple(map(change, event.constraints))) for event in model.events),
    )


def _tightened(holds: Expr, margin: Expr, compare: Compare) -> Expr:
    """Return the condition with this margin in each inequality that reads a state. A negative one loosens it."""
    if holds.op in ("and", "or"):
        return fm.apply(holds.op, *(_tightened(part, margin, compare) for part in holds.args))
    if holds.op == "not":
        return fm.apply("not", _tightened(holds.args[0], fm.apply("negate", margin), compare))
    if holds.op == "where":
        return fm.apply("where", holds.args[0], *(_tightened(part, margin, compare) for part in holds.args[1:]))
    if holds.op not in ("<", "<=") or not holds.uses("state"):
        return holds
    quantity, limit = fm.sides_of(holds)
    if quantity is holds.args[0]:
        return compare(holds.op, quantity, fm.apply("-", limit, margin))
    return compare(holds.op, fm.apply("+", limit, margin), quantity)


def can_be_tightened(condition: Formula) -> bool:
    return _tightened(condition.expr, fm.ONE, lambda op, a, b: fm.apply(op, a, b)) is not condition.expr


def with_margins(scope: Scope, model: AnyProblem) -> AnyProblem:
    conditions, margins = {each.place.key: each for each in conditions_of(model)}, {}
    for number, entry in enumerate(scope.document.get(KEY, [])):
        key, place = entry["constraint"], scope.place / KEY / number
        if key not in conditions:
            raise (place / "constraint").error(f"there is no constraint {shown(key)}", suggest(key, list(conditions)))
        if key in margins:
            raise (place / "constraint").error(f"{key} has a margin already", "Give it one, with max(…) if need be.")
        if not can_be_tightened(conditions[key]):
            raise place.error(f"{conditions[key].label} has no inequality that reads a state", "Remove this margin.")
        margins[key] = scope.formula(entry["margin"], place / "margin", TIME).expr

    def tightened(each: Formula) -> Formula:
        if each.place.key not in margins:
            return each
        return replace(each, expr=_tightened(each.expr, margins[each.place.key], scope.comparison), loose=each.expr)

    return _mapped(model, tightened) if margins else model


def without_margins(model: AnyProblem) -> AnyProblem:
    if not any(each.loose for each in conditions_of(model)):
        return model
    return _mapped(model, lambda each: replace(each, expr=each.loose or each.expr, loose=None))
