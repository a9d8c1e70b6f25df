"""`scale` for a search: the time to close the gap to a given share of the cost, on several numbers of ranks.

A search skips most histories, and other ones on other ranks, so only this time can be compared. A run that its limit
stops first has no such time. It counts as slower than every run that has one.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..errors import ProblemError
from ..problem import Problem
from ..progress import plural
from ..search import RoundsRow, is_within
from .scale import Study, cores


@dataclass(frozen=True)
class SearchPoint:
    ranks: int
    seconds: float
    """The median of `repeats`."""
    repeats: list[float]
    """The time to the gap in each run; inf where the limit came first."""
    gap: float
    """What the median run left, as a share of the cost; inf without a control or a bound."""
    speedup: float | None
    """The speed-up against the first point that has reached the gap."""
    efficiency: float | None
    oversubscribed: bool
    rounds: list[RoundsRow]

    @property
    def is_reached(self) -> bool:
        return self.seconds < math.inf


class _Run(NamedTuple):
    seconds: float
    gap: float
    rounds: list[RoundsRow]


def _run_of(result: dict[str, Any], wanted: float) -> _Run:
    cost, floor, rounds = result["cost"], result["lower_bound"], [RoundsRow(**row) for row in result["rounds"]]
    if result["status"] in ("optimal", "infeasible"):
        return _Run(result["seconds"]["solve"], 0.0, rounds)
    if cost is None or floor is None:
        return _Run(math.inf, math.inf, rounds)
    seconds = result["seconds"]["solve"] if is_within(cost, floor, wanted) else math.inf
    return _Run(seconds, (cost - floor) / abs(cost) if cost else math.inf, rounds)


def time_to_gap(study: Study, problem: Problem, ranks: list[int], repeats: int, has_gap: bool) -> list[SearchPoint]:
    """Run the study.

    Unless the user has named a gap, a proof is timed, and a run that ends without one ends the study.
    """
    options = study.options
    if not (options.time_limit or options.work_limit):
        study.reporter.warn("These searches have no limit, and may never reach their gap. Give each a --time-limit.")
    runs: list[list[_Run]] = [[] for _ in ranks]
    for k, result in study.results([problem] * len(ranks), ranks, repeats):
        runs[k].append(run := _run_of(result, options.gap))
        if run.seconds == math.inf and not has_gap:
            left = f"a gap of {run.gap:.2g}" if run.gap < math.inf else "no gap to show"
            raise ProblemError(
                f"--gap: none was given, and the search on {plural(ranks[k], 'rank')} met its limit with {left}.\n"
                "The study times how soon a search reaches a gap. Give one, such as --gap 0.05, or a longer limit."
            )
    return _compared([_point(count, own) for count, own in zip(ranks, runs)])


def _point(ranks: int, runs: list[_Run]) -> SearchPoint:
    median = sorted(runs, key=lambda run: (run.seconds, run.gap))[(len(runs) - 1) // 2]
    repeats = [run.seconds for run in runs]
    return SearchPoint(ranks, median.seconds, repeats, median.gap, None, None, ranks > cores(), median.rounds)


def _compared(points: list[SearchPoint]) -> list[SearchPoint]:
    """Give a speed-up and an efficiency to each point that has reached the gap."""
    reached = [point for point in points if point.is_reached]

    def against_first(point: SearchPoint) -> SearchPoint:
        speedup = reached[0].seconds / point.seconds
        return replace(point, speedup=speedup, efficiency=speedup * reached[0].ranks / point.ranks)

    return [against_first(point) if point.is_reached else point for point in points]
