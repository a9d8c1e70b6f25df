"""A quick proof that no history is admissible: a breadth-first walk of the first stages, in which all of them die.

A measurement that lies beyond a constraint leaves a plan in that case, and its time then goes to the nearest miss.
"""

import math

from ..kernels import NodeBlock
from .part import BoundingPart

MOST_NODES = 2048  # in a stage


class DeadEnd(BoundingPart):
    name = "dead end"
    _is_done = False

    def is_due(self) -> bool:
        return self.settings.warm_start > 0 and not (self._is_done or self.known.best.history)

    def patience(self, failures: int) -> float:
        return math.inf

    def step(self) -> None:
        kernel, self._is_done = self.instance.kernel, True
        block = NodeBlock.at(kernel)
        while len(live := block.live()):
            if block.stage == kernel.discrete.steps or len(live) * kernel.rules.degree.max() > MOST_NODES:
                return
            block = block.children(kernel, live)
        self.known.met_non_finite |= kernel.met_non_finite
        self.known.floor = math.inf
