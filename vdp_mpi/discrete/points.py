"""Tables with one number for each grid point. They hold whatever depends on time alone."""

from collections.abc import Iterable

import numpy as np

from .. import formula as fm
from ..arrays import Bools, Floats, Ints
from ..formula import Expr, S, Symbol
from ..problem import Formula


class PointTables:
    """Collects the rows of a `by_point`, after any given `rows`. Each method returns the formula that reads its row.

    The `values` stand at the given `points`, or else at the first points. A row is 0 everywhere else.
    """

    def __init__(self, points: int, rows: Iterable[Floats] = ()) -> None:
        self.rows = list(rows)
        self._size = points
        self._numbers = {row.tobytes(): number for number, row in reversed(list(enumerate(self.rows)))}

    @property
    def by_point(self) -> Floats:
        return np.array(self.rows).reshape(-1, self._size)

    def unshared(self, values: Floats | Bools | float, points: Ints | None = None) -> Expr:
        """Add a row of its own. It may be overwritten later, and the generated C does not depend on its values."""
        self.rows.append(self._padded(values, points))
        return fm.variable(Symbol("point", len(self.rows) - 1))

    def shared(self, values: Floats | Bools | float, points: Ints | None = None) -> Expr:
        """Add a row, unless an equal one can serve."""
        number = self._numbers.setdefault(self._padded(values, points).tobytes(), len(self.rows))
        return self.unshared(values, points) if number == len(self.rows) else fm.variable(Symbol("point", number))

    def constant_or_shared(self, values: Floats) -> Expr:
        """Return a constant if the values are all equal, and else a shared row.

        Do not read it beyond the last value.
        """
        return fm.constant(values[0]) if np.all(values == values[0]) else self.shared(values)

    def at(self, points: Ints, there: Expr, elsewhere: Expr) -> Expr:
        """Return a formula that is `there` at these points, and `elsewhere` at all others."""
        return fm.apply("where", self.shared(1.0, points), there, elsewhere) if len(points) else elsewhere

    def _padded(self, values: Floats | Bools | float, points: Ints | None) -> Floats:
        row = np.zeros(self._size)
        row[slice(np.size(values)) if points is None else points] = values
        return row


def check_tables(expr: Expr, values: dict[Symbol, Floats], source: Formula) -> None:
    """Refuse a table without `outside` that a formula of time asks for a value beyond its data."""
    for part in fm.nodes([expr]):
        if part.op == "table" and (gap := part.data.gap(fm.evaluate(part.args[0], values))):
            raise source.place.error(*gap)


def of_time(formula: Formula, times: Floats) -> Floats:
    """Evaluate a formula of time at these times, and refuse it if it is not finite."""
    check_tables(formula.expr, {S: times}, formula)
    values = fm.evaluate(formula.expr, {S: times}) + np.zeros(len(times))
    if not np.isfinite(values).all():
        cause = f"it is not finite at t = {times[~np.isfinite(values)][0]:g}"
        raise formula.place.error(cause, "Give a formula that is finite wherever it is needed.")
    return values
