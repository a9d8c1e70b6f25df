"""For a search that is one of a sequence, each with a guess from the one before, as the plans of a closed loop are.

Such a search may be too short for a relaxation to end. A descent and annealing have something to show wherever they
stop, and the next search goes on from there, so the work of the whole sequence adds up.
"""

import math
from functools import partial

from ...arrays import Floats
from ...parallel import Worker
from .annealing import Annealing
from .local_search import LocalSearch
from .parts import Heuristic, Strategy
from .strategies import REHEATED, on_levels


def _from_guess(guess: Floats, work: float, local: LocalSearch, worker: Worker) -> None:
    """Descend from the guess, and anneal it. That also mends a guess which breaks a constraint by now."""
    start = local.offer(on_levels(local.kernel.discrete, guess))
    if start.cost < math.inf:
        start = local.descend(start)
    Annealing(local, start.history).cool(work, REHEATED)
    if local.best.cost < start.cost:
        local.descend(local.best)


class WarmStart(Heuristic):
    """Makes one attempt from the guess, ahead of the first relaxation."""

    name = "warm start"

    def wanted(self) -> int:
        return int(self.instance.guess is not None and self.settings.warm_start > 0 and not self.steps)

    def patience(self, failures: int) -> float:
        return self.settings.haste**2

    def strategy(self, rank: int) -> Strategy:
        assert self.instance.guess is not None
        return partial(_from_guess, self.instance.guess, self.settings.warm_start)
