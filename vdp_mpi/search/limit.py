"""When a search must stop. The clock decides nothing else about its course."""

from __future__ import annotations

import math

from .. import clock


class Limit:
    """One is shared by all the searches of a run."""

    def __init__(self, seconds: float = math.inf, work: float = math.inf, began: float | None = None) -> None:
        """The seconds count from `began`, a reading of the clock, or from now. The work is that of all ranks."""
        self.deadline = (clock.now() if began is None else began) + seconds
        self.work_left = work
        self._seconds, self._work = seconds, work

    @property
    def is_reached(self) -> bool:
        return self.work_left <= 0 or clock.now() > self.deadline

    def length(self, ranks: int) -> float:
        """About how much work each of these ranks will get. It comes from the options, and not from the clock."""
        return min(self._seconds, self._work / ranks)
