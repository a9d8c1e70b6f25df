"""Beyond M^N: a good control first, then bounds, then the tree without the histories that cannot win."""

from .bounding.ranges import reachable_ranges
from .bounding.tightening import plain_bound
from .finding.strategies import Aids
from .incumbent import Incumbent
from .master import Search
from .state import State
from .trace import Mark, Trace, is_closing
from .tree.diagnosis import why_infeasible

__all__ = [
    "Aids",
    "Incumbent",
    "Mark",
    "Search",
    "State",
    "Trace",
    "is_closing",
    "plain_bound",
    "reachable_ranges",
    "why_infeasible",
]
