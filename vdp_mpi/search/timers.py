"""The three timers of section 5, for a search. Its rounds take the place of a sweep's stages:

    the time of a round = φ_eval + φ_comm + φ_sel.

φ_eval is the time in tasks, as a mean over the round's workers. φ_comm is the rest of the time from handing out the
first task to receiving the last reply, and the time to save the search. φ_sel is the master's time to choose the tasks
and to book their replies. Rounds are added up by the part that led them, so the record does not grow with the search.
Nothing in the search reads it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from .. import clock


@dataclass(frozen=True)
class RoundsRow:
    """A row of `rounds` in result.json: the rounds that one part has led. Its times are in seconds."""

    part: str
    rounds: int = 0
    workers: float = 0.0
    """The mean over these rounds, weighted by φ_eval. Times `compute`, it gives the seconds of all their tasks."""
    most_workers: int = 0
    compute: float = 0.0
    comm: float = 0.0
    select: float = 0.0
    waiting: float = 0.0
    """The part of φ_comm that the workers spent waiting for the longest task of their round."""

    def __add__(self, other: RoundsRow) -> RoundsRow:
        compute, most_workers = self.compute + other.compute, max(self.most_workers, other.most_workers)
        in_tasks = self.workers * self.compute + other.workers * other.compute
        return RoundsRow(
            self.part,
            self.rounds + other.rounds,
            in_tasks / compute if compute else most_workers,
            most_workers,
            compute,
            self.comm + other.comm,
            self.select + other.select,
            self.waiting + other.waiting,
        )


def by_part(rows: Iterable[RoundsRow]) -> list[RoundsRow]:
    """Add up the rows of each part."""
    totals: dict[str, RoundsRow] = {}
    for row in rows:
        totals[row.part] = totals[row.part] + row if row.part in totals else row
    return list(totals.values())


class Timers:
    """A stopwatch with laps. The driver calls one method at the end of each phase of a round."""

    def __init__(self, saved: Iterable[dict[str, Any]] = ()) -> None:
        self.rows = [RoundsRow(**row) for row in saved]
        self._leader: str | None = None
        self._last = clock.now()

    def saved(self) -> list[dict[str, Any]]:
        return [asdict(row) for row in self.rows]

    def tasks_chosen(self, leader: str) -> None:
        self._leader = leader
        self._add(rounds=1, select=self._lap())

    def replies_received(self, seconds: Sequence[float]) -> None:
        """`seconds` has the time that each worker spent in its task."""
        count, compute = len(seconds), sum(seconds) / len(seconds)
        comm = max(self._lap() - compute, 0.0)  # the clocks of two hosts may run at slightly different rates
        self._add(workers=count, most_workers=count, compute=compute, comm=comm, waiting=max(seconds) - compute)

    def replies_booked(self) -> None:
        self._add(select=self._lap())

    def search_saved(self) -> None:
        self._add(comm=self._lap())

    def _lap(self) -> float:
        before, self._last = self._last, clock.now()
        return self._last - before

    def _add(self, **amounts: Any) -> None:
        if self._leader:
            self.rows = by_part([*self.rows, RoundsRow(self._leader, **amounts)])
