"""The expression tree. Equal formulas are one object, so a shared part is computed once, and `is` compares them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from ..clock import spend


class Symbol(NamedTuple):
    """An input of a formula: the `number`-th of its `kind`, taken `lag` grid points earlier."""

    kind: str
    number: int = 0
    lag: int = 0


T = Symbol("t")
S = Symbol("s")
LAG = Symbol("t-s")


class Expr:
    """The operation `op` on `args`; `data` is a leaf's number or symbol, an exponent, a table or a callable."""

    __slots__ = ("__weakref__", "args", "data", "op", "symbols")
    op: str
    args: tuple[Expr, ...]
    data: Any
    symbols: frozenset[Symbol]

    def uses(self, *kinds: str) -> bool:
        return any(symbol.kind in kinds for symbol in self.symbols)

    def only(self, *kinds: str) -> bool:
        return all(symbol.kind in kinds for symbol in self.symbols)

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, because a long sum is deeper than pickle can recurse.
        place = {expr: k for k, expr in enumerate(nodes([self]))}
        return _unflatten, ([(expr.op, [place[arg] for arg in expr.args], expr.data) for expr in place],)


_KNOWN: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()


def node(op: str, args: tuple[Expr, ...] = (), data: Any = None) -> Expr:
    key = (op, args, data)
    if op == "constant":  # 0 and -0 differ, and NaN is itself
        key = (op, args, data.hex())
    elif op == "call":  # a callable need not be hashable
        key = (op, args, id(data))
    expr = _KNOWN.get(key)
    if expr is None:
        expr = Expr()
        expr.op = op
        expr.args = args
        expr.data = data
        expr.symbols = frozenset([data]) if op == "variable" else frozenset().union(*(arg.symbols for arg in args))
        _KNOWN[key] = expr
    return expr


def constant(value: float) -> Expr:
    return node("constant", data=float(value))


def variable(symbol: Symbol) -> Expr:
    return node("variable", data=symbol)


ZERO, ONE = constant(0), constant(1)


def nodes(roots: Iterable[Expr], is_leaf: Callable[[Expr], bool] = lambda expr: False) -> list[Expr]:
    """Return each distinct part once, arguments first. Nothing below an `is_leaf` part is listed."""
    spend()  # all algebra passes through here, so a limit can cut it off
    listed: dict[Expr, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        expr, ready = stack.pop()
        if expr in listed:
            continue
        if ready or not expr.args or is_leaf(expr):
            listed[expr] = None
        else:
            stack.append((expr, True))
            stack.extend((arg, False) for arg in reversed(expr.args))
    return list(listed)


def _unflatten(rows: list[tuple[str, list[int], Any]]) -> Expr:
    built: list[Expr] = []
    for op, args, data in rows:
        built.append(node(op, tuple(built[k] for k in args), data))
    return built[-1]
