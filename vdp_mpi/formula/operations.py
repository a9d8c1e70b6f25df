"""The one table of operations: each with its NumPy, C, derivative and interval forms.

To add a function to the language, add a row to FUNCTIONS.
"""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from . import intervals as iv
from .picking import pick, pick_interval
from .tables import Table
from .tree import Expr, Symbol, constant, node, nodes


@dataclass(frozen=True)
class Operation:
    numpy: Callable[..., Any]
    c: str
    """C on vectors, with {0}, {1}, … for the arguments, or {all} for an array of the {count} of them.

    EACH(f, a) applies any function of <math.h> lane by lane.
    """
    slopes: tuple[str | None, ...]
    """The partial derivative in each argument, as a formula of a, b and c; None takes a central difference."""
    interval: Callable[..., iv.Interval]
    strict: bool = False
    """An argument that is not finite always gives a result that is not finite."""


def _special(name: str) -> Callable[[Any], Any]:
    """SciPy's function; it takes half a second to import, which a constant such as gamma(0.5) need not pay."""

    def function(x: Any) -> Any:
        if np.ndim(x) == 0 and 1e-300 < x < 170:
            return np.float64(getattr(math, name)(x))
        from scipy import special

        return getattr(special, name)(x)

    return function


def _whole_power(n: int, x: Any) -> Any:
    if n == 1:
        return x
    half = _whole_power(n // 2, x)
    return half * half * x if n % 2 else half * half


def _libm(name: str, numpy: Callable[[Any], Any], slope: str, interval: Any = None) -> Operation:
    return Operation(numpy, f"MATH({name}, {{0}})", (slope,), interval or iv.rising(numpy))


def _where(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is type(a) is type(b) is np.float64:  # ten times quicker, for the simulator
        return a if condition else b
    return np.where(condition != 0, a, b)[()]


def _third(_kind: str, _a: Any, _b: Any, value: Any) -> Any:
    return value


def _falling_acos(a: iv.Interval) -> iv.Interval:
    return iv.rising(lambda x: np.arccos(-x), -1, 1)(iv.negate(a))


_erf, _gamma = _special("erf"), _special("gamma")

FUNCTIONS = {
    "where": Operation(
        _where,
        "choose({0} != 0, {1}, {2})",
        ("0", "where(a, 1, 0)", "where(a, 0, 1)"),
        iv.where,
    ),
    "min": Operation(np.minimum, "minimum({0}, {1})", ("a <= b", "a > b"), iv.stepping(np.minimum)),
    "max": Operation(np.maximum, "maximum({0}, {1})", ("a >= b", "a < b"), iv.stepping(np.maximum)),
    "abs": Operation(abs, "absolute({0})", ("sign(a)",), iv.absolute, strict=True),
    "sign": Operation(np.sign, "sign({0})", ("0",), iv.stepping(np.sign)),
    "floor": Operation(np.floor, "EACH(floor, {0})", ("0",), iv.stepping(np.floor), strict=True),
    "ceil": Operation(np.ceil, "EACH(ceil, {0})", ("0",), iv.stepping(np.ceil), strict=True),
    "mod": Operation(np.mod, "EACH2(modulo, {0}, {1})", ("1", "-floor(a/b)"), iv.modulo),
    "sqrt": Operation(np.sqrt, "square_root({0})", ("0.5/sqrt(a)",), iv.rising(np.sqrt, 0), strict=True),
    "exp": _libm("exp", np.exp, "exp(a)"),
    "log": _libm("log", np.log, "1/a", iv.rising(np.log, 0)),
    "log10": _libm("log10", np.log10, "1/(a*log(10))", iv.rising(np.log10, 0)),
    "sin": _libm("sin", np.sin, "cos(a)", iv.wave(np.sin, np.pi / 2)),
    "cos": _libm("cos", np.cos, "-sin(a)", iv.wave(np.cos, 0.0)),
    "tan": _libm("tan", np.tan, "1 + tan(a)^2", iv.tangent),
    "asin": _libm("asin", np.arcsin, "1/sqrt(1 - a^2)", iv.rising(np.arcsin, -1, 1)),
    "acos": _libm("acos", np.arccos, "-1/sqrt(1 - a^2)", _falling_acos),
    "atan": _libm("atan", np.arctan, "1/(1 + a^2)"),
    "atan2": Operation(np.arctan2, "MATH2(atan2, {0}, {1})", ("b/(a^2 + b^2)", "-a/(a^2 + b^2)"), iv.angle),
    "sinh": _libm("sinh", np.sinh, "cosh(a)"),
    "cosh": _libm("cosh", np.cosh, "sinh(a)", lambda a: iv.rising(np.cosh)(iv.absolute(a))),
    "tanh": _libm("tanh", np.tanh, "1 - tanh(a)^2"),
    "erf": _libm("erf", _erf, "exp(-a^2)/sqrt(atan(1))"),
    "gamma": Operation(_gamma, "EACH(tgamma, {0})", (None,), iv.gamma(_gamma)),
}

_FLAT = ("0", "0")
OPERATIONS = FUNCTIONS | {
    "+": Operation(operator.add, "{0} + {1}", ("1", "1"), iv.add, strict=True),
    "-": Operation(operator.sub, "{0} - {1}", ("1", "-1"), iv.subtract, strict=True),
    "*": Operation(operator.mul, "{0} * {1}", ("b", "a"), iv.multiply, strict=True),
    "/": Operation(operator.truediv, "{0} / {1}", ("1/b", "-a/b^2"), iv.divide),
    "^": Operation(np.power, "MATH2(pow, {0}, {1})", ("b*a^(b - 1)", "a^b*log(a)"), iv.power),
    "negate": Operation(operator.neg, "-{0}", ("-1",), iv.negate, strict=True),
    # Exact comparisons; comparisons.py builds the language's tolerant ones from them.
    "<": Operation(lambda a, b: 1.0 * (a < b), "truth({0} < {1})", _FLAT, iv.ordered(np.less)),
    "<=": Operation(lambda a, b: 1.0 * (a <= b), "truth({0} <= {1})", _FLAT, iv.ordered(np.less_equal)),
    "within": Operation(
        lambda a, low, high: 1.0 * ((low <= a) & (a <= high)),
        "truth(({1} <= {0}) & ({0} <= {2}))",
        ("0", "0", "0"),
        iv.within,
    ),
    "and": Operation(lambda a, b: 1.0 * ((a != 0) & (b != 0)), "truth(({0} != 0) & ({1} != 0))", _FLAT, iv.both),
    "or": Operation(lambda a, b: 1.0 * ((a != 0) | (b != 0)), "truth(({0} != 0) | ({1} != 0))", _FLAT, iv.either),
    "not": Operation(lambda a: 1.0 * (a == 0), "truth({0} == 0)", ("0",), iv.opposite),
    "pick": Operation(pick, "pick({count}, {all})", (), pick_interval),
    "delayed": Operation(lambda value, _lag: value, "", ("1", "0"), iv.anything),  # lowering removes it
    # These take the node's data as a first argument.
    "whole_power": Operation(_whole_power, "whole_power({data}, {0})", (None,), iv.whole_power, strict=True),
    "table": Operation(Table.__call__, "look_up({data}, {0})", (None,), iv.look_up),
    "allowance": Operation(_third, "{2}", ("0", "0", "0"), _third),  # see comparisons.py; lowering removes it
    "solve": Operation(lambda newton, *given: newton(*given), "", (), iv.anything),  # see equations.py
    "root": Operation(lambda k, roots: roots[k], "{0}[{data}]", (), iv.anything),
    "call": Operation(lambda function, *args: function(*args), "", (), iv.anything),
}


def bound_form(expr: Expr, form: str) -> Callable[..., Any]:
    """The `numpy` or `interval` form of a node, as a function of its arguments alone."""
    function: Callable[..., Any] = getattr(OPERATIONS[expr.op], form)
    return function if expr.data is None else partial(function, expr.data)


def apply(op: str, *operands: Expr | float, data: Any = None) -> Expr:
    """Build a node. Constants fold, but nothing cancels: x/x and 0*x must stay NaN where they are NaN."""
    args = tuple(arg if isinstance(arg, Expr) else constant(arg) for arg in operands)
    if op != "solve" and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            value = bound_form(node(op, args, data), "numpy")(*(np.float64(arg.data) for arg in args))
        return constant(np.asarray(value, float).item())
    if op == "^" and args[1].op == "constant":
        base, n = args[0], args[1].data
        if n == 0.5:
            return node("sqrt", (base,))
        if n.is_integer() and 1 <= abs(n) <= 8:
            power = base if abs(n) == 1 else node("whole_power", (base,), int(abs(n)))
            return power if n > 0 else apply("/", 1, power)
    if op == "*" and constant(1) in args:
        return args[args[0] is constant(1)]
    return node(op, args, data)


def rewrite(root: Expr, replace: Callable[[Expr], Expr | None]) -> Expr:
    """Replace each largest part for which `replace` gives a formula."""
    built: dict[Expr, Expr] = {}

    def replaced(expr: Expr) -> bool:
        if expr not in built and (new := replace(expr)) is not None:
            built[expr] = new
        return expr in built

    for expr in nodes([root], replaced):
        if expr not in built and (expr.args or not replaced(expr)):
            built[expr] = apply(expr.op, *(built[arg] for arg in expr.args), data=expr.data) if expr.args else expr
    return built[root]


def substitute(root: Expr, values: Mapping[Symbol, Expr]) -> Expr:
    return rewrite(root, lambda expr: values.get(expr.data) if expr.op == "variable" else None)
