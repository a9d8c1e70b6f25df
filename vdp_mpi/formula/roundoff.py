"""How far round-off can take a formula from its exact value, to first order:

    error(f(a, b)) = |∂f/∂a|·error(a) + |∂f/∂b|·error(b) + ε·|f(a, b)|

Whole numbers and the results of comparisons are exact, so a big-M term that is switched off adds nothing.
"""

from collections.abc import Callable, Iterable

from .algebra import linear_in_time, total
from .decimals import EPSILON, storage_error, typing_error
from .derivatives import links
from .operations import PiecewiseConstant, apply, smoothness_of, substitute
from .tree import ZERO, Expr, Symbol, constant, nodes

SAFETY = 8
"""An allowance is this many times the error, which is only an estimate."""

_EXACT = ("negate", "abs", "min", "max")
_GENTLE = {*_EXACT, "+", "-", "*", "whole_power"}
_GENTLE |= {"exp", "expm1", "sin", "cos", "atan", "sinh", "cosh", "tanh", "asinh", "erf", "erfc"}


def _is_whole(expr: Expr) -> bool:
    return isinstance(smoothness_of(expr), PiecewiseConstant)


def number_error(number: float) -> float:
    """Return a number's error. The digits that were not typed are certain to be few, so they need no SAFETY."""
    return storage_error(number) + typing_error(number) / SAFETY


def finite_part(expr: Expr) -> Expr:
    """Return the formula with 0 in place of NaN and inf. A slope may not exist, as that of sqrt at 0."""
    return apply("where", apply("<", expr, float("inf")), expr, 0)


def rounding_error(
    root: Expr,
    latest: float,
    of_symbol: Callable[[Symbol], Expr] = lambda _: ZERO,
    of_number: Callable[[float], float] = number_error,
) -> Expr:
    """Return a formula for the error of `root`, at times no larger than `latest`.

    `of_symbol` gives the errors of states and controls, and `of_number` those of the numbers in the formula.
    """
    linear = linear_in_time(root)
    errors: dict[Expr, Expr] = {}
    for expr in nodes([root], lambda part: _is_whole(part) or part in linear):
        if expr.op == "constant":
            error = constant(of_number(expr.data))
        elif expr in linear:  # a constant, so that a function of t - s stays one
            of_t, of_s, offset = linear[expr]
            error = constant(2 * EPSILON * (abs(of_t) + abs(of_s)) * latest + of_number(offset))
        elif expr.op == "variable":
            error = of_symbol(expr.data)
        elif expr.op == "delayed":  # as that of the value itself
            error = substitute(of_symbol(expr.args[0].data), {expr.args[0].data: expr})
        elif _is_whole(expr) or expr.op == "solve":
            error = ZERO
        elif expr.op == "where":
            error = apply("where", expr.args[0], errors[expr.args[1]], errors[expr.args[2]])
        else:
            error = _of_operation(expr, errors)
        errors[expr] = error
    return finite_part(errors[root])


def _of_operation(expr: Expr, errors: dict[Expr, Expr]) -> Expr:
    parts = [] if expr.op in _EXACT else [apply("*", EPSILON, apply("abs", expr))]
    for arg, slope in links(expr):
        if errors[arg] is not ZERO:
            parts.append(finite_part(apply("*", apply("abs", slope), errors[arg])))
    return total(parts)


def is_delicate(formulas: Iterable[Expr], kind: str = "state") -> bool:
    """Whether the last bit of a symbol of this kind can make one of these formulas jump, or cease to be finite."""
    for expr in nodes(formulas):
        if expr.op in ("/", "delayed"):
            watched = expr.args[1:]
        elif expr.op == "where":
            watched = expr.args[:1]
        else:
            watched = () if expr.op in _GENTLE else expr.args
        if any(arg.uses(kind) for arg in watched):
            return True
    return False
