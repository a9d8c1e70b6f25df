"""When no history is admissible: the one that comes nearest, what it misses, and what would help."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Ints
from ..discrete import Discrete, Simulator, margins, worst_miss
from ..discrete.margins import Miss
from ..problem import Problem

TRIED = 8


@dataclass(frozen=True)
class Nearest:
    history: Ints
    miss: Miss
    is_end_equality: bool
    """Whether it misses an equality at T or at an event, which levels meet only by luck."""


@np.errstate(all="ignore")
def nearest_miss(discrete: Discrete, histories: list[Ints]) -> Nearest | None:
    """Return the least miss among the first of these histories and a few spread over the rest."""
    simulate, stride = Simulator(discrete), max(len(histories) // TRIED, 1)
    misses = [(worst_miss(simulate(discrete.held(history))), history) for history in histories[::stride]]
    misses = [(miss, history) for miss, history in misses if 0 < miss.amount < np.inf]
    if not misses:
        return None
    miss, history = min(misses, key=lambda pair: pair[0].amount)
    at_end = [each for kind in discrete.kinds for each in kind.conditions if each.switch or kind is discrete.kinds[-1]]
    at_end = [condition for condition in at_end if condition.label == miss.label]
    return Nearest(history, miss, any(equal for condition in at_end for _, equal in margins(condition.holds)))


def miss_report(problem: Problem, nearest: Nearest, with_cure: bool, polishing: bool) -> str:
    report = f"The nearest control found misses {nearest.miss.where} by {nearest.miss.amount:.2g}."
    if not (with_cure and nearest.is_end_equality):
        return report
    band = f"a band, such as abs(a - b) <= {2 * nearest.miss.amount:.1g} in place of a == b"
    if problem.polishable and not polishing:
        return f"{report} Levels meet an equality only by luck: add --polish, or ask for {band}."
    return f"{report} Levels meet an equality only by luck: ask for {band}."
