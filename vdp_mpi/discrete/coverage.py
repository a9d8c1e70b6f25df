"""Whether a table's data covers the times that a formula asks of it."""

from .. import formula as fm
from ..arrays import Floats
from ..formula import Expr
from ..problem import Formula


def check_tables(expr: Expr, values: dict[fm.Symbol, Floats], source: Formula) -> None:
    """Refuse a table without `outside` that a formula of time asks for a value beyond its data."""
    for part in fm.nodes([expr]):
        if part.op == "table" and (gap := part.data.gap(fm.evaluate(part.args[0], values))):
            raise source.place.error(*gap)
