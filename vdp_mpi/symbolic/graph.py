"""The graph that symbols record: a formula as it is written, before any name in it has a meaning.

Its nodes are those of `formula/tree.py`, so equal parts are one object. An operation is a sign or a function of the
problem file, or else one of these:

    name      a leaf, whose data is a Name
    apply     a call of the table or the Python function whose Name is its data
    interp    a call of np.interp, whose data is a Curve
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..formula import ONE, ZERO, Expr, constant
from ..formula.tree import node


class Name(NamedTuple):
    text: str
    owner: object
    """A token of the model that declared it."""


class Curve(NamedTuple):
    at: tuple[float, ...]
    values: tuple[float, ...]


def call(op: str, *args: Expr | float) -> Expr:
    return node(op, tuple(arg if isinstance(arg, Expr) else constant(arg) for arg in args))


def add(a: Expr, b: Expr) -> Expr:
    """Return a + b, without a term that is 0, and with a negative term subtracted. Neither changes a bit."""
    if ZERO in (a, b):
        return a if b is ZERO else b
    if a.op == b.op == "constant":  # the reader would add them as decimals
        return constant(a.data + b.data)
    if b.op == "negate":
        return call("-", a, b.args[0])
    if _is_negative(b):
        return call("-", a, -b.data)
    if b.op == "*" and _is_negative(b.args[0]):
        return call("-", a, call("*", -b.args[0].data, b.args[1]))
    return call("+", a, b)


def subtract(a: Expr, b: Expr) -> Expr:
    if a.op == b.op == "constant":
        return constant(a.data - b.data)
    return a if b is ZERO else call("-", a, b)


def multiply(a: Expr, b: Expr) -> Expr:
    if a.op == b.op == "constant":
        return constant(a.data * b.data)
    factor, other = (a, b) if a.op == "constant" else (b, a)
    if factor is constant(-1):
        return call("negate", other)
    return other if factor is ONE else call("*", a, b)


def sparse_multiply(a: Expr, b: Expr) -> Expr:
    """Return a·b. A zero in an array stands for no entry, as in a sparse matrix. So its product is 0 even with NaN."""
    return ZERO if any(each.op == "constant" and each.data == 0 for each in (a, b)) else multiply(a, b)


def _is_negative(expr: Expr) -> bool:
    return bool(expr.op == "constant" and expr.data < 0)


def _floor_divide(a: Expr, b: Expr) -> Expr:
    """Return a // b as Python does it, so that it fits mod(a, b). floor(a/b) need not."""
    return call("floor", call("+", call("/", call("-", a, call("mod", a, b)), b), 0.5))


_SAME_NAME = "sign floor ceil sqrt exp expm1 log log1p log10 sin cos tan sinh cosh tanh erf erfc gamma"
_OTHER_NAME = {
    "divide": "/", "power": "^", "float_power": "^", "negative": "negate", "remainder": "mod",
    "less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "==", "not_equal": "!=",
    "logical_and": "and", "bitwise_and": "and", "logical_or": "or", "bitwise_or": "or", "logical_not": "not",
    "invert": "not", "absolute": "abs", "fabs": "abs", "minimum": "min", "maximum": "max", "gammaln": "lgamma",
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2",
    "arcsinh": "asinh", "arccosh": "acosh", "arctanh": "atanh",
}  # fmt: skip

UFUNCS: dict[str, Callable[..., Expr]] = {
    **{name: partial(call, name) for name in _SAME_NAME.split()},
    **{name: partial(call, op) for name, op in _OTHER_NAME.items()},
    "add": add,
    "subtract": subtract,
    "multiply": multiply,
    "floor_divide": _floor_divide,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: call("^", a, 2),
    "reciprocal": lambda a: call("/", 1, a),
    "exp2": lambda a: call("^", 2, a),
    "log2": lambda a: call("/", call("log", a), call("log", 2)),
    "cbrt": lambda a: call("*", call("sign", a), call("^", call("abs", a), call("/", 1, 3))),
    "hypot": lambda a, b: call("sqrt", call("+", call("^", a, 2), call("^", b, 2))),
    "logaddexp": lambda a, b: add(
        call("max", a, b), call("log1p", call("exp", call("negate", call("abs", subtract(a, b)))))
    ),
    "heaviside": lambda a, at_zero: call("where", call("==", a, 0), at_zero, call("max", call("sign", a), 0)),
    "expit": lambda a: call("/", 1, call("+", 1, call("exp", call("negate", a)))),
    **dict.fromkeys(["deg2rad", "radians"], lambda a: call("*", a, math.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda a: call("*", a, 180 / math.pi)),
}
"""The universal functions of NumPy and scipy.special that work on symbols, by name."""
