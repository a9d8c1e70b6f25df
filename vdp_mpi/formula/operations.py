"""The one table of operations: each with its NumPy, C, derivative and interval forms, and its smoothness.

To add a function to the language, add a row to FUNCTIONS.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any

import numpy as np

from . import intervals as iv
from .picking import pick, pick_interval
from .tables import Table
from .tree import Expr, Symbol, constant, node, nodes


class Joint(Enum):
    """How the pieces of a function meet."""

    KINK = "The function is continuous there, but its derivatives need not be."
    JUMP = "The function may be discontinuous there."
    INHERITED = "The function switches when a condition among its arguments does, so the jump is that condition's."


@dataclass(frozen=True)
class Smooth:
    """The function has two continuous derivatives, which its `slopes` give exactly.

    It may have poles and a limited domain, provided that the interval of the function or of one of those derivatives
    is infinite, or allows NaN, on every box that touches such a place.
    """


@dataclass(frozen=True)
class PiecewiseConstant:
    """The function is constant between its jumps, and its values carry no round-off."""

    joint: Joint = Joint.JUMP


@dataclass(frozen=True)
class PiecewiseSmooth:
    """The function is made of pieces, each of which is `Smooth`."""

    piece: Callable[..., Expr]
    """Builds, from the arguments, a piecewise constant formula that changes wherever two pieces meet."""
    joint: Joint


@dataclass(frozen=True)
class Untrusted:
    """No bound may rest on the derivatives of the function. This is always safe, but plain intervals are weaker."""

    arguments: slice | None = None
    """If given, the function is smooth as long as these arguments are held fixed."""


Regularity = Smooth | PiecewiseConstant | PiecewiseSmooth | Untrusted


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
    smoothness: Regularity | Callable[[Any], Regularity]
    """Where the function has two derivatives; a callable works that out from the node's data.

    It has no default, because a function that is wrongly taken to be smooth gives false lower bounds.
    """
    strict: bool = False
    """An argument that is not finite always gives a result that is not finite."""


def _special(name: str, in_scipy: str = "") -> Callable[[Any], Any]:
    """Return SciPy's function. That takes half a second to import, which a constant such as gamma(0.5) is spared."""

    def function(x: Any) -> Any:
        if np.ndim(x) == 0 and 1e-300 < x < 170:
            return np.float64(getattr(math, name)(x))
        from scipy import special

        return getattr(special, in_scipy or name)(x)

    return function


