"""Beyond M^N: a good control first, then bounds, then the tree without the histories that cannot win."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    "BLOW_UP",
    "Incumbent",
    "Instance",
    "Knowledge",
    "Limit",
    "Mark",
    "PartStatistics",
    "RoundsRow",
    "Schedule",
    "Search",
    "Settings",
    "Trace",
    "by_part",
    "is_closing",
    "is_within",
    "plain_bound",
    "reachable_ranges",
    "why_infeasible",
    "with_efforts",
]

_HOMES = {
    "BLOW_UP": "bounding.tightening",
    "plain_bound": "bounding.tightening",
    "reachable_ranges": "bounding.propagation",
    "Search": "driver",
    "Knowledge": "knowledge",
    "Instance": "part",
    "why_infeasible": "tree.diagnosis",
}


def __getattr__(name: str) -> Any:
    # On demand, since a sweep needs only the limits and the records.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
