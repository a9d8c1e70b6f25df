"""When to give up on pruning, and sweep the rest of the tree in one pass.

Nobody knows beforehand whether pruning will pay. So the search gets as long as a sweep would take, and then sweeps.
That way it takes at most about twice as long as the better of the two.
"""

import time
from itertools import islice, takewhile

from ...discrete import histories_by_stage
from ...kernels import Kernel

LEAST_SECONDS = 1.0  # that a search is given
LEAVES = 500  # under a node whose subtree is swept: enough to hide the walk, and few enough to stop soon


class Sweeping:
    def __init__(self, kernel: Kernel, ranks: int) -> None:
        discrete = kernel.discrete
        counts = islice(histories_by_stage(discrete.rules), discrete.steps + 1)
        histories = list(takewhile(lambda count: count < 2**62, counts))
        seconds = sum(histories) * kernel.seconds_per_node(discrete) / ranks
        self._due = time.monotonic() + max(seconds, LEAST_SECONDS) if len(histories) > discrete.steps else float("inf")
        self.stage = max((i for i, count in enumerate(histories) if count * LEAVES <= histories[-1]), default=0)
        """From which whole subtrees are swept."""

    @property
    def is_due(self) -> bool:
        return time.monotonic() > self._due
