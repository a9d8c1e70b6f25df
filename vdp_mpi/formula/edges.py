"""The times at which a formula of time jumps or bends.

Each condition on time, and each table, has an *indicator*: a formula that is constant between its edges. Interval
bisection finds where an indicator changes, so no pulse is too narrow to be found.
"""

import numpy as np

from ..arrays import Floats
from .comparisons import may_jump
from .intervals import Interval
from .operations import piece_of
from .program import Program
from .tree import Expr

RESOLUTION = 1e-11  # of the horizon
MAX_CELLS = 50_000


def indicator_of(expr: Expr) -> Expr | None:
    """Return the indicator of a function that jumps or of a table, whose rows are edges even where it only bends."""
    return piece_of(expr) if may_jump(expr) or expr.op == "table" else None


def changes(indicator: Expr, horizon: float) -> Floats:
    """Return the edges from s = 0 to `horizon`. None are found for an indicator that changes too often to follow."""
    program = Program([indicator], "interval")
    starts, width = np.zeros(1), horizon
    while width > RESOLUTION * horizon and 0 < len(starts) <= MAX_CELLS:
        parts = 64 if len(starts) < 100 else 4
        width /= parts
        starts = np.add.outer(starts, width * np.arange(parts)).ravel()
        low, high, _ = program([Interval(starts, starts + width * (1 + 1e-3))])[0]
        starts = starts[low < high]
    return starts + width / 2 if len(starts) <= MAX_CELLS else np.zeros(0)
