"""The best control known, and what it takes to beat it."""

import math
from typing import NamedTuple

from ..kernels.tree import History

TOLERANCE = 1e-9
"""A proof shows that no history is better by more than this share of the cost."""


class Incumbent(NamedTuple):
    cost: float
    history: History


NO_INCUMBENT = Incumbent(math.inf, ())


class Finds(NamedTuple):
    best: Incumbent
    nearest: Incumbent
    """The history that comes nearest to being admissible. Its `cost` is by how much it misses."""


def to_beat(cost: float) -> float:
    return cost - TOLERANCE * abs(cost) if math.isfinite(cost) else cost


def is_within(cost: float, floor: float, gap: float) -> bool:
    """Whether the floor proves this cost, or comes within this share of it."""
    return floor >= to_beat(cost) or cost - floor <= gap * abs(cost) < math.inf
