"""Beyond M^N: a good control first, then bounds, then the tree without the histories that cannot win."""

from .bounding.parts import BLOW_UP, plain_bound
from .bounding.ranges import reachable_ranges
from .driver import Search
from .incumbent import Incumbent, is_within
from .knowledge import Knowledge
from .limit import Limit
from .older import migrated
from .part import Instance
from .schedule import Schedule
from .settings import Settings
from .statistics import PartStatistics, with_efforts
from .trace import Mark, Trace, is_closing
from .tree.diagnosis import why_infeasible

__all__ = [
    "BLOW_UP",
    "Incumbent",
    "Instance",
    "Knowledge",
    "Limit",
    "Mark",
    "PartStatistics",
    "Schedule",
    "Search",
    "Settings",
    "Trace",
    "is_closing",
    "is_within",
    "migrated",
    "plain_bound",
    "reachable_ranges",
    "why_infeasible",
    "with_efforts",
]
