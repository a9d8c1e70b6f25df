"""The heuristics as parts of the search. They only propose controls, which the kernel then judges.

An *attempt* is one run of a strategy on one rank, and may last many turns. A *step* here is no step of time, but the
schedule's unit of progress: the end of an attempt, or a control that it offers on its way.
"""

import math
import zlib
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...errors import RunError
from ...parallel import Worker
from ...parallel.worker import Task
from ..bound import for_nodes
from ..incumbent import Finds
from ..jobs import Job
from ..knowledge import Knowledge
from ..part import Instance, Part
from ..settings import Settings
from . import strategies
from .local_search import LocalSearch

Strategy = Callable[[LocalSearch, Worker], None]


class _Report(NamedTuple):
    finds: Finds
    steps: int
    is_done: bool


class _HeuristicJob(Job):
    """The job that runs one attempt. It stays on its rank between turns."""

    def __init__(self, strategy: Strategy, seed: Sequence[int], worker: Worker) -> None:
        self.local = LocalSearch(worker.kernel, seed)
        super().__init__(np.errstate(all="ignore")(partial(strategy, self.local, worker)), lambda: worker.stop[0])


def _go_on(name: str, new: Strategy | None, seed: Sequence[int], budget: float, worker: Worker) -> _Report:
    """Give this rank's attempt of the named heuristic a turn, after replacing it if a `new` strategy is given."""
    if new:
        if name in worker.kept:
            worker.kept[name].abandon()
        worker.kept[name] = _HeuristicJob(new, seed, worker)
    attempt = worker.kept[name]
    with suppress(RunError):  # it is stopped, or a kernel that it derives cannot be built
        attempt.run(budget)
    is_done = attempt.is_done and not worker.stop[0]
    steps, attempt.local.steps = attempt.local.steps + is_done, 0
    return _Report(attempt.local.finds, steps, is_done)


class Heuristic(Part):
    """A part that runs attempts, at most one on each rank. A subclass defines `wanted` and `strategy`."""

    def __init__(self, instance: Instance, known: Knowledge) -> None:
        super().__init__(instance, known)
        self.begun = 0
        """The number of attempts that it has started."""
        self.steps = 0
        """The number of steps that it has finished since this process started or resumed the search."""
        self.running: dict[int, float] = {}
        """For each rank with an unfinished attempt, the best cost that the attempt has found."""

    @abstractmethod
    def wanted(self) -> int:
        """Return how many attempts it would like to have running at once."""

    @abstractmethod
    def strategy(self, rank: int) -> Strategy:
        """Return the function that the next attempt runs on this rank."""

    def applies(self) -> bool:
        return self.instance.discrete.levels.shape[1] > 1 and (self.wanted() > 0 or bool(self.running))

    def is_outdated(self, rank: int) -> bool:
        """Whether this rank's attempt should be dropped for a new one."""
        return False

    def turn(self, budget: float, ranks: list[int]) -> dict[int, Task[Any]]:
        tasks: dict[int, Task[Any]] = {}
        room = self.wanted() - len(self.running)
        for rank in ranks:
            if rank in self.running and not self.is_outdated(rank):
                tasks[rank] = partial(_go_on, self.name, None, (), budget)
            elif rank in self.running or (room := room - 1) >= 0:
                seed = self.instance.seed, zlib.crc32(self.name.encode()), self.begun
                tasks[rank] = partial(_go_on, self.name, self.strategy(rank), seed, budget)
                self.begun += 1
        return tasks

    def take(self, replies: dict[int, _Report]) -> int:
        for rank, report in replies.items():
            self.known.offer(report.finds.best)
            self.known.nearest = min(self.known.nearest, report.finds.nearest)
            self.running[rank] = report.finds.best.cost
            if report.is_done:
                del self.running[rank]
        steps = sum(report.steps for report in replies.values())
        self.steps += steps
        return steps

    def saved(self) -> int:
        """Return the number of finished attempts. An unfinished one begins anew when the search is resumed."""
        return self.begun - len(self.running)

    def restore(self, saved: int) -> None:
        self.begun = saved


class SimpleControls(Heuristic):
    """Tries the constant controls and the guess before all else, so that even the shortest run has a control.

    A resumed search that has a control skips this, unless it is given a guess.
    """

    name = "simple controls"

    def wanted(self) -> int:
        return int(not self.begun)

    def applies(self) -> bool:
        return not self.begun

    def patience(self, failures: int) -> float:
        return math.inf

    def turn(self, budget: float, ranks: list[int]) -> dict[int, Task[Any]]:
        return super().turn(math.inf, [0])

    def strategy(self, rank: int) -> Strategy:
        return partial(strategies.simple_controls, self.instance.guess)

    def saved(self) -> int:
        return int(bool(self.known.best.history))

    def restore(self, saved: int) -> None:
        self.begun = int(saved and self.instance.guess is None)


class _Relaxing(Heuristic):
    def patience(self, failures: int) -> float:
        """Return its credit. A linear problem gives it none, since the simplex method solves that sooner."""
        ranges = self.known.ranges
        return 0.0 if ranges and ranges.form.is_linear else super().patience(failures)

    def take(self, replies: dict[int, _Report]) -> int:
        self.known.relaxed_cost = min(self.known.relaxed_cost, *(each.finds.best.cost for each in replies.values()))
        return super().take(replies)


