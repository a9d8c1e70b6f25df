"""Refusal of a formula that no control can make finite, because a part of it that depends on time alone is not.

Every history would be left out for it, and the fault in the file would pass for a proof of infeasibility.
"""

from typing import Any

import numpy as np

from .. import formula as fm
from ..arrays import Ints
from ..formula import Expr, Symbol
from ..problem import Formula
from .points import PointTables
from .weights import PairTables

_ORDERINGS = ("<", "<=", "within")


class Finiteness:
    """Each part of a lowered formula gets a *fault* at each point: 0 if it may be finite, NaN if it is NaN whatever
    the states and the controls are, and inf if it is either infinite or NaN."""

    def __init__(self, point_tables: PointTables, pairs: PairTables) -> None:
        self._point_tables, self._pairs = point_tables, pairs

    def check_amount(self, lowered: Expr, source: Formula, points: Ints) -> None:
        self._refuse(self._faults(lowered, points)[lowered] != 0, source, points)

    def check_condition(self, lowered: Expr, source: Formula, points: Ints) -> None:
        """Refuse a condition that compares with NaN. An infinite limit is allowed."""
        faults = self._faults(lowered, points)
        for part in fm.nodes([lowered], lambda part: part.op != "and"):
            for side in part.args if part.op in _ORDERINGS else ():
                self._refuse(np.isnan(faults[side]), source, points)

    def _refuse(self, is_faulty: Any, source: Formula, points: Ints) -> None:
        if np.any(is_faulty):
            time = self._pairs.grid.times[points[np.argmax(is_faulty)]]
            cause = f"it is not finite at {'s' if fm.T in source.expr.symbols else 't'} = {time:g}, for any control"
            raise source.place.error(cause, "Give a formula that is finite wherever it is needed.")

    @np.errstate(all="ignore")
    def _faults(self, root: Expr, points: Ints) -> dict[Expr, Any]:
        faults: dict[Expr, Any] = {}
        known: dict[Expr, Any] = {}
        for part in fm.nodes([root], lambda part: part.only("point")):
            if part.only("point"):
                known[part] = fm.evaluate(
                    part, {each: self._point_tables.rows[each.number][points] for each in part.symbols}
                )
                faults[part] = _fault_of(known[part])
            elif part.op == "variable":
                faults[part] = self._of_pairs(part.data, points) if part.data.kind == "pair" else 0.0
            else:
                faults[part] = _handed_on(part, [faults[arg] for arg in part.args], known)
        return faults

    def _of_pairs(self, symbol: Symbol, points: Ints) -> Any:
        table = self._pairs.tables[symbol.number]
        return 0.0 if np.isfinite(table.data).all() else np.array([_fault_of(table.column(q)).sum() for q in points])


def _fault_of(values: Any) -> Any:
    return np.where(np.isfinite(values), 0.0, np.abs(values))


def _handed_on(part: Expr, faults: list[Any], known: dict[Expr, Any]) -> Any:
    """Return an operation's fault from those of its arguments. `known` has the values of the formulas of time."""
    if fm.OPERATIONS[part.op].strict:
        return sum(faults)
    if part.op == "/":
        by_zero = np.where(known.get(part.args[1], 1.0) == 0, np.inf, 0.0)
        is_nan = np.isnan(faults[1]) | ((faults[0] != 0) & (faults[1] != 0))
        return np.where(is_nan, np.nan, faults[0] + by_zero)
    if part.op == "where" and part.args[0] in known:
        return np.where(known[part.args[0]] != 0, faults[1], faults[2])
    if part.op == "table" or (part.op in fm.FUNCTIONS and part.op != "where"):
        return np.where(np.isnan(sum(faults)), np.nan, 0.0)
    return 0.0
