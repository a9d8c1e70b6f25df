"""Whether a table's data covers the times that a formula asks of it."""

import math
from typing import Any

import numpy as np

from .. import formula as fm
from ..formula import Expr
from ..problem import Formula


def check_tables(expr: Expr, values: dict[fm.Symbol, Any], source: Formula) -> None:
    """Refuse a table without `outside` that a formula of time asks for a value beyond its data."""
    for part in fm.nodes([expr]):
        if part.op == "table" and part.data.outside is not None and math.isnan(part.data.outside):
            asked = np.ravel(fm.evaluate(part.args[0], values))
            beyond = asked[~part.data.covers(asked) & ~np.isnan(asked)]
            if len(beyond):
                table, worst = part.data, beyond.max() if beyond.max() > part.data.at[-1] else beyond.min()
                cause = (
                    f"the table '{table.name}' is asked for {worst:g}, but covers {table.at[0]:g} to {table.at[-1]:g}"
                )
                raise source.place.error(cause, 'Extend it, or give it "outside": a number or "hold".')
