"""What each part of a search has cost, and what it has earned."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .knowledge import Knowledge

VAST = 1e12  # times the scale of the costs: a gap wider than this is as good as none
FIRST_CONTROL = 0.5  # its gain; there is no gap before it


@dataclass
class PartStatistics:
    """A row of `statistics` in result.json."""

    name: str
    calls: int = 0
    work: float = 0.0
    seconds: float = 0.0
    """These are added up over the ranks, as the work is."""
    gain: float = 0.0
    """Its share of the first gap. With the share that is still open, these add up to 1."""
    closed: float = 0.0
    """How much of the gap it has closed, in units of the cost."""
    controls: int = 0
    """How often it improved the incumbent."""
    note: str | None = None
    """Why it could do no more for the bound."""


class Bracket(NamedTuple):
    """The optimum lies between the floor and the cost."""

    cost: float
    floor: float
    scale: float

    @staticmethod
    def of(known: Knowledge) -> Bracket:
        return Bracket(known.best.cost, min(known.floor, known.best.cost), known.scale)

    @property
    def open(self) -> float:
        """The gap, which counts as no wider than the scale of the costs."""
        return min(self.cost - self.floor, self.scale) if self.cost < math.inf else 0.0


def closed(before: Bracket, after: Bracket) -> float:
    """Return by how much the cost has fallen and the floor has risen."""
    fall = before.cost - after.cost if before.cost < math.inf else 0.0
    return fall + max(after._replace(floor=before.floor).open - after.open, 0.0)


def gain(before: Bracket, after: Bracket) -> float:
    """Return the share of the gap that has been closed. A vast gap counts by its logarithm, so that progress shows."""
    if before.cost == math.inf or not after.scale > 0:
        return FIRST_CONTROL if after.cost < before.cost else 0.0

    def measure(floor: float) -> float:
        return math.log1p(min(max(after.cost - floor, 0.0) / after.scale, VAST))

    by_cost = (before.cost - after.cost) / before.open if before.open > 0 else 0.0
    by_floor = 1 - measure(after.floor) / measure(before.floor) if measure(before.floor) > 0 else 0.0
    total = by_cost + by_floor
    return min(total, 1.0) if total > 0 else 0.0


def with_gains(rows: Iterable[PartStatistics], still_open: float) -> list[PartStatistics]:
    rows = list(rows)
    whole = sum(row.closed for row in rows) + still_open
    return [replace(row, gain=row.closed / whole if 0 < whole < math.inf else 0.0) for row in rows]


def with_efforts(rows: list[PartStatistics], others: Iterable[PartStatistics]) -> list[PartStatistics]:
    """Return the rows with the calls, work and seconds of other searches added. Their gaps were of other problems."""
    totals = {row.name: replace(row) for row in rows}
    for other in others:
        row = totals.setdefault(other.name, PartStatistics(other.name))
        row.calls += other.calls
        row.work += other.work
        row.seconds += other.seconds
    return list(totals.values())
