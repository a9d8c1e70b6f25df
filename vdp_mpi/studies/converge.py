"""Theorems 3.2 and 4.1 as an experiment: solve on several grids, and fit cost(N) = limit + C·N^(-order)."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..analysis.replay import Replay
from ..errors import Stopped
from ..parallel import Team
from ..problem import Problem
from ..progress import Reporter
from ..run import pipeline
from ..run.options import Options


@dataclass(frozen=True)
class GridRun:
    steps: int
    status: str
    cost: float | None
    replayed: float | None
    replay_error: float | None
    seconds: float


@dataclass(frozen=True)
class Convergence:
    order: float | None
    extrapolated: float | None
    runs: list[GridRun]
    note: str | None


def fit(steps: list[int], costs: list[float]) -> tuple[float, float] | None:
    """Return the order and the limit through three grids, or None if the changes do not shrink as a power would."""
    from scipy.optimize import brentq

    first, second = np.diff(costs)
    size = np.array(steps, float) / steps[-1]

    def mismatch(order: float) -> float:
        coarse, fine = np.diff(size**-order)
        return float(coarse / fine - first / second)

    if first * second <= 0 or mismatch(0.2) > 0 or mismatch(5) < 0:
        return None
    order = float(brentq(mismatch, 0.2, 5))
    return order, float(costs[-1] + second / (size[1] ** -order - 1))


def converge(solve: Callable[[int], GridRun], steps: list[int]) -> Convergence:
    runs = [solve(count) for count in steps]
    costs = [run.cost for run in runs if run.cost is not None]
    if len(costs) < len(runs):
        return Convergence(None, None, runs, "No order: some grids have no admissible control.")
    if len(runs) < 3:
        return Convergence(None, None, runs, "No order: that takes three grids.")
    if np.ptp(costs[-3:]) <= 1e-11 * np.abs(costs).max():
        return Convergence(None, costs[-1], runs, "No order: the cost is the same on these grids.")
    found = fit(steps[-3:], costs[-3:])
    earlier = fit(steps[-4:-1], costs[-4:-1]) if len(runs) > 3 else found
    if not found or not earlier or abs(found[0] - earlier[0]) > 0.5 * found[0]:
        note = "No order: the costs do not settle like a power of the step. Try finer grids or more levels."
        return Convergence(None, None, runs, note)
    doubts = []
    if any(run.status != "optimal" for run in runs):
        doubts.append("Some costs are not proven, and the order rests on them.")
    if len(runs) == 3:
        doubts.append("Three grids leave nothing to check the fit against; add a fourth.")
    return Convergence(*found, runs, " ".join(doubts) or None)


class _OneGrid(Reporter):
    """Keeps each run's own list of warnings, and passes on those that the study's table does not show."""

    def __init__(self, study: Reporter) -> None:
        super().__init__()
        self._study = study

    def warn(self, *texts: str, of_grid: bool = False) -> None:
        self.warnings += [text for text in dict.fromkeys(texts) if text not in self.warnings]
        if not of_grid:
            self._study.warn(*texts)

    def detail(self, text: str) -> None:
        self._study.detail(text)

    def progress(self, text: str, share: float | None) -> None:
        self._study.progress(text, share)


class GridSequence:
    """Solves one grid after another, each in a folder of its own, and offers each answer to the next."""

    def __init__(self, team: Team, options: Options, reporter: Reporter) -> None:
        self.team = team
        self.options = options
        self.reporter = reporter

    def solve(self, problem: Problem) -> GridRun:
        own = replace(self.options, out=(self.options.out or Path()) / f"steps-{problem.steps}")
        result = pipeline.solve(self.team, problem, own, _OneGrid(self.reporter), time.monotonic()).result
        if result.interrupted:
            raise Stopped(f"{result.reason} Run the same command again to go on.")
        answer = result.polished or result
        if answer.controls:
            self.options = replace(self.options, guess=result)
        status = "polished" if result.polished else result.status
        replay = answer.replay or Replay(None, None, None)
        return GridRun(problem.steps, status, answer.cost, replay.cost, replay.error, result.seconds.solve)
