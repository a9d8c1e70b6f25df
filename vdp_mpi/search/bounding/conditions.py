"""Conditions taken apart: into clauses that must all hold, and those into inequalities."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats
from ...discrete import Discrete
from ...formula import Expr
from .sums import enclosed

SHORT = 8  # an implied condition is used only if it has at most this many operations


class LimitCondition(NamedTuple):
    """The condition low ≤ value ≤ high, where the ends depend on time alone."""

    value: Expr
    low: Floats
    high: Floats


def all_clauses(discrete: Discrete) -> dict[Expr, Bools]:
    """Return the stated and the implied clauses, each with a mask of the points at which it must hold."""
    found: dict[Expr, Bools] = {}
    for clause, at in chain(
        *(_clauses(discrete, kind) for kind in range(len(discrete.kinds))), _implied_clauses(discrete)
    ):
        found[clause] = found.get(clause, False) | at
    return found


def _clauses(discrete: Discrete, kind: int) -> Iterator[tuple[Expr, Bools]]:
    """Yield each clause of a kind of point, with the points at which it must hold."""
    for condition in discrete.kinds[kind].conditions:
        holds, at = condition.holds, discrete.kind_of == kind
        if switch := condition.switch:
            holds, at = holds.args[1], at & (discrete.by_point[switch.data.number] != 0)
        for clause in conjuncts(holds) if at.any() else ():
            yield clause, at
            for side in dict.fromkeys(side for pair in inequalities(clause) for side in pair):
                yield from ((implied, at) for implied in _domain(side))


def _implied_clauses(discrete: Discrete) -> Iterator[tuple[Expr, Bools]]:
    """Yield what must hold for the states and the costs to be numbers, with the points at which it must."""
    formulas = [(kind.cost, discrete.kind_of == number) for number, kind in enumerate(discrete.kinds)]
    for term in discrete.terms:
        if _domain(term.g) and not term.g.uses("pair"):
            table, grid = discrete.by_pair[term.weights], discrete.grid
            formulas.append((term.g, np.append(np.where(grid.lasting, table.largest, table.nearest) != 0, False)))
    return ((implied, at) for formula, at in formulas for implied in _domain(formula))


def _domain(formula: Expr) -> list[Expr]:
    """Return short clauses that must hold for the formula not to be NaN, such as 0 ≤ x for sqrt(x)."""

    def hands_on_nan(part: Expr) -> bool:
        return fm.OPERATIONS[part.op].strict or part.op in ("/", "exp", "log", "tanh", "min", "max")

    parts = fm.nodes([formula], lambda part: not (part.args and hands_on_nan(part)))
    roots = [part for part in parts if part.op == "^" and part.args[1].op == "constant" and part.args[1].data % 1 > 0]
    radicands = dict.fromkeys(part.args[0] for part in parts if part.op in ("sqrt", "log") or part in roots)
    short = (each for each in radicands if each.uses("state") and len(fm.nodes([each])) <= SHORT)
    return [fm.apply("<=", 0, each) for each in short if fm.enclose(each, {}).low < 0]


def conjuncts(formula: Expr) -> list[Expr]:
    return [part for part in fm.nodes([formula], lambda part: part.op != "and") if part.op != "and"]


def inequalities(clause: Expr) -> list[tuple[Expr, Expr]]:
    """Return pairs (a, b) such that a ≤ b wherever the clause holds."""
    if clause.op == "within":
        value, low, high = clause.args
        return [(low, value), (value, high)]
    return [(clause.args[0], clause.args[1])] if clause.op in ("<", "<=") else []


def limit_of(clause: Expr, by_point: Floats) -> LimitCondition | None:
    """Return the clause as a limit, if it is one. A strict inequality is relaxed."""
    values = {side for pair in inequalities(clause) for side in pair if not side.only("point")}
    if len(values) != 1:
        return None
    value, (low, high) = values.pop(), np.multiply.outer([-np.inf, np.inf], np.ones(by_point.shape[1]))
    for lesser, greater in inequalities(clause):
        if greater is value and lesser is not value:
            low = np.fmax(low, enclosed(lesser, by_point).low)
        elif lesser is value and greater is not value:
            high = np.fmin(high, enclosed(greater, by_point).high)
    if value.op == "abs" and (low <= 0).all():
        return LimitCondition(value.args[0], -high, high)
    return LimitCondition(value, low, high)
