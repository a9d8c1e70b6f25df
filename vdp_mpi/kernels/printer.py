"""Prints formulas as C on vectors. No name or text of the user's gets here, and numbers keep every bit."""

from collections.abc import Callable

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..discrete.layout import Layout
from ..formula import Expr, Symbol, Table

_NOT_FINITE = {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}


class Data:
    """Where each of a layout's tables stands in the one array that the C reads.

    The table of levels comes first, and those that grow with the steps come last, so that no start depends on N.
    """

    def __init__(self, layout: Layout) -> None:
        self._parts: list[Floats] = []
        self._size = 0
        self._add(layout.by_level.T)
        self.tables: dict[Table, int] = {}
        parts = fm.all_nodes(layout.discrete.formulas)
        self.equations = list(dict.fromkeys(expr.data for expr in parts if expr.op == "solve"))
        """The systems of equations that Newton's method solves. Number k becomes the C function solve<k>."""
        for table in (expr.data for expr in parts if expr.op == "table"):
            if table not in self.tables:
                head = [*table.domain, table.outside or 0.0]
                self.tables[table] = self._add(np.concatenate([head, table.starts, table.values]))
        self.by_point = self._add(layout.by_point)
        pairs = layout.discrete.by_pair
        self.pair_start = np.array([self._add(table.data) + table.offset for table in pairs], np.int64)

    def _add(self, numbers: Floats) -> int:
        self._parts.append(numbers.ravel())
        self._size += numbers.size
        return self._size - numbers.size

    def array(self) -> Floats:
        return np.concatenate(self._parts)


class CPrinter:
    """Prints each part of a formula once, in the outermost of the nested `blocks` that knows its symbols."""

    def __init__(self, data: Data, leaf: Callable[[Symbol], str], depth: Callable[[Symbol], int], blocks: int) -> None:
        self.data = data
        self.leaf = leaf
        self.depth_of_symbol = depth
        self.blocks: list[list[str]] = [[] for _ in range(blocks)]
        self._names: dict[Expr, str] = {}
        self._masks: dict[str, str] = {}

    def depth(self, expr: Expr) -> int:
        return max(map(self.depth_of_symbol, expr.symbols), default=0)

    def __call__(self, root: Expr) -> str:
        """Print the formula's statements into `blocks`, and return the name of the C variable that holds its value."""
        for expr in fm.nodes([root], self._names.__contains__):
            if expr not in self._names:
                self._names[expr] = f"e{len(self._names)}"
                self.blocks[self.depth(expr)] += self._statements(self._names[expr], expr)
        return self._names[root]

    def _statements(self, name: str, expr: Expr) -> list[str]:
        if expr.op == "solve":
            call = f"solve{self.data.equations.index(expr.data)}(c, {self._array(expr)}, {name});"
            return [f"vec {name}[{len(expr.data.sides)}];", call]
        code = self._code(expr)
        if not code.startswith("truth("):
            return [f"const vec {name} = {code};"]
        self._masks[name] = f"is_{name}"
        return [f"const mask is_{name} = (mask){code.removeprefix('truth')};", f"const vec {name} = truth(is_{name});"]

    def _array(self, expr: Expr) -> str:
        return "(const vec[]){" + ", ".join(self._names[arg] for arg in expr.args) + "}"

    def condition(self, root: Expr) -> str:
        """Print the formula, and return the C for the mask of the lanes in which it is true."""
        name = self(root)
        return self._masks.get(name, f"{name} != 0")

    def _code(self, expr: Expr) -> str:
        if expr.op == "constant":
            text = expr.data.hex()
            return f"splat({_NOT_FINITE.get(text, text)})"
        if expr.op == "variable":
            return self.leaf(expr.data)
        data, template = expr.data, fm.OPERATIONS[expr.op].c
        if expr.op == "table":
            data = f"c->data + {self.data.tables[data]}, {len(data.at)}, {data.hold:d}, {data.outside is not None:d}"
        for k, arg in enumerate(expr.args):
            template = template.replace(f"{{{k}}} != 0", self.condition(arg))
        names = [self._names[arg] for arg in expr.args]
        return template.format(*names, data=data, count=len(names), all=self._array(expr))
