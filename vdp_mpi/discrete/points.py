"""Tables over single points: whatever depends on time alone."""

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..formula import Expr, S, Symbol
from ..problem import Formula
from .coverage import check_tables
from .grid import Grid


class PointTables:
    """Collects the rows of `by_point`."""

    def __init__(self, grid: Grid) -> None:
        self.rows: list[Floats] = []
        self._size = grid.last + 1
        self._numbers: dict[bytes, int] = {}

    def __call__(self, points: Ints, values: Floats | float) -> Expr:
        """It is 0 at the other points."""
        row = np.zeros(self._size)
        row[points] = values
        if row.tobytes() not in self._numbers:
            self._numbers[row.tobytes()] = len(self.rows)
            self.rows.append(row)
        return fm.variable(Symbol("point", self._numbers[row.tobytes()]))

    def unshared(self, points: Ints, values: Floats | float) -> Expr:
        """A row of its own, which may be changed later."""
        self.rows.append(np.zeros(self._size))
        self.rows[-1][points] = values
        return fm.variable(Symbol("point", len(self.rows) - 1))

    def at(self, points: Ints, there: Expr, elsewhere: Expr) -> Expr:
        return fm.apply("where", self(points, 1.0), there, elsewhere) if len(points) else elsewhere


def of_time(formula: Formula, times: Floats) -> Floats:
    check_tables(formula.expr, {S: times}, formula)
    values = fm.evaluate(formula.expr, {S: times}) + np.zeros(len(times))
    if not np.isfinite(values).all():
        cause = f"it is not finite at t = {times[~np.isfinite(values)][0]:g}"
        raise formula.place.error(cause, "Give a formula that is finite wherever it is needed.")
    return values
