"""Derivatives of formulas, by the chain rule over the slopes in the table of operations."""

from functools import cache, lru_cache

from .algebra import total
from .operations import OPERATIONS, apply, substitute
from .parser import Names, parse
from .tree import ONE, ZERO, Expr, Symbol, nodes, variable


class _Arguments(Names):
    def value(self, name: str) -> Expr:
        return variable(Symbol("argument", "abc".index(name)))


@cache
def _slope_formula(text: str) -> Expr:
    return parse(text, _Arguments())


def _slope_of_pick(expr: Expr, k: int) -> Expr:
    position, *values = expr.args
    if k == 0:
        row = apply("floor", position)
        return apply("-", apply("pick", apply("+", row, 1), *values), apply("pick", row, *values))
    place = apply("min", apply("max", position, 0), len(values) - 1)
    return apply("max", 0, apply("-", 1, apply("abs", apply("-", place, k - 1))))


def partial_derivative(expr: Expr, k: int) -> Expr:
    """Return the partial derivative of a node in its k-th argument."""
    arg = expr.args[k]
    if expr.op == "whole_power":
        return apply("*", expr.data, apply("^", arg, expr.data - 1))
    if expr.op == "table":
        return apply("table", arg, data=expr.data.slope())
    if expr.op == "pick":
        return _slope_of_pick(expr, k)
    if expr.op != "call" and (text := OPERATIONS[expr.op].slopes[k]):
        return substitute(_slope_formula(text), {Symbol("argument", j): a for j, a in enumerate(expr.args)})
    step = apply("*", 1e-6, apply("max", apply("abs", arg), 1e-2))
    after, before = (
        apply(expr.op, *expr.args[:k], apply(sign, arg, step), *expr.args[k + 1 :], data=expr.data) for sign in "+-"
    )
    return apply("/", apply("-", after, before), apply("*", 2, step))


def links(expr: Expr) -> list[tuple[Expr, Expr]]:
    """Return what a node is a function of, each with its partial derivative. For a root, it is the equations' data."""
    if expr.op == "root":
        return [(given, slopes[expr.data]) for given, slopes in _sensitivities(expr.args[0])]
    return [(arg, partial_derivative(expr, k)) for k, arg in enumerate(expr.args)]


@lru_cache(maxsize=32)
def _sensitivities(solve: Expr) -> list[tuple[Expr, list[Expr]]]:
    units = [[ONE if j == k else ZERO for j in range(len(solve.args))] for k in range(len(solve.args))]
    return [(arg, solve.data.derivatives(solve, unit)) for arg, unit in zip(solve.args, units) if arg.symbols]


def differentiate(root: Expr, *symbols: Symbol, flat_is_zero: bool = False) -> Expr:
    """Return the derivative in one symbol, or in several that all move alike.

    With `flat_is_zero`, a root of something that stays at 0, as sqrt(max(x, 0)) for x < 0, has slope 0 and not ∞·0.
    """
    found = dict.fromkeys(map(variable, symbols), ONE)
    moving = frozenset(symbols)
    of_roots: dict[Expr, list[Expr]] = {}
    for expr in nodes([root], lambda part: moving.isdisjoint(part.symbols)):
        if not expr.args or moving.isdisjoint(expr.symbols):
            continue
        inner = [found.get(arg, ZERO) for arg in expr.args]
        if expr.op == "where":  # the branch not taken may have no derivative
            found[expr] = apply("where", expr.args[0], *inner[1:])
        elif expr.op == "pick" and inner[0] is ZERO and set(inner[1:]) == {ONE}:
            found[expr] = ONE
        elif expr.op == "solve":
            of_roots[expr] = expr.data.derivatives(expr, inner)
        elif expr.op == "root":
            found[expr] = of_roots[expr.args[0]][expr.data]
        else:
            chain = [(partial_derivative(expr, k), d) for k, d in enumerate(inner) if d is not ZERO]
            found[expr] = total(apply("*", slope, d) for slope, d in chain if slope is not ZERO)
            if flat_is_zero and expr.op in ("sqrt", "^") and inner[0].symbols and inner[-1] in (inner[0], ZERO):
                found[expr] = apply("where", inner[0], found[expr], 0)
    return found.get(root, ZERO)
