"""When a search must stop. The clock decides nothing else about its course."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from .. import clock


class Limit:
    """A deadline and a budget of work, which all the searches of a run share."""

    def __init__(self, seconds: float = math.inf, work: float = math.inf, began: float | None = None) -> None:
        """The seconds count from `began`, a reading of the clock, or from now. The work is that of all ranks."""
        self.deadline = (clock.now() if began is None else began) + seconds
        self.work_left = work
        self._seconds, self._work = seconds, work

    @property
    def is_reached(self) -> bool:
        return self.work_left <= 0 or clock.now() > self.deadline

    def length(self, ranks: int) -> float:
        """Estimate the work that each of these ranks will get. It comes from the options, and not from the clock."""
        return min(self._seconds, self._work / ranks)

    @property
    def share_left(self) -> float:
        """The share that is left of the seconds or of the work, whichever is less."""
        pairs = (self.deadline - clock.now(), self._seconds), (self.work_left, self._work)
        return min([1.0, *(left / whole for left, whole in pairs if whole < math.inf)])

    @contextmanager
    def share(self, share: float) -> Iterator[Limit]:
        """Yield a limit with this share of what is left. The work that is done under it counts here too."""
        own = Limit(share * (self.deadline - clock.now()), share * self.work_left)
        yield own
        if self.work_left < math.inf:
            self.work_left -= own._work - own.work_left
