"""Beyond M^N: a good control first, then bounds, then the tree without the histories that cannot win."""

from .diagnosis import why_infeasible
from .improve import Found
from .master import Search, State
from .ranges import reachable_ranges

__all__ = ["Found", "Search", "State", "reachable_ranges", "why_infeasible"]
