"""The best cost and the bound against time, including the time before a search was resumed."""

import math
from typing import NamedTuple

from .. import clock

MOST_MARKS = 400
NOTICEABLE = 0.03  # of the gap


class Mark(NamedTuple):
    seconds: float
    cost: float
    lower_bound: float


class Trace:
    def __init__(self, marks: list[Mark]) -> None:
        """Prepare to add to this list of marks. The clock goes on from the last of them."""
        self._marks = marks
        self._origin = clock.now() - (marks[-1].seconds if marks else 0)

    def note(self, cost: float, floor: float) -> None:
        """Record the cost and the bound, so that the last mark is always the present."""
        marks, mark = self._marks, Mark(clock.now() - self._origin, cost, min(floor, cost))
        if len(marks) > 1 and marks[-1][1:] == marks[-2][1:]:
            marks.pop()
        marks.append(mark)
        if len(marks) > MOST_MARKS:
            del marks[1:-1:2]


def is_closing(marks: list[Mark]) -> bool:
    """Whether the second half of the time has narrowed the gap, or has found the first bound or control."""
    if not marks:
        return True
    now = marks[-1]
    then = next((mark for mark in reversed(marks) if mark.seconds <= now.seconds / 2), Mark(0, math.inf, -math.inf))
    before, gap = then.cost - then.lower_bound, now.cost - now.lower_bound
    return gap < (1 - NOTICEABLE) * before if gap < math.inf else now[1:] != then[1:]
