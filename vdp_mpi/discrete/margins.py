"""Conditions as numbers that say how well they hold, for gradient methods and for reporting a violation."""

from typing import NamedTuple

import numpy as np

from .. import formula as fm
from ..formula import Expr
from .form import Condition
from .simulate import Trajectory


def margins(holds: Expr) -> list[tuple[Expr, bool]]:
    """Return the condition as pairs (formula, is_equality).

    It holds where each formula is ≥ 0, or = 0 for an equality.
    """
    found, stack = [], [holds]
    while stack:
        part = stack.pop()
        if part.op == "and":
            stack += part.args
        elif switch := Condition("", part).switch:
            found += [(fm.apply("where", switch, margin, 0), equal) for margin, equal in margins(part.args[1])]
        elif part.op == "within":
            middle = fm.apply("*", 0.5, fm.apply("+", *part.args[1:]))
            found.append((fm.apply("-", part.args[0], middle), True))
        else:
            found.append((_margin(part, 20), False))
    return found


def _margin(holds: Expr, depth: int) -> Expr:
    if holds.op in ("<", "<="):
        return fm.apply("-", holds.args[1], holds.args[0])
    if holds.op == "within":
        value, low, high = holds.args
        return fm.apply("min", fm.apply("-", value, low), fm.apply("-", high, value))
    if depth and (switch := Condition("", holds).switch):
        return fm.apply("where", switch, _margin(holds.args[1], depth - 1), 1)
    if depth and holds.op in ("and", "or", "not"):
        inner = [_margin(arg, depth - 1) for arg in holds.args]
        return fm.apply({"and": "min", "or": "max", "not": "negate"}[holds.op], *inner)
    return fm.apply("where", holds, 1, -1)


def slack(holds: Expr) -> Expr:
    """Return the formula for by how much the condition holds, in its own units. It is negative where it fails."""
    return _margin(holds, 20)


def violation(holds: Expr) -> Expr:
    """Return the formula for by how much the condition fails, in its own units. It is 0 where it holds."""
    return fm.apply("where", holds, 0, fm.apply("negate", slack(holds)))


class Miss(NamedTuple):
    """A condition that a path breaks: by how much, which, and when."""

    amount: float
    """It is in the condition's own units, and is inf for a path that is not finite."""
    label: str = ""
    time: float = 0.0

    @property
    def where(self) -> str:
        return f"{self.label} at t = {self.time:.6g}"


def worst_miss(path: Trajectory) -> Miss:
    """Return the largest violation of any condition along the path. Its amount is 0 if all hold."""
    worst = Miss(0.0 if np.isfinite(path.x).all() else np.inf)
    for condition, points in path.conditions():
        amounts = np.nan_to_num(path.evaluate([violation(condition.holds)], points)[0], posinf=1e300)
        if amounts.max() > worst.amount:
            worst = Miss(float(amounts.max()), condition.label, path.discrete.grid.times[points[amounts.argmax()]])
    return worst
