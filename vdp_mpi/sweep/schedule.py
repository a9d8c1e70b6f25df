"""Which stages are stored, how many workers each gets, and how its histories are cut into slices. No MPI here."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from ..discrete import Discrete
from ..kernels import BACKENDS
from ..parallel import TASK_SECONDS

SLICE_HISTORIES = 2**20  # 9 MB of V and policy, written or read
SLICE_SECONDS = 1.0
SLICES_PER_WORKER = 100
WORKER_SECONDS = 1e-3  # what one more worker costs a stage: the master's time for its slices, and their way down
DELAYS = 4  # a slice lasts at least this many times as long as its messages
FULL_VECTORS = 32  # the histories that the C kernel advances together
DESCENT_SECONDS = 1e-4  # for each stage on a slice's way down from the root, however few histories it has
STORING_SHARE, STORING_SECONDS = 0.1, 0.1  # storing held stages may add this share and these seconds to a sweep


def policy_type(level_count: int) -> np.dtype:
    return np.min_scalar_type(level_count - 1)


def slice_seconds(workers: int, stage_seconds: float) -> tuple[float, float]:
    """Return the usual and the least duration of a slice. Both grow with the workers, so that the master keeps up."""
    usual = max(SLICE_SECONDS, stage_seconds / SLICES_PER_WORKER, 8 * workers * TASK_SECONDS)
    return usual, usual if workers == 1 else max(usual / 50, 2 * workers * TASK_SECONDS)


def slice_size(
    left: int, workers: int, waiting: int, seconds_each: float, stage_seconds: float, most: int, delay: float = 0.0
) -> int:
    """Return how many of the `left` histories to give the next free worker. This is guided self-scheduling.

    Slices shrink towards the end of a stage, so that the workers finish together; but not below a few times the
    `delay` of their messages, which is long where ranks share cores. `waiting` workers have had no slice yet, and
    each of them must get one.
    """
    usual, least = (seconds / seconds_each for seconds in slice_seconds(workers, stage_seconds))
    size = min(usual, max(left / (2 * workers), least, DELAYS * delay / seconds_each))
    size = FULL_VECTORS * max(round(min(size, most) / FULL_VECTORS), 1)
    return min(size, most, -(-left // max(waiting, 1)))


def ratio(a: int | float, b: int | float) -> float:
    """Return a/b, for counts that may be beyond the range of a double."""
    try:
        return a / b
    except OverflowError:
        return math.inf


@dataclass(frozen=True)
class SweepSchedule:
    discrete: Discrete
    histories: list[int]
    """The number of histories at each stage, from 0 to N."""
    store_limit: int | None
    ranks: int
    grain: int | None
    backend: str

    @cached_property
    def entry_bytes(self) -> int:
        return 8 + policy_type(self.discrete.rules.level_count).itemsize

    @cached_property
    def reached(self) -> list[int]:
        """For each stage, the number of histories at it and at all earlier stages."""
        return list(accumulate(self.histories))

    @cached_property
    def deepest(self) -> int:
        """K, the last stage that fits the store together with all earlier ones."""
        fitting = (self.store_limit is None or count * self.entry_bytes <= self.store_limit for count in self.reached)
        return max(sum(fitting) - 1, 0)

    def is_held(self, stage: int) -> bool:
        """Whether the step to this stage leaves no choice, as between the times of changes_at."""
        return stage > 0 and self.histories[stage] == self.histories[stage - 1]

    def worthwhile_limit(self) -> int | None:
        """Return the store limit with which to begin a run.

        Each stored stage is reached from the root anew. That is cheap while the tree widens, since the stages above it
        are small. Over held stages the cost grows as K², so we store only as deep as adds little to the least time.
        """
        if self.store_limit is None:
            return None
        storing, seconds = 0.0, []
        for stage, reached in enumerate(self.reached[: self.deepest + 1]):
            if self.is_held(stage):
                storing += stage * DESCENT_SECONDS + reached * self._seconds_per_walked_node / self.ranks
            busy_ranks = min(self.histories[stage] / (FULL_VECTORS * self.discrete.rules.level_count), self.ranks)
            seconds.append(storing + ratio(self.reached[-1] - reached, busy_ranks or 1) * self.seconds_per_node)
        allowed = min(seconds) * (1 + STORING_SHARE) + STORING_SECONDS
        worthwhile = max(stage for stage, each in enumerate(seconds) if each <= allowed)
        return self.store_limit if worthwhile == self.deepest else self.reached[worthwhile] * self.entry_bytes

    @property
    def store_bytes(self) -> int:
        return self.reached[self.deepest] * self.entry_bytes

    def walked(self, stage: int) -> int:
        """Return the number of nodes that a stage's slices pass on the way down from the root."""
        return self.reached[min(stage + 1, self.deepest)]

    @property
    def below(self) -> int:
        """The number of nodes under stage K, which are solved without being stored."""
        return self.reached[-1] - self.reached[self.deepest]

    @cached_property
    def seconds_per_node(self) -> float:
        return BACKENDS[self.backend].seconds_per_node(self.discrete)

    @property
    def _seconds_per_walked_node(self) -> float:
        return 2e-8 + 10 * self.seconds_per_node

    def guess(self, stage: int) -> float:
        """Estimate the seconds for each history of a stage, to size the first slices before any has been timed."""
        count = max(self.histories[stage], 1)
        deep = ratio(self.below, count) * self.seconds_per_node if stage == self.deepest else 0
        return deep + max(ratio(self.walked(stage), count), 1) * self._seconds_per_walked_node

    def workers(self, stage: int) -> int:
        """Return the stage's workers: one for each `grain`, or else the w with the least work/w + w·WORKER_SECONDS."""
        count = self.histories[stage]
        worth = math.sqrt(ratio(count, 1) * self.guess(stage) / WORKER_SECONDS)
        return max(int(min(self.ranks, count, count // self.grain if self.grain else worth)), 1)

    def most_in_slice(self, stage: int) -> int:
        if stage == self.deepest:
            return SLICE_HISTORIES
        return max(SLICE_HISTORIES * self.histories[stage] // self.histories[stage + 1], 1)