class FirstRelaxation(_Relaxing):
    """Solves and rounds the continuous relaxation, from any guess and from the middle of the levels."""

    name = "relaxation"

    def __init__(self, instance: Instance, known: Knowledge) -> None:
        super().__init__(instance, known)
        self._starts = [None] if instance.guess is None else [instance.guess, None]

    def wanted(self) -> int:
        return len(self._starts) - self.begun + len(self.running)

    def patience(self, failures: int) -> float:
        """Return its credit, which is far higher until it has offered a control, since users wait for that one."""
        haste = 1 if self.steps else max(self.settings.haste / max(self.known.work, 1) ** 2, 1)
        return super().patience(failures) * haste

    def strategy(self, rank: int) -> Strategy:
        return partial(strategies.first_relaxation, self.instance.coarse, self._starts[self.begun], self.settings)

    def saved(self) -> int:
        """Return whether the start from the middle is done. A resumed search may bring another guess."""
        return int(not self.wanted() or all(start is not None for start in self._starts))

    def restore(self, saved: int) -> None:
        self._starts = self._starts[:-1] if saved else self._starts


def _promise(known: Knowledge, settings: Settings) -> float:
    """Estimate, from 0 to 1, how likely a better local minimum is.

    The estimate grows with the gap, and falls with the work since the incumbent last improved.
    """
    cost, floor = known.best.cost, known.floor
    by_gap = max((cost - floor) / abs(cost), settings.least_room) if cost - floor < abs(cost) else 1.0
    age = known.work / (settings.settling + known.improved_at) if known.best.history else 0.0
    return by_gap / max(age, 1.0) ** 2


class Restarts(_Relaxing):
    """Multistart: further relaxations, each from another basin of a random sample."""

    name = "restarts"

    def wanted(self) -> int:
        return self.settings.relaxing_ranks

    def patience(self, failures: int) -> float:
        return super().patience(0) * _promise(self.known, self.settings) * self.settings.restart_impatience**failures

    def strategy(self, rank: int) -> Strategy:
        by_weights = self.begun % 3 == 2  # every third uses outer convexification, however many the levels are
        return partial(strategies.restart, self.instance.coarse, (), by_weights, self.known.best.cost, self.settings)


class FromIncumbent(_Relaxing):
    """Starts a relaxation from each much better control of another part, to follow a narrow valley to its end."""

    name = "relaxed incumbent"

    def wanted(self) -> int:
        known = self.known
        is_new = known.best.cost + self.settings.new_basin * abs(known.best.cost) < known.relaxed_cost < math.inf
        return int(is_new)

    def strategy(self, rank: int) -> Strategy:
        cost, history = self.known.best
        self.known.relaxed_cost = cost
        return partial(strategies.restart, self.instance.coarse, history, False, cost, self.settings)


class Beams(Heuristic):
    """Beam searches. The first ranks nodes by their cost so far, and more of those follow while no control is known.

    Whenever the lower bound improves by much, further beams rank nodes by that bound.
    """

    name = "beams"

    def __init__(self, instance: Instance, known: Knowledge) -> None:
        super().__init__(instance, known)
        self._followed = -math.inf
        """The value of the last bound that a beam followed."""
        self._widths: list[int] = []
        """The widths of the beams that are still to be run with that bound."""

    def _has_better_bound(self) -> bool:
        known = self.known
        value = max((bound.value for bound in known.bounds.values()), default=-math.inf)
        gap = known.best.cost - self._followed if known.best.history else abs(value)
        return known.tunings > 0 and value - self._followed > min(self.settings.much_better * gap, known.scale)

    def _widths_due(self) -> list[int]:
        """Return the widths of the beams to run. A much better bound gets a full set, in place of the last one's."""
        if self._has_better_bound():
            return list(self.settings.beam_widths[: max(self.instance.ranks // 2, 1)])
        return self._widths

    def wanted(self) -> int:
        return len(self._widths_due()) or int(not self.begun or not self.known.best.history)

    def patience(self, failures: int) -> float:
        return self.settings.beam_after_bound if self._widths_due() or not self.steps else super().patience(failures)

    def turn(self, budget: float, ranks: list[int]) -> dict[int, Task[Any]]:
        if self._has_better_bound():
            self._widths = self._widths_due()
            self._followed = max(bound.value for bound in self.known.bounds.values())
        return super().turn(budget, ranks)

    def is_outdated(self, rank: int) -> bool:
        return bool(self._widths and self.steps)

    def strategy(self, rank: int) -> Strategy:
        if not self._widths:
            return partial(strategies.greedy_beam, 128 << self.begun % 5)
        bounds = for_nodes(self.known.bounds.values(), self.known.best.cost, self.settings.worth_its_nodes)
        return partial(strategies.guided_beam, self.instance.courier.parcel(rank, bounds), self._widths.pop(0))


class Coolings(Heuristic):
    """Simulated annealing, by turns afresh and from the incumbent. Each cooling is slower than the last."""

    name = "annealing"

    _idle = 0.0
    """The number of coolings per rank since one last improved on the incumbent."""

    def wanted(self) -> int:
        return self.instance.ranks

    def patience(self, failures: int) -> float:
        """Return its credit. Any gain looks small beside a wide gap, so only a cooling that gains nothing fails."""
        impatience = self.settings.impatience ** max(self._idle, 0)
        return super().patience(0) * _promise(self.known, self.settings) * impatience

    def take(self, replies: dict[int, _Report]) -> int:
        before, steps = self.known.best.cost, super().take(replies)
        is_better = before - self.known.best.cost > self.settings.least_gain * abs(self.known.best.cost)
        self._idle = -1.0 if is_better else self._idle
        self._idle += steps / self.instance.ranks
        return steps

    def strategy(self, rank: int) -> Strategy:
        settings, known = self.settings, self.known
        work = settings.first_cooling * settings.cooling_growth ** min(self.begun // self.instance.ranks, 40)
        start = (known.best.history or known.nearest.history) if self.begun % 2 else ()
        return partial(strategies.anneal, start, known.best.cost, min(work, settings.longest_cooling))
