"""Tables of two arguments, as sums of products of tables of one.

With the columns c_0(a), c_1(a), … at b_0 < b_1 < …, and a ramp r_j(b) that rises from 0 at b_(j-1) to 1 at b_j,

    f(a, b) = c_0(a) + Σ over j ≥ 1 of r_j(b) · (c_j - c_(j-1))(a)

is the bilinear interpolant. So no back end or bound needs a new operation. A sum over hat functions would be the same
f, but its intervals would be far wider.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..formula import Expr
from . import limits
from .place import Place

Axes = tuple[Floats, Floats]
Number = Callable[[Any, Place], float]


def has_two_arguments(entry: Mapping[str, Any]) -> bool:
    return bool(entry.get("arguments", 2 if isinstance(entry.get("at", [0])[0], list) else 1) == 2)


@dataclass(frozen=True)
class Surface:
    name: str
    at: Axes
    values: Floats
    """A row for each value of the first argument."""
    hold: bool
    outside: float | None
    """The value out of range, as in a Table."""

    def edges(self) -> list[fm.Table]:
        """Return a table for each argument, which is 1 on the data. Beyond, it is NaN if f has no value, or else 0."""
        beyond = self.outside if self.outside is None or math.isnan(self.outside) else 0.0
        return [fm.shared_table(self.name, axis, np.ones(len(axis)), self.hold, beyond) for axis in self.at]

    def formula(self, *args: Expr) -> Expr:
        def curve(k: int, values: Floats) -> Expr:
            return fm.apply("table", args[k], data=fm.shared_table(self.name, self.at[k], values, self.hold, None))

        a, b = (0, 1) if len(self.at[1]) <= len(self.at[0]) else (1, 0)  # the sum runs over the shorter axis
        columns = np.moveaxis(self.values, b, 0)
        ramps = np.triu(np.ones((len(columns), len(columns))))
        f = curve(a, columns[0])
        for ramp, rise in zip(ramps[1:], np.diff(columns, axis=0)):
            f = fm.apply("+", f, fm.apply("*", curve(b, ramp), curve(a, rise)))
        if self.values.min() == 0:  # round-off must not take it below, where a root or a logarithm may follow
            f = fm.apply("max", f, 0)
        if self.outside is None:
            return f
        inside = fm.apply("*", *(fm.apply("table", arg, data=edge) for arg, edge in zip(args, self.edges())))
        beyond = fm.ZERO if math.isnan(self.outside) else fm.apply("*", self.outside, fm.apply("-", 1, inside))
        return fm.total([fm.apply("*", inside, f), beyond])


def row_of_numbers(number: Number, row: list[Any], place: Place) -> Floats:
    """Return a list of numbers and formulas of constants as an array."""
    return np.array([number(x, place / k) if isinstance(x, str) else x for k, x in enumerate(row)], float)


def written_out(entry: Mapping[str, Any], place: Place, number: Number) -> tuple[Axes, Floats]:
    """Return the data of an entry with `at` and `values`."""
    numbers = partial(row_of_numbers, number)
    at, rows = entry["at"], entry["values"]
    if len(at) != 2 or not all(isinstance(axis, list) for axis in at):
        raise (place / "at").error("with two arguments it must be two lists", "Write [[-10, 0, 10], [35, 45]].")
    cure = f"Give {len(at[0])} rows, one for each first argument, of {len(at[1])} values each."
    if len(rows) != len(at[0]):
        raise (place / "values").error(f"it has {len(rows)} entries", cure)
    for k, row in enumerate(rows):
        if not isinstance(row, list) or len(row) != len(at[1]):
            raise (place / "values" / k).error(f"it is not a list of {len(at[1])} values", cure)
    axes = numbers(at[0], place / "at" / 0), numbers(at[1], place / "at" / 1)
    return axes, np.array([numbers(row, place / "values" / k) for k, row in enumerate(rows)])


def in_order(at: Axes, values: Floats, place: Place) -> tuple[Axes, Floats]:
    """Check the data, and return it with both arguments rising."""
    if values.size > limits.TABLE_ROWS or min(values.shape) > limits.TABLE_SIDE:
        cure = f"Thin it out to {limits.TABLE_ROWS:,} values, with at most {limits.TABLE_SIDE} along one argument."
        raise place.error("it has {:,} × {:,} values".format(*values.shape), cure)
    for which, axis in zip(("first", "second"), at):
        distinct, counts = np.unique(axis, return_counts=True)
        if counts.max() > 1:
            raise place.error(f"its {which} argument has {distinct[counts.argmax()]:g} twice", "Keep one.")
        if len(axis) == 1:
            raise place.error(f"its {which} argument has only one value", "Make it a table of the other alone.")
    rows, columns = np.argsort(at[0]), np.argsort(at[1])
    return (at[0][rows], at[1][columns]), values[np.ix_(rows, columns)]
