"""What a past leaves to the problem that follows it. By (2.9) it adds to x0, fills the delays and sets the rules' mode.

The delays need nothing new, since they read `before`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..arrays import Floats


class Memory(Protocol):
    """One integral over the time before the start, as a function of its upper end t."""

    @property
    def state(self) -> int:
        """The number of the state that it adds to."""

    @property
    def cells(self) -> int:
        """The number of pieces that each of its values sums."""

    def at(self, step: int, ahead: Floats) -> Floats:
        """Return its value at each time that lies `ahead` steps after the start of this step."""


@dataclass(frozen=True, eq=False)
class Present:
    """A problem that goes on from some steps that have passed has

        x0(t) = states + [initial(t) + the memories at t] - [the same at the start]

    Whatever the past adds for good, as a derivative, a jump or a measurement does, is in `states` alone.
    """

    step: int
    """How many steps have passed."""
    states: Floats
    """The value of each state, the hidden ones too."""
    round_off: Floats
    """The round-off of each state."""
    memories: tuple[Memory, ...]
    keeps_peaks: bool
    """Whether `states` has the peaks so far. If not, they begin anew."""
    is_given: bool
    """Whether a condition holds at the start whenever no control could change it."""


class Before(NamedTuple):
    """The mode in which the rules of one control begin."""

    value: float
    """The last value, which max_rate counts from. It is NaN if there is none."""
    setting: float
    """The value from which any other is a switch. It is the nearest level if `value` was metered."""
    least: int = 0
    """The number of further steps for which min_dwell makes the setting last."""
    most: float = math.inf
    """The number of further steps for which max_dwell lets it last, if any time that has passed counts."""
