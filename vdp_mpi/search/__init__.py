"""Beyond M^N: a good control first, then bounds, then the tree without the histories that cannot win."""

from typing import TYPE_CHECKING

from ..loading import on_demand
from .incumbent import Incumbent, is_within
from .limit import Limit
from .schedule import Schedule
from .settings import Settings
from .statistics import PartStatistics, with_efforts
from .timers import RoundsRow, by_part
from .trace import Mark, Trace, is_closing

if TYPE_CHECKING:
    from .bounding.propagation import reachable_ranges
    from .bounding.tightening import BLOW_UP, plain_bound
    from .driver import Search
    from .knowledge import Knowledge
    from .part import Instance
    from .tree.diagnosis import why_infeasible

__all__ = [
    "BLOW_UP", "Incumbent", "Instance", "Knowledge", "Limit", "Mark", "PartStatistics", "RoundsRow", "Schedule",
    "Search", "Settings", "Trace", "by_part", "is_closing", "is_within", "plain_bound", "reachable_ranges",
    "why_infeasible", "with_efforts",
]  # fmt: skip

_HOMES = {
    "BLOW_UP": "bounding.tightening",
    "plain_bound": "bounding.tightening",
    "reachable_ranges": "bounding.propagation",
    "Search": "driver",
    "Knowledge": "knowledge",
    "Instance": "part",
    "why_infeasible": "tree.diagnosis",
}

if not TYPE_CHECKING:  # a sweep needs only the limits and the records
    __getattr__ = on_demand(__name__, _HOMES)
