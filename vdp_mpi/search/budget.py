"""How a search shares out its time: a quick first round, and then rounds that double."""

import time
from dataclasses import dataclass

USUAL_RUN = 10.0  # seconds; with less time than this, the first round shrinks in proportion
USUAL_RELAXATION = 3.0
LONGEST_RELAXATION = 60.0
LONGEST_ROUND = 120.0  # so that a better incumbent or bound is soon put to use

# Shares of the usual run. Easy problems are proven within the first three, before SciPy is loaded.
FIRST_BEAM = 0.04
FIRST_BOUND = 0.05
FIRST_TREE = 0.01
GUIDED_BEAM = 0.15
FIRST_ROUND = 0.4

TREE_AFTER_BOUND = 0.3  # of the time that a better bound took: it may have put a proof within reach


@dataclass
class Budget:
    deadline: float

    def __post_init__(self) -> None:
        self._run = min(self.left, USUAL_RUN)
        self.round = self.of_run(FIRST_ROUND)

    @property
    def left(self) -> float:
        return self.deadline - time.monotonic()

    def of_run(self, share: float) -> float:
        return share * self._run

    @property
    def for_relaxation(self) -> float:
        return min(USUAL_RELAXATION, self.left)

    @property
    def for_first_relaxation(self) -> float:
        """It seldom takes all of this, and nothing else gives a good control as soon."""
        return max(self.for_relaxation, min(LONGEST_RELAXATION, self.left / 4))

    @property
    def for_bound(self) -> float:
        """The last multipliers must leave time for their minima."""
        return min(self.round, self.left * 0.85 - self.of_run(FIRST_BOUND))

    def for_minima(self, tuning: float) -> float:
        return min(max(tuning / 4, self.of_run(FIRST_BEAM) / 4), self.left / 2)

    def for_tree(self, bound_is_rising: bool) -> float:
        """Never much over half of what is left, so that the heuristics get a last turn."""
        return min(self.round / (4 if bound_is_rising else 1), self.left / 2 + self.of_run(FIRST_BOUND))

    def for_heuristics(self, promising: bool) -> float:
        return self.round / (2 if promising else 8)

    @property
    def allows_restarts(self) -> bool:
        """Whether a turn is long enough for a relaxation from a random start to get anywhere."""
        return self.round > FIRST_ROUND * USUAL_RUN

    def double(self) -> None:
        self.round = min(2 * self.round, LONGEST_ROUND)
