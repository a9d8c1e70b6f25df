"""The master's side of the sweep: for each stage from K down to 0, choose the workers and hand out the slices."""

import mmap
import shutil
import time
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from pathlib import Path

from ..errors import ProblemError, RunError
from ..parallel import Team, Worker
from ..progress import Reporter, in_bytes, in_time, plural
from ..store import Archive, ArchiveWriter, DamagedSlice, Piece, RunFolder, StageTable, Stored, sees
from .ledger import Ledger, LogEntry, StageRow, logged, recording, strike_out
from .schedule import FULL_VECTORS, SweepSchedule, policy_type, slice_size
from .worker import Done, Slice, Sources, solve_slice

MAX_REPAIRS = 5
SHOW_EVERY = 0.05

TakeIn = Callable[[RunFolder, list[StageTable], Callable[[], None]], int]
"""A function that moves slices from an older format into the tables, and returns how many were damaged."""


@dataclass
class _Pace:
    """The progress and the measured speed of the stage in hand."""

    unfinished: int
    delay: float = 0.0
    """A moving average of the seconds that a slice's messages take, out and back."""
    timed: int = 0
    seconds: float = 0.0
    clock: float = field(default_factory=time.monotonic)

    @property
    def seconds_each(self) -> float | None:
        return self.seconds / self.timed if self.timed else None

    def add(self, done: Done) -> float:
        """Count a finished slice, and return the seconds since the one before it finished."""
        count = done.slice.stop - done.slice.start
        self.unfinished -= count
        self.timed += count
        self.seconds += sum(done.seconds)
        before, self.clock = self.clock, time.monotonic()
        return self.clock - before


def _page_if_seen(probe: Path, worker: Worker) -> int | None:
    return mmap.PAGESIZE if sees(probe, worker.stop) else None


def _damaged(tables: list[StageTable], slices: list[Stored], worker: Worker) -> list[Stored]:
    damaged = []
    for piece in slices:
        worker.kernel.check_stop()
        if not tables[piece.stage].is_sound(piece):
            damaged.append(piece)
    return damaged


