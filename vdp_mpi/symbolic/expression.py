"""A formula, or an array of formulas, that behaves as a NumPy array of numbers does."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, NDArray

from ..formula import ZERO, Expr, constant
from ..formula.tree import node
from .graph import UFUNCS, Curve, add, call, sparse_multiply
from .notation import LATEX, TEXT, shown

Parts: TypeAlias = NDArray[np.object_]
"""An array of nodes of the graph. A single formula has no axes."""


class Expression(NDArrayOperatorsMixin):
    """What a Model's declarations return, and what arithmetic, comparisons and NumPy's functions make of that.

    Conditions are joined with `&`, `|` and `~`. An array of them can be indexed, summed and multiplied by matrices.
    """

    __hash__ = object.__hash__  # so that a state can be a key, as in the jumps of an event

    def __init__(self, parts: Parts | Expr) -> None:
        self.parts: Parts = np.asarray(parts, object)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts.shape

    @property
    def ndim(self) -> int:
        return self.parts.ndim

    @property
    def size(self) -> int:
        return self.parts.size

    @property
    def T(self) -> Expression:
        return Expression(self.parts.T)

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Expression]:
        return map(Expression, self.parts)

    def __getitem__(self, index: Any) -> Expression:
        return Expression(self.parts[index])

    def __setitem__(self, index: Any, value: Value) -> None:
        if not self.parts.flags.writeable:
            raise TypeError("A declared name cannot be assigned to. Assign to an entry of its .copy().")
        self.parts[index] = parts_of(value)[()]

    def copy(self) -> Expression:
        """Return an array with the same formulas, whose entries can be assigned to."""
        return Expression(self.parts.copy())

    def reshape(self, *shape: Any) -> Expression:
        """Return the same formulas in this `shape`."""
        return Expression(self.parts.reshape(*shape))

    def ravel(self) -> Expression:
        """Return the formulas in one row."""
        return Expression(self.parts.flatten())

    flatten = ravel

    def sum(self, axis: int | None = None) -> Expression:
        """Return the sum along `axis`, or of all entries."""
        return _reduced("add", self, axis)

    def mean(self, axis: int | None = None) -> Expression:
        """Return the mean along `axis`, or of all entries."""
        return elementwise(UFUNCS["divide"], self.sum(axis), self.size if axis is None else self.shape[axis])

    def max(self, axis: int | None = None) -> Expression:
        """Return the largest entry along `axis`, or of all."""
        return _reduced("maximum", self, axis)

    def min(self, axis: int | None = None) -> Expression:
        """Return the least entry along `axis`, or of all."""
        return _reduced("minimum", self, axis)

    def all(self, axis: int | None = None) -> Expression:
        """Return the condition that these all hold, along `axis` or throughout."""
        return _reduced("logical_and", self, axis)

    def any(self, axis: int | None = None) -> Expression:
        """Return the condition that one of these holds, along `axis` or anywhere."""
        return _reduced("logical_or", self, axis)

    def dot(self, other: Value) -> Expression:
        """Return the matrix product with `other`."""
        return _dot(self, other)

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "A symbol is neither true nor false, so if, and, or, not, max(), min() and a < x < b cannot work on it.\n"
            "Choose with np.where(condition, a, b), np.maximum or np.minimum, and join conditions with &, | and ~."
        )

    def __float__(self) -> NoReturn:
        raise TypeError(
            "A symbol has no number yet, so it cannot go into a function of `math` or an array of floats.\n"
            "Use NumPy's function, as np.sin(x). Build an array with np.stack([...]), or fill np.zeros_like(x)."
        )

    __int__ = __float__

    def __repr__(self) -> str:
        return shown(self.parts, TEXT)

    def _repr_latex_(self) -> str:
        return shown(self.parts, LATEX)

    def __getattr__(self, name: str) -> Any:
        """Provide NumPy's functions as methods, which is where np.sin looks on an array such as np.array([x, y])."""
        if name in ("clip", "cumsum", "prod", "transpose"):
            return partial(getattr(np, name), self)
        if name == "dtype":
            raise AttributeError(
                "A symbol has no dtype, so this function cannot work on it.\n"
                "For a product with a sparse matrix A, write A.toarray() @ x. Its zeros are still left out."
            )
        if name not in UFUNCS:
            raise AttributeError(f"A symbol has no attribute {name!r}.")
        return partial(elementwise, UFUNCS[name], self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        entries = np.empty(self.shape, object)
        for index, part in np.ndenumerate(self.parts):
            entries[index] = Expression(part)
        return entries.astype(dtype or object)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Expression:
        name, out = ufunc.__name__, keywords.pop("out", inputs)
        if name not in (*UFUNCS, "matmul"):
            raise TypeError(f"{name} does not work on symbols. {_INSTEAD.get(name, _IN_GENERAL)}")
        if method == "reduce" and keywords.keys() <= {"axis"}:
            return _reduced(name, inputs[0], keywords.get("axis", 0))
        if method != "__call__" or keywords or out[0] is not inputs[0]:  # x += y gives x a new array
            raise TypeError(f"On symbols, {name} takes no keywords, and has no method but reduce.")
        if name == "matmul":
            return _dot(*inputs)
        is_sparse = name == "multiply" and any(np.ndim(each) for each in inputs)
        return elementwise(sparse_multiply if is_sparse else UFUNCS[name], *inputs)

    def __array_function__(self, function: Any, types: Any, args: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
        if function.__name__ in _FUNCTIONS:
            return _FUNCTIONS[function.__name__](*args, **keywords)
        if function.__name__ in _INSTEAD:
            raise TypeError(f"{function.__name__} does not work on symbols. {_INSTEAD[function.__name__]}")
        # Any other runs as NumPy wrote it, on a plain array of single symbols.
        found = function(*map(_plain, args), **{key: _plain(value) for key, value in keywords.items()})
        return type(found)(map(_wrapped, found)) if isinstance(found, list | tuple) else _wrapped(found)


Value: TypeAlias = Expression | ArrayLike | Sequence[Any]
"""Symbols or numbers, alone or in an array."""


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return np.asarray(value) if isinstance(value, Expression) else value


def _wrapped(value: Any) -> Any:
    return Expression(parts_of(value)) if isinstance(value, np.ndarray) and value.dtype == object else value


def parts_of(value: Value) -> Parts:
    if isinstance(value, Expression):
        return value.parts
    if isinstance(value, list | tuple) and value:
        return np.stack(list(map(parts_of, value)))
    return np.asarray(np.frompyfunc(_part, 1, 1)(np.asarray(value, object)), object)


def _part(entry: Any) -> Expr:
    if isinstance(entry, Expression) and not entry.shape:
        return entry.parts.item()
    if isinstance(entry, str | bytes) or not hasattr(entry, "__float__") or np.ndim(entry) or np.iscomplexobj(entry):
        raise TypeError(f"Expected a symbol or a real number, not {type(entry).__name__}.")
    return constant(entry)


def elementwise(build: Callable[..., Expr], *values: Value) -> Expression:
    """Return the array of the nodes that `build` makes from the entries of the values, which are broadcast."""
    return Expression(np.frompyfunc(build, len(values), 1)(*map(parts_of, values)))


def _reduced(name: str, value: Value, axis: int | None = None) -> Expression:
    parts = parts_of(value)
    rows = parts.ravel() if axis is None else np.moveaxis(parts, axis, 0)
    if not len(rows) and name == "add":
        return Expression(np.full(rows.shape[1:], ZERO))
    return Expression(np.frompyfunc(UFUNCS[name], 2, 1).reduce(rows))


def _dot(a: Value, b: Value) -> Expression:
    left, right = parts_of(a), parts_of(b)
    if not (left.ndim and right.ndim):
        return elementwise(sparse_multiply, a, b)
    if max(left.ndim, right.ndim) > 2 or left.shape[-1] != right.shape[0]:
        raise ValueError(f"Arrays of the shapes {left.shape} and {right.shape} have no matrix product.")
    product = np.empty(left.shape[:-1] + right.shape[1:], object)
    for index in np.ndindex(product.shape):
        row, column = left[index[: left.ndim - 1]], right.T[index[left.ndim - 1 :]]
        product[index] = reduce(add, map(sparse_multiply, row, column), ZERO)
    return Expression(product)


def _where(condition: Value, a: Value, b: Value) -> Expression:
    def choice(holds: Expr, first: Expr, second: Expr) -> Expr:
        return (first if holds.data else second) if holds.op == "constant" else call("where", holds, first, second)

    return elementwise(choice, condition, a, b)


def _select(condlist: Sequence[Value], choicelist: Sequence[Value], default: Value = 0) -> Value:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(
    a: Value, a_min: Value | None = None, a_max: Value | None = None, *, min: Any = None, max: Any = None
) -> Value:
    for name, limit in ("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max):
        a = a if limit is None else elementwise(UFUNCS[name], a, limit)
    return a


def _interp(x: Value, xp: ArrayLike, fp: ArrayLike) -> Expression:
    curve = Curve(*(tuple(np.asarray(each, float).tolist()) for each in (xp, fp)))
    if not 0 < len(curve.at) == len(curve.values) or not (np.diff(curve.at) > 0).all() or not np.isfinite(curve).all():
        raise ValueError("On symbols, np.interp needs finite points that rise, and a finite value for each.")
    return elementwise(lambda part: node("interp", (part,), curve), x)


def _full_like(a: Expression, fill_value: Value, dtype: Any = None) -> Expression:
    return Expression(np.broadcast_to(parts_of(fill_value), a.shape).copy())


def _norm(x: Value, ord: Any = None, axis: int | None = None) -> Expression:
    if ord is not None:
        raise TypeError("On symbols, norm takes no ord. For another norm, write abs(x).sum() or abs(x).max().")
    return elementwise(UFUNCS["sqrt"], elementwise(UFUNCS["square"], x).sum(axis))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(Expression, name) for name in ("sum", "mean", "max", "min", "all", "any", "copy")},
    **{name: getattr(Expression, name).fget for name in ("shape", "ndim", "size")},
    "amax": Expression.max,
    "amin": Expression.min,
    "dot": _dot,
    "where": _where,
    "select": _select,
    "clip": _clip,
    "interp": _interp,
    "full_like": _full_like,
    "zeros_like": partial(_full_like, fill_value=0),
    "empty_like": partial(_full_like, fill_value=0),
    "ones_like": partial(_full_like, fill_value=1),
    "norm": _norm,
}
"""NumPy's functions that would ask a symbol for its truth or its number, or that have a shorter form here."""

_INSTEAD = {
    "nan_to_num": "Avoid the NaN with np.where(condition, a, b).",  # it would pass an array of objects on unchanged
    "fmax": "Use np.maximum.",
    "fmin": "Use np.minimum.",
    "solve": "With a matrix of numbers, write np.linalg.inv(A) @ x. Otherwise use Model.equation.",
    **dict.fromkeys(["round", "around", "rint"], "Use np.floor(x + 0.5)."),
    **dict.fromkeys(["piecewise", "choose"], "Use np.where or np.select."),
    **dict.fromkeys(["isclose", "allclose"], "Write abs(a - b) <= tolerance."),
    "gradient": "Use np.diff, or differences of slices.",
}
"""What to write in place of NumPy's functions that cannot work on symbols."""
_IN_GENERAL = "Write it with other functions, or use Model.function."
