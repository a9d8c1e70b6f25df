"""Whether formulas have two derivatives throughout a box: no jump or kink of theirs may fall in it.

Each operation declares its own smoothness in `formula/operations.py`.
A pole or the edge of a domain is not looked for here. It shows as an interval that is not finite.
"""

from collections.abc import Callable

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats
from ...formula import Expr, Interval, Symbol
from .programs import IntervalProgram


def _breaks(table: fm.Table) -> tuple[Floats, Floats]:
    """Return the starts and the ends, each in order, of the narrow intervals that a smooth box must not meet.

    A table of slopes changes its row a little before the table itself bends, and lasts a little beyond its end. In
    between, it has the slope of the wrong piece.
    """
    slope = table.slope()
    starts = np.concatenate([slope.starts, table.domain, slope.at[-1:]])
    ends = np.concatenate([table.at, table.domain, slope.domain[1:]])
    return np.sort(starts), np.sort(ends)


def _watched_formula(part: Expr) -> Expr:
    """A table's argument is compared with its breaks, which are more exact than its row numbers."""
    return part.args[0] if part.op == "table" else fm.piece_of(part) or part


class Smoothness:
    """Tests on which boxes some formulas are smooth in the `free` symbols. `is_certain` means that they are on all."""

    def __init__(self, formulas: list[Expr], free: list[Symbol], allows_kinks: bool = False) -> None:
        """With `allows_kinks` the test is for continuity, and for slopes whose intervals hold those of every piece."""

        def is_fixed(part: Expr) -> bool:
            return part.symbols.isdisjoint(free)

        def is_leaf(part: Expr) -> bool:  # what is constant may do as it likes inside
            return is_fixed(part) or isinstance(fm.smoothness_of(part), fm.PiecewiseConstant)

        def is_never_smooth(part: Expr) -> bool:
            declared = fm.smoothness_of(part)
            if not isinstance(declared, fm.Untrusted):
                return False
            return not all(map(is_fixed, part.args[declared.arguments or slice(None)]))

        parts = [{part for part in fm.nodes([formula], is_leaf) if not is_fixed(part)} for formula in formulas]
        self._never = np.array([any(map(is_never_smooth, own)) for own in parts])
        watched = [part for part in fm.nodes(formulas, is_leaf) if not is_fixed(part)]
        watched = [part for part in watched if not is_fixed(fm.piece_of(part) or fm.ZERO)]
        if allows_kinks:
            watched = [part for part in watched if part.op == "table" or fm.joint_of(part) is not fm.Joint.KINK]
        self._program = IntervalProgram(map(_watched_formula, watched))
        self._breaks = [_breaks(part.data) if part.op == "table" else None for part in watched]
        self.is_certain = not watched and not self._never.any()
        self._users = [np.array([part in own for own in parts]) for part in watched]

    def __call__(self, on_boxes: Callable[[Symbol], Interval], count: int, compiled: bool = False) -> Bools:
        """Return whether each formula is smooth on each box, with shape (formulas, boxes)."""
        smooth = np.repeat(~self._never[:, None], count, axis=1)
        if not self._users:
            return smooth
        for low, high, nan, breaks, users in zip(
            *self._program.on(on_boxes, count, compiled), self._breaks, self._users
        ):
            if breaks is not None:
                starts, ends = breaks
                low, high = np.searchsorted(ends, low, "left"), np.searchsorted(starts, high, "right")
            smooth[users] &= (low == high) & np.logical_not(nan)
        return smooth