class Sweep:
    def __init__(
        self,
        team: Team,
        schedule: SweepSchedule,
        folder: RunFolder,
        writer: ArchiveWriter,
        reporter: Reporter,
        deadline: float,
    ) -> None:
        self.team = team
        self.schedule = schedule
        self.folder = folder
        self.writer = writer
        self.reporter = reporter
        self.check = partial(team.check, deadline)
        self.ledger = Ledger()
        self._guessed = [schedule.guess(i) * schedule.histories[i] for i in range(schedule.deepest + 1)]
        self._shown_at = 0.0

    def prepare(self, take_in: TakeIn | None = None) -> bool:
        """Check that every rank sees the folder and that it has room, and return whether it holds earlier work."""
        with self.folder.scratch_file() as probe:
            pages = self.team.ask(range(self.team.size), partial(_page_if_seen, probe))
        self.check()
        if None in pages:
            cure = "Give --out, or out=, a folder on a file system that all hosts share."
            raise ProblemError(f"{self.folder.path}: rank {pages.index(None)} cannot see this folder.\n{cure}")
        self._page = max(filter(None, pages))
        self._take_stock(take_in)
        self._check_room()
        return self.ledger.histories > 0

    def _take_stock(self, take_in: TakeIn | None = None) -> None:
        """Lay out the tables, and rebuild the ledger from those logged slices whose checksums the workers confirm."""
        schedule = self.schedule
        self._tables = self.writer.lay_out(
            schedule.histories[: schedule.deepest + 1],
            schedule.discrete.steps,
            policy_type(schedule.discrete.rules.level_count),
            self._page,
        )
        lost = take_in(self.folder, self._tables, self.check) if take_in else 0
        entries = logged(self.folder)
        damaged: set[Stored] = set()
        ranks = min(self.team.size, len(entries))
        for rank in range(ranks):
            task = partial(_damaged, self._tables, [entry.slice for entry in entries[rank::ranks]])
            self.team.submit([rank], task, lambda _, found: damaged.update(found))
        while self.team.busy:
            self.check()
            self.team.wait(0.1)
        strike_out(self.folder, damaged)
        if lost or damaged:
            self.reporter.warn(f"{lost + len(damaged)} of the slices were damaged or missing, and are solved again.")
        self.ledger = Ledger(entry for entry in entries if entry.slice not in damaged)

    def _check_room(self) -> None:
        schedule = self.schedule
        needed = schedule.store_bytes - self.ledger.histories * schedule.entry_bytes
        if needed > (free := shutil.disk_usage(self.folder.path).free):
            cure = "Free some space, and the same command goes on; or start elsewhere with a smaller --store-limit."
            raise RunError(
                f"{self.folder.path}: the run needs {in_bytes(needed)}, and {in_bytes(free)} is free.\n{cure}"
            )
        count = schedule.histories[schedule.deepest]
        is_starved = count < 4 * FULL_VECTORS * schedule.ranks and self._guessed[-1] > 2
        if is_starved and not any(map(schedule.is_held, range(len(schedule.histories)))):  # or more would not be used
            self.reporter.warn(
                f"The store limit leaves only {count:,} histories to share out at stage {schedule.deepest}, so cores "
                "will idle, and a stop may lose much work. Raise --store-limit."
            )

    def run(self) -> tuple[Archive, list[StageRow]]:
        """Solve every stored stage, again where a slice turns out damaged.

        Returns the store and the stages' timings.
        """
        stages = range(self.schedule.deepest + 1)
        for _ in range(MAX_REPAIRS):
            try:
                for stage in reversed(stages):
                    self._solve(stage)
                self._tables[0].read(self.ledger.slices[0])  # every other stage was checked by the one above it
            except DamagedSlice:
                self._take_stock()
                continue
            ledger = self.ledger
            archive = self.writer.add_records([ledger.slices[i] for i in stages], [ledger.timings(i) for i in stages])
            return archive, [ledger.row(stage) for stage in stages]
        raise RunError(f"{self.folder.path}: slices keep coming back damaged.\nCheck that disk, or use another.")

    def _solve(self, stage: int) -> None:
        with recording(self.folder, self._tables[stage]) as record:
            try:
                self._hand_out(stage, record)
            except BaseException:
                self.team.halt()
                raise

    def _hand_out(self, stage: int, record: Callable[[LogEntry, list[Piece]], None]) -> None:
        schedule, team = self.schedule, self.team
        gaps = self.ledger.gaps(stage, schedule.histories[stage])
        left = sum(stop - start for start, stop in gaps)  # not yet handed out
        workers = min(schedule.workers(stage), left)
        idle = list(reversed(range(workers)))
        waiting = workers  # for their first slice
        pace = _Pace(unfinished=left)
        guess, most = schedule.guess(stage), schedule.most_in_slice(stage)

        def receive(sent: float, rank: int, done: Done) -> None:
            pace.delay += (time.monotonic() - sent - sum(done.seconds) - pace.delay) / workers
            entry = LogEntry(done.slice, rank, done.seconds, pace.add(done), done.met_non_finite)
            record(entry, done.edges)
            self.ledger.add(entry)

        while pace.unfinished:
            self.check()
            # Histories that broke a constraint early cost nothing, and say nothing about the rest.
            each = 4 * guess if pace.seconds_each is None else max(pace.seconds_each, guess / 4)
            while idle and left:
                stage_seconds = each * schedule.histories[stage] / workers
                size = slice_size(left, workers, waiting, each, stage_seconds, most, pace.delay)
                start, stop = gaps.pop()
                if start + size < stop:
                    gaps.append((start + size, stop))
                    stop = start + size
                piece = Slice(self._tables[stage], start, stop, self._sources(stage, start, stop))
                team.submit([idle.pop()], partial(solve_slice, piece), partial(receive, time.monotonic()))
                left -= stop - start
                waiting -= 1
            if (rank := team.wait(0.1)) is not None:
                idle.append(rank)
            if time.monotonic() > self._shown_at + SHOW_EVERY:
                self._show(stage, workers, pace.unfinished, pace.seconds_each)

    def _sources(self, stage: int, start: int, stop: int) -> Sources | None:
        if stage == self.schedule.deepest:
            return None
        rules, below = self.schedule.discrete.rules, self.ledger.slices[stage + 1]
        first = rules.first_child(stage, start)
        end = rules.first_child(stage, stop) if stop < self.schedule.histories[stage] else below[-1].stop
        key = attrgetter("start")
        slices = below[bisect_right(below, first, key=key) - 1 : bisect_left(below, end, key=key)]
        return Sources(self._tables[stage + 1], slices, first)

    def _show(self, stage: int, workers: int, unfinished: int, each: float | None) -> None:
        above = sum(self._guessed[:stage])
        share = 1 - (unfinished * self.schedule.guess(stage) + above) / sum(self._guessed)
        left = "" if each is None else f", about {in_time(max((unfinished * each + above) / workers, 1))} left"
        self.reporter.progress(f"Stage {stage} on {plural(workers, 'worker')}: {share:.0%} done{left}", share)
        self._shown_at = time.monotonic()
