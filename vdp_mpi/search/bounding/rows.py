"""Tables by point, collected while a problem is derived from another."""

import numpy as np

from ... import formula as fm
from ...arrays import Floats
from ...formula import Expr, Symbol


class Rows:
    def __init__(self, points: int) -> None:
        self._points = points
        self._rows: list[Floats] = []

    def __call__(self, values: Floats) -> Expr:
        """For the first points. A table that never changes is a number."""
        if np.all(values == values[0]):
            return fm.constant(values[0])
        values = np.append(values, np.zeros(self._points - len(values)))
        for number, row in enumerate(self._rows):
            if np.array_equal(row, values):
                return fm.variable(Symbol("point", number))
        self._rows.append(values)
        return fm.variable(Symbol("point", len(self._rows) - 1))

    @property
    def by_point(self) -> Floats:
        return np.array(self._rows).reshape(-1, self._points)