def _whole_power(n: int, x: Any) -> Any:
    if n <= 2:
        return x * x if n == 2 else x
    half = _whole_power(n // 2, x)
    return half * half * x if n % 2 else half * half


def _libm(
    name: str, numpy: Callable[[Any], Any], slope: str, smoothness: Regularity, interval: Any = None
) -> Operation:
    return Operation(numpy, f"MATH({name}, {{0}})", (slope,), interval or iv.rising(numpy), smoothness)


def _where(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is type(a) is type(b) is np.float64:  # ten times quicker, for the simulator
        return a if condition else b
    return np.where(condition != 0, a, b)[()]


def _third(_kind: str, _a: Any, _b: Any, value: Any) -> Any:
    return value


def _entry(k: int, roots: Any) -> Any:
    return roots[k]


def _falling_acos(a: iv.Interval) -> iv.Interval:
    return iv.rising(lambda x: np.arccos(-x), -1, 1)(iv.negate(a))


def _lgamma(x: Any) -> Any:
    """Return log|Γ(x)| as C does, which gives inf at -inf where SciPy gives -inf."""
    return _gammaln(np.maximum(x, -1e300))


def _smoothness_of_table(table: Table) -> Regularity:
    """Return a table's rows as its pieces. A broken line jumps only at an end, where another number takes over."""
    ends_in_jump = table.outside is not None and not table.has_gaps and (table.values[[0, -1]] != table.outside).any()
    joint = Joint.JUMP if table.hold or ends_in_jump else Joint.KINK
    return PiecewiseSmooth(lambda a: apply("table", a, data=table.row_numbers), joint)


def _smoothness_of_roots(newton: Any) -> Regularity:
    """By the implicit function theorem, simple roots are as smooth as their equations.

    Newton's method may still leap from one root to another, but only where its interval is not finite.
    """
    return Smooth() if are_smooth(newton.sides) else Untrusted()


_BY_ORDER = PiecewiseSmooth(lambda a, b: apply("<", a, b), Joint.KINK)
_BY_SIGN = PiecewiseSmooth(lambda a: apply("sign", a), Joint.KINK)
_BY_QUOTIENT = PiecewiseSmooth(lambda a, b: apply("floor", apply("/", a, b)), Joint.JUMP)
_LOGICAL = PiecewiseConstant(Joint.INHERITED)
_erf, _erfc, _gamma, _gammaln = _special("erf"), _special("erfc"), _special("gamma"), _special("lgamma", "gammaln")

FUNCTIONS = {
    "where": Operation(
        _where,
        "choose({0} != 0, {1}, {2})",
        ("0", "where(a, 1, 0)", "where(a, 0, 1)"),
        iv.where,
        PiecewiseSmooth(lambda condition, _a, _b: apply("not", condition), Joint.INHERITED),
    ),
    "min": Operation(np.minimum, "minimum({0}, {1})", ("a <= b", "a > b"), iv.stepping(np.minimum), _BY_ORDER),
    "max": Operation(np.maximum, "maximum({0}, {1})", ("a >= b", "a < b"), iv.stepping(np.maximum), _BY_ORDER),
    "abs": Operation(abs, "absolute({0})", ("sign(a)",), iv.absolute, _BY_SIGN, strict=True),
    "sign": Operation(np.sign, "sign({0})", ("0",), iv.stepping(np.sign), PiecewiseConstant()),
    "floor": Operation(np.floor, "EACH(floor, {0})", ("0",), iv.stepping(np.floor), PiecewiseConstant(), strict=True),
    "ceil": Operation(np.ceil, "EACH(ceil, {0})", ("0",), iv.stepping(np.ceil), PiecewiseConstant(), strict=True),
    "mod": Operation(np.mod, "EACH2(modulo, {0}, {1})", ("1", "-floor(a/b)"), iv.modulo, _BY_QUOTIENT),
    "sqrt": Operation(np.sqrt, "square_root({0})", ("0.5/sqrt(a)",), iv.rising(np.sqrt, 0), Smooth(), strict=True),
    "exp": _libm("exp", np.exp, "exp(a)", Smooth()),
    "log": _libm("log", np.log, "1/a", Smooth(), iv.rising(np.log, 0)),
    "expm1": _libm("expm1", np.expm1, "exp(a)", Smooth()),
    "log1p": _libm("log1p", np.log1p, "1/(1 + a)", Smooth(), iv.rising(np.log1p, -1)),
    "log10": _libm("log10", np.log10, "1/(a*log(10))", Smooth(), iv.rising(np.log10, 0)),
    "sin": _libm("sin", np.sin, "cos(a)", Smooth(), iv.wave(np.sin, np.pi / 2)),
    "cos": _libm("cos", np.cos, "-sin(a)", Smooth(), iv.wave(np.cos, 0.0)),
    "tan": _libm("tan", np.tan, "1 + tan(a)^2", Smooth(), iv.tangent),
    "asin": _libm("asin", np.arcsin, "1/sqrt(1 - a^2)", Smooth(), iv.rising(np.arcsin, -1, 1)),
    "acos": _libm("acos", np.arccos, "-1/sqrt(1 - a^2)", Smooth(), _falling_acos),
    "atan": _libm("atan", np.arctan, "1/(1 + a^2)", Smooth()),
    # Its slopes do not show the cut along the negative axis.
    "atan2": Operation(
        np.arctan2, "MATH2(atan2, {0}, {1})", ("b/(a^2 + b^2)", "-a/(a^2 + b^2)"), iv.angle, Untrusted()
    ),
    "sinh": _libm("sinh", np.sinh, "cosh(a)", Smooth()),
    "cosh": _libm("cosh", np.cosh, "sinh(a)", Smooth(), lambda a: iv.rising(np.cosh)(iv.absolute(a))),
    "tanh": _libm("tanh", np.tanh, "1 - tanh(a)^2", Smooth()),
    "asinh": _libm("asinh", np.arcsinh, "1/sqrt(1 + a^2)", Smooth()),
    "acosh": _libm("acosh", np.arccosh, "1/sqrt((a - 1)*(a + 1))", Smooth(), iv.rising(np.arccosh, 1)),
    "atanh": _libm("atanh", np.arctanh, "1/((1 - a)*(1 + a))", Smooth(), iv.rising(np.arctanh, -1, 1)),
    "erf": _libm("erf", _erf, "exp(-a^2)/sqrt(atan(1))", Smooth()),
    "erfc": _libm("erfc", _erfc, "-exp(-a^2)/sqrt(atan(1))", Smooth(), iv.erfc(_erfc)),
    # The slopes of these two are only central differences.
    "lgamma": Operation(_lgamma, "EACH(lgamma, {0})", (None,), iv.log_gamma(_lgamma), Untrusted()),
    "gamma": Operation(_gamma, "EACH(tgamma, {0})", (None,), iv.gamma(_gamma), Untrusted()),
}

_FLAT = ("0", "0")
OPERATIONS = FUNCTIONS | {
    "+": Operation(operator.add, "{0} + {1}", ("1", "1"), iv.add, Smooth(), strict=True),
    "-": Operation(operator.sub, "{0} - {1}", ("1", "-1"), iv.subtract, Smooth(), strict=True),
    "*": Operation(operator.mul, "{0} * {1}", ("b", "a"), iv.multiply, Smooth(), strict=True),
    "/": Operation(operator.truediv, "{0} / {1}", ("1/b", "-a/b^2"), iv.divide, Smooth()),
    "^": Operation(np.power, "MATH2(pow, {0}, {1})", ("b*a^(b - 1)", "a^b*log(a)"), iv.power, Smooth()),
    "negate": Operation(operator.neg, "-{0}", ("-1",), iv.negate, Smooth(), strict=True),
    # Exact comparisons; comparisons.py builds the language's tolerant ones from them.
    "<": Operation(lambda a, b: 1.0 * (a < b), "truth({0} < {1})", _FLAT, iv.ordered(np.less), PiecewiseConstant()),
    "<=": Operation(
        lambda a, b: 1.0 * (a <= b), "truth({0} <= {1})", _FLAT, iv.ordered(np.less_equal), PiecewiseConstant()
    ),
    "within": Operation(
        lambda a, low, high: 1.0 * ((low <= a) & (a <= high)),
        "truth(({1} <= {0}) & ({0} <= {2}))",
        ("0", "0", "0"),
        iv.within,
        PiecewiseConstant(),
    ),
    "and": Operation(
        lambda a, b: 1.0 * ((a != 0) & (b != 0)), "truth(({0} != 0) & ({1} != 0))", _FLAT, iv.both, _LOGICAL
    ),
    "or": Operation(
        lambda a, b: 1.0 * ((a != 0) | (b != 0)), "truth(({0} != 0) | ({1} != 0))", _FLAT, iv.either, _LOGICAL
    ),
    "not": Operation(lambda a: 1.0 * (a == 0), "truth({0} == 0)", ("0",), iv.opposite, _LOGICAL),
    "pick": Operation(pick, "pick({count}, {all})", (), pick_interval, Untrusted(arguments=slice(1))),
    "delayed": Operation(lambda value, _lag: value, "", ("1", "0"), iv.anything, Untrusted()),  # lowering removes it
    # These take the node's data as a first argument.
    "whole_power": Operation(_whole_power, "whole_power({data}, {0})", (None,), iv.whole_power, Smooth(), strict=True),
    "table": Operation(Table.__call__, "look_up({data}, {0})", (None,), iv.look_up, _smoothness_of_table),
    "allowance": Operation(_third, "{2}", ("0", "0", "0"), _third, _LOGICAL),  # see comparisons.py; lowering removes it
    # See equations.py for these two.
    "solve": Operation(
        lambda newton, *given: newton(*given),
        "",
        (),
        lambda newton, *given: newton.enclose(*given),
        _smoothness_of_roots,
    ),
    "root": Operation(_entry, "{0}[{data}]", (), _entry, Smooth()),
    "call": Operation(lambda function, *args: function(*args), "", (), iv.anything, Untrusted()),
}


def smoothness_of(expr: Expr) -> Regularity:
    """Return what the table declares about the operation of this node, whatever its arguments may do."""
    if not expr.args:
        return Smooth()
    declared = OPERATIONS[expr.op].smoothness
    return declared(expr.data) if callable(declared) else declared


def are_smooth(formulas: Iterable[Expr]) -> bool:
    return all(isinstance(smoothness_of(part), Smooth) for part in nodes(formulas))


def piece_of(expr: Expr) -> Expr | None:
    """Return a formula that is constant while this node keeps to one piece, or None if it declares no pieces."""
    smoothness = smoothness_of(expr)
    if isinstance(smoothness, PiecewiseSmooth):
        return smoothness.piece(*expr.args)
    return expr if isinstance(smoothness, PiecewiseConstant) else None


def joint_of(expr: Expr) -> Joint | None:
    """Return how the pieces of this node meet, or None if it declares no pieces."""
    smoothness = smoothness_of(expr)
    return smoothness.joint if isinstance(smoothness, PiecewiseConstant | PiecewiseSmooth) else None


def bound_form(expr: Expr, form: str) -> Callable[..., Any]:
    """Return the `numpy` or `interval` form of a node, as a function of its arguments alone."""
    function: Callable[..., Any] = getattr(OPERATIONS[expr.op], form)
    return function if expr.data is None else partial(function, expr.data)


def apply(op: str, *operands: Expr | float, data: Any = None) -> Expr:
    """Build a node. Constants fold, but nothing cancels: x/x and 0*x must stay NaN where they are NaN."""
    args = tuple(arg if isinstance(arg, Expr) else constant(arg) for arg in operands)
    if op == "root" and all(arg.op == "constant" for arg in args[0].args):
        with np.errstate(all="ignore"):
            return constant(args[0].data(*(np.float64(arg.data) for arg in args[0].args))[data])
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
