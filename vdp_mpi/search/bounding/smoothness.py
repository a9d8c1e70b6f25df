"""Whether formulas have two derivatives throughout a box: no jump or kink of theirs may fall in it.

A pole or the edge of a domain is not looked for here. It shows as an interval that is not finite.
"""

from collections.abc import Callable

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats
from ...formula import Expr, Interval, Symbol

_STEPWISE = ("<", "<=", "within", "and", "or", "not", "floor", "ceil", "sign")
_NEVER_SMOOTH = ("call", "gamma", "atan2")  # their slopes are differences, or hide a cut


def _branch(part: Expr) -> Expr | None:
    """A formula that is constant wherever this operation keeps to one smooth branch."""
    match part.op:
        case "where":
            return fm.apply("not", part.args[0])
        case "abs":
            return fm.apply("sign", part.args[0])
        case "min" | "max":
            return fm.apply("<", *part.args)
        case "mod":
            return fm.apply("floor", fm.apply("/", *part.args))
    return part if part.op in _STEPWISE else None


def _breaks(table: fm.Table) -> Floats:
    slope = table.slope()
    return np.sort(np.concatenate([table.at, table.starts, table.domain, slope.starts, slope.domain]))


class Smoothness:
    def __init__(self, formulas: list[Expr], free: list[Symbol]) -> None:
        def is_fixed(part: Expr) -> bool:
            return part.symbols.isdisjoint(free)

        def is_leaf(part: Expr) -> bool:  # what is constant may do as it likes inside
            return is_fixed(part) or part.op in _STEPWISE

        def is_never_smooth(part: Expr) -> bool:
            return part.op in _NEVER_SMOOTH or (part.op == "pick" and not is_fixed(part.args[0]))

        parts = [{part for part in fm.nodes([formula], is_leaf) if not is_fixed(part)} for formula in formulas]
        self._never = np.array([any(map(is_never_smooth, own)) for own in parts])
        watched = [part for part in fm.nodes(formulas, is_leaf) if not is_fixed(part)]
        watched = [part for part in watched if part.op == "table" or not is_fixed(_branch(part) or fm.ZERO)]
        self._program = fm.Program([_branch(part) or part.args[0] for part in watched], "interval")
        self._breaks = [_breaks(part.data) if part.op == "table" else None for part in watched]
        self.is_certain = not watched and not self._never.any()
        self._users = [np.array([part in own for own in parts]) for part in watched]

    def __call__(self, on_boxes: Callable[[Symbol], Interval], count: int) -> Bools:
        """Formulas × boxes."""
        smooth = np.repeat(~self._never[:, None], count, axis=1)
        for (low, high, nan), breaks, users in zip(self._program.on(on_boxes), self._breaks, self._users):
            if breaks is not None:
                low, high = np.searchsorted(breaks, low, "left"), np.searchsorted(breaks, high, "right")
            smooth[users] &= (low == high) & np.logical_not(nan)
        return smooth
