"""The master's side of a search: rounds, in each of which the parts with the best claims share the ranks.

A round ends when all its tasks have, and their replies are taken in a fixed order. So the course of a search depends
on counted work alone, and not on which rank is quickest.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import clock
from ..arrays import Floats
from ..errors import Stopped
from ..parallel import TASK_SECONDS, Team, Worker
from ..parallel.worker import Task
from ..progress import Reporter
from .knowledge import Knowledge
from .limit import Limit
from .part import BoundingPart, Instance, Part
from .parts import PARTS
from .schedule import Schedule
from .statistics import Bracket, PartStatistics, closed, gain, with_gains
from .timers import Timers
from .trace import Mark, Trace

GRACE = 1.0  # seconds past the time limit that the first round may take, so that a simple control is not missed
SAVE_EVERY = 2.0  # seconds
SAVING_SHARE = 0.01  # of the time, at most: many ranks have many open spans
REFUTED = (
    "A control cost less than a lower bound, so the search dropped its bounds and went on without them. "
    "Unless round-off decides this problem, that is a fault in vdp-mpi: please report it with the problem file."
)

Turn = tuple[Part, dict[int, Task[Any]]]


class _Reply(NamedTuple):
    value: Any
    """None if the task was stopped."""
    work: float
    seconds: float


def _metered(task: Task[Any], worker: Worker) -> _Reply:
    began = clock.now()
    clock.reset()
    try:
        value = worker.run(task)
    except Stopped:
        value = None
    return _Reply(value, clock.spent(), clock.now() - began)


def _forget(worker: Worker) -> None:
    while worker.kept:
        if abandon := getattr(worker.kept.popitem()[1], "abandon", None):
            abandon()


class Search:
    """One search of one problem. The team's workers must already have their kernels."""

    def __init__(
        self,
        team: Team,
        instance: Instance,
        reporter: Reporter,
        saved: dict[str, Any] | None = None,
        save: Callable[[dict[str, Any]], None] = lambda content: None,
        parts: Sequence[type[Part]] = PARTS,
    ) -> None:
        """It goes on from what `save` was last given, if that is handed in as `saved`."""
        saved = saved or {}
        self.team, self.reporter = team, reporter
        self._ranks = team.with_cores()
        """A round waits for all its tasks, so ranks that had to share cores would only slow the part that leads."""
        self.instance = instance = replace(instance, ranks=len(self._ranks))
        self.known = Knowledge.restored(saved)
        self.schedule = Schedule(instance.settings, saved.get("schedule"))
        self.parts = [part(instance, self.known) for part in parts]
        for part in self.parts:
            if (own := saved.get("parts", {}).get(part.name)) is not None:
                part.restore(own)
        self.marks = [Mark(*mark) for mark in saved.get("marks", [])]
        self._rows = {part.name: PartStatistics(part.name) for part in self.parts}
        self._rows |= {row["name"]: PartStatistics(**row) for row in saved.get("statistics", [])}
        self.timers = Timers(saved.get("rounds", []))
        self._last_work: dict[str, float] = {}
        self._ranged_for = self.known.best.cost
        self._save, self._next_save = save, clock.now() + SAVE_EVERY

    def run(self, limit: Limit, length: float = math.inf) -> None:
        """Search until the gap is closed, the limit or a signal comes, or each rank has had `length` units of work."""
        known, end = self.known, self.schedule.elapsed + length
        if not self.instance.discrete.rules.degree[0]:
            known.floor = math.inf
        self._trace = Trace(self.marks)
        try:
            while not known.is_within(self.instance.gap) and not self.team.worker.signalled:
                if known.work and (limit.is_reached or self.schedule.elapsed >= end):
                    break
                before = known.work
                self._round(limit.deadline + (0 if known.work else GRACE))
                limit.work_left -= known.work - before
                if clock.now() > self._next_save:
                    self.save()
        finally:
            self.team.halt()
            for part in self.parts:
                part.close()
        self.team.ask(range(self.team.size), _forget)
        self._trace.note(known.best.cost, known.floor)
        if known.refuted:
            self.reporter.warn(REFUTED)
        self.save()

    def _round(self, deadline: float) -> None:
        turns, before = self._turns(), Bracket.of(self.known)
        self.timers.tasks_chosen(turns[0][0].name)
        replies = self._carry_out(turns, deadline)
        self.timers.replies_received([reply.seconds for reply in replies.values()])
        for part, tasks in sorted(turns, key=lambda turn: not isinstance(turn[0], BoundingPart)):
            before = self._book(part, {rank: replies[rank] for rank in tasks}, before)
        self.schedule.pass_time(max(reply.work for reply in replies.values()) + self.instance.settings.round_work)
        self.known.work += self.instance.settings.round_work
        if self._ranged_for - before.cost > self.instance.settings.much_better * before.open:
            self._ranged_for, self.known.ranges_are_stale = before.cost, True
            self.known.idle_tunings //= 2
            self.schedule.forgive()
        self.timers.replies_booked()

    def _turns(self) -> list[Turn]:
        """Let the parts take the free ranks in order of claim. One that needs rank 0 leads, if it has a claim."""
        settings, ranked = self.instance.settings, self.schedule.ranked(part for part in self.parts if part.applies())
        if self.schedule.rate(ranked[0]) == math.inf:
            del ranked[1:]
        elif bounding := [part for part in ranked[: len(self._ranks)] if isinstance(part, BoundingPart)]:
            ranked.sort(key=lambda part: part is not bounding[0])
        turns: list[Turn] = []
        free = [*self._ranks[1:], 0]
        budget = max(self.schedule.budget, settings.over_messages * len(free) * TASK_SECONDS)
        for part in ranked:
            if free and (tasks := part.turn(budget, free)):
                if not turns:
                    budget = settings.beside * max(self._last_work.get(part.name, budget), settings.shortest_turn / 3)
                turns.append((part, tasks))
                free = [rank for rank in free if rank not in tasks]
        return turns

    def _carry_out(self, turns: list[Turn], deadline: float) -> dict[int, _Reply]:
        """Run the tasks. Rank 0 starts last, since its task may change what the others are being sent."""
        team, replies = self.team, dict[int, _Reply]()
        tasks = {rank: task for _, own in turns for rank, task in own.items()}
        for rank in sorted(tasks, reverse=True):
            team.submit([rank], partial(_metered, tasks[rank]), replies.__setitem__)
        while team.busy and not team.worker.signalled and (left := deadline - clock.now()) > 0:
            if team.wait(min(0.1, left)) is None or not team.busy:
                self.reporter.progress(self.known.standing, None)
        for error in team.halt().values() if team.busy else ():
            raise error
        return replies

    def _book(self, part: Part, replies: dict[int, _Reply], before: Bracket) -> Bracket:
        values = {rank: reply.value for rank, reply in replies.items()}
        steps = 0 if any(value is None for value in values.values()) else part.take(values)
        work, seconds = sum(each.work for each in replies.values()), sum(each.seconds for each in replies.values())
        after, row = Bracket.of(self.known), self._rows[part.name]
        self.known.work += work
        self._last_work[part.name] = max(reply.work for reply in replies.values())
        self.schedule.book(part.name, work + self.instance.settings.round_work, gain(before, after), steps)
        row.calls += 1
        row.work += work
        row.seconds += seconds
        row.closed += closed(before, after)
        row.controls += after.cost < before.cost
        self._trace.note(self.known.best.cost, self.known.floor)
        self.reporter.detail(f"{part.name:22} work {work:6.3f} in {seconds:6.3f} s.  {self.known.standing}")
        return after

    def statistics(self) -> list[PartStatistics]:
        for part in self.parts:
            self._rows[part.name].note = None if self.known.proven else part.obstacle()
        return with_gains(self._rows.values(), Bracket.of(self.known).open)

    def band(self) -> Floats | None:
        """Return limits of shape (2, states, stages), outside which no history costs less than the incumbent."""
        discrete, ranges = self.instance.discrete, self.known.ranges
        if not self.known.best.history:
            return None
        if ranges is None:
            return np.multiply.outer([-np.inf, np.inf], np.ones((len(discrete.x0), discrete.steps + 1)))
        return np.array([ranges.low, ranges.high])[:, : len(discrete.x0), :: ranges.form.discrete.grid.per_stage]

    def save(self) -> None:
        began = clock.now()
        content = self.known.saved() | {"schedule": self.schedule.saved(), "marks": self.marks}
        content["statistics"] = [asdict(row) for row in self._rows.values()]
        content["rounds"] = self.timers.saved()
        self._save(content | {"parts": {part.name: part.saved() for part in self.parts}})
        self.timers.search_saved()
        self._next_save = began + max(SAVE_EVERY, (clock.now() - began) / SAVING_SHARE)
