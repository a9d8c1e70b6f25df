"""The master's side of the sweep: for each stage from K down to 0, choose the workers and hand out the slices."""

import shutil
import time
from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..errors import ProblemError, RunError
from ..parallel import Team, Worker
from ..progress import Reporter, in_bytes, in_time, plural
from ..store import ArchiveWriter, DamagedShard, RunFolder, Shard, sees
from .schedule import FULL_VECTORS, Schedule, slice_size
from .worker import Done, Slice, solve_slice

MAX_REPAIRS = 20


@dataclass(frozen=True)
class StageRow:
    """compute, comm and select are seconds of φ_eval, φ_comm and φ_sel, each the mean over the stage's workers."""

    stage: int
    histories: int
    workers: int
    compute: float
    comm: float
    select: float
    wall: float


@dataclass
class _Pace:
    """How the stage in hand is going."""

    unfinished: int
    timed: int = 0
    seconds: float = 0.0
    clock: float = field(default_factory=time.monotonic)

    @property
    def seconds_each(self) -> float | None:
        return self.seconds / self.timed if self.timed else None

    def add(self, done: Done) -> float:
        """Returns the master's seconds since the slice before."""
        count = done.shard.stop - done.shard.start
        self.unfinished -= count
        self.timed += count
        self.seconds += done.timers.total
        before, self.clock = self.clock, time.monotonic()
        return self.clock - before


def _sees(probe: Path, worker: Worker) -> bool:
    return sees(probe)


class Sweep:
    def __init__(self, team: Team, schedule: Schedule, folder: RunFolder, reporter: Reporter, deadline: float) -> None:
        self.team = team
        self.schedule = schedule
        self.folder = folder
        self.reporter = reporter
        self.check = partial(team.check, deadline)
        self.met_non_finite = False
        self._shards: dict[int, list[Shard]] = defaultdict(list)
        self._timings: dict[int, dict[int, Floats]] = defaultdict(lambda: defaultdict(partial(np.zeros, 4)))
        self._wall: dict[int, float] = defaultdict(float)
        self._guessed = [schedule.guess(i) * schedule.histories[i] for i in range(schedule.deepest + 1)]

    def prepare(self) -> bool:
        """Check the folder and take stock of it. Returns whether earlier work can be used."""
        with self.folder.probe() as probe:
            seen = self.team.ask(range(self.team.size), partial(_sees, probe))
        if not all(seen):
            cure = "Give --out, or out=, a folder on a file system that all hosts share."
            raise ProblemError(f"{self.folder.path}: rank {seen.index(False)} cannot see this folder.\n{cure}")
        sound, damaged = self.folder.shards.survey(self.check)
        if damaged:
            self.reporter.warn(f"{damaged} of the shards were damaged, and their histories are solved again.")
        for shard in sound:
            self._shards[shard.stage].append(shard)
        kept = set(sound)
        for entry in self.folder.logged():
            if Shard(*entry["shard"]) in kept:
                kept.remove(Shard(*entry["shard"]))
                self._account(entry)
        self._check_room(sum(shard.stop - shard.start for shard in sound))
        return bool(sound)

    def _check_room(self, stored: int) -> None:
        schedule = self.schedule
        needed = 2 * schedule.store_bytes - stored * schedule.entry_bytes  # the shards, and then store.h5 beside them
        if needed > (free := shutil.disk_usage(self.folder.path).free):
            cure = "Free some space, and the same command goes on; or start elsewhere with a smaller --store-limit."
            raise RunError(
                f"{self.folder.path}: the run needs {in_bytes(needed)}, and {in_bytes(free)} is free.\n{cure}"
            )
        count = schedule.histories[schedule.deepest]
        if count < 4 * FULL_VECTORS * schedule.ranks and self._guessed[-1] > 2:
            self.reporter.warn(
                f"The store limit leaves only {count:,} histories to share out at stage {schedule.deepest}, so cores "
                "will idle, and a stop may lose much work. Raise --store-limit."
            )

    def run(self, archive: ArchiveWriter) -> list[StageRow]:
        stages = range(self.schedule.deepest, -1, -1)
        for _ in range(MAX_REPAIRS):
            try:
                for stage in stages:
                    self._solve(stage)
                for stage in stages:
                    timings = [(rank, *row) for rank, row in sorted(self._timings[stage].items())]
                    archive.add_stage(stage, self.schedule.histories[stage], self._parts(stage), timings)
                return [self._row(stage) for stage in reversed(stages)]
            except DamagedShard as error:
                self.team.halt()
                shard = error.args[0]
                self.reporter.warn(f"The shard {shard.name} was damaged or missing, and is solved again.")
                self.folder.shards.discard(shard)
                self._shards[shard.stage].remove(shard)
            except BaseException:
                self.team.halt()
                raise
        raise RunError(f"{self.folder.path}: shards keep coming back damaged.\nCheck that disk, or use another.")

    def _solve(self, stage: int) -> None:
        schedule, team = self.schedule, self.team
        gaps = self._gaps(stage)
        left = sum(stop - start for start, stop in gaps)  # not yet handed out
        workers = min(schedule.workers(stage), left)
        idle = list(reversed(range(workers)))
        waiting = workers  # for their first slice
        self._pace = pace = _Pace(unfinished=left)
        while pace.unfinished:
            self.check()
            # Histories that broke a constraint early cost nothing, and say nothing about the rest.
            guess = schedule.guess(stage)
            each = 4 * guess if pace.seconds_each is None else max(pace.seconds_each, guess / 4)
            while idle and left:
                whole = each * schedule.histories[stage] / workers
                size = slice_size(left, workers, waiting, each, whole, schedule.most_in_slice(stage))
                start, stop = gaps.pop()
                if start + size < stop:
                    gaps.append((start + size, stop))
                    stop = start + size
                task = partial(solve_slice, self.folder.shards, self._slice(stage, start, stop))
                team.submit([idle.pop()], task, self._receive)
                left -= stop - start
                waiting -= 1
            if (rank := team.wait(0.1)) is not None:
                idle.append(rank)
            self._show(stage, workers, pace.unfinished, pace.seconds_each)

    def _gaps(self, stage: int) -> list[tuple[int, int]]:
        """The runs of histories that have no shard yet, the last first."""
        gaps, covered = [], 0
        for shard in self._shards[stage]:
            gaps.append((covered, shard.start))
            covered = shard.stop
        gaps.append((covered, self.schedule.histories[stage]))
        return [(start, stop) for start, stop in reversed(gaps) if start < stop]

    def _slice(self, stage: int, start: int, stop: int) -> Slice:
        if stage == self.schedule.deepest:
            return Slice(stage, start, stop, None, 0)
        rules, below = self.schedule.discrete.rules, self._shards[stage + 1]
        first = rules.first_child(stage, start)
        end = rules.first_child(stage, stop) if stop < self.schedule.histories[stage] else below[-1].stop
        key = attrgetter("start")
        sources = below[bisect_right(below, first, key=key) - 1 : bisect_left(below, end, key=key)]
        return Slice(stage, start, stop, sources, first)

    def _receive(self, rank: int, done: Done) -> None:
        insort(self._shards[done.shard.stage], done.shard)
        entry = {"shard": done.shard, "rank": rank, "seconds": astuple(done.timers)}
        entry |= {"wall": self._pace.add(done), "met_non_finite": done.met_non_finite}
        self._account(entry)
        self.folder.log(entry)

    def _account(self, entry: dict[str, Any]) -> None:
        stage, start, stop, _ = entry["shard"]
        self._timings[stage][entry["rank"]] += [stop - start, *entry["seconds"]]
        self._wall[stage] += entry["wall"]
        self.met_non_finite |= entry["met_non_finite"]

    def _parts(self, stage: int) -> Iterator[tuple[int, Floats, Ints]]:
        for shard in self._shards[stage]:
            self.check()
            yield shard.start, *self.folder.shards.read(shard)

    def _row(self, stage: int) -> StageRow:
        rows = list(self._timings[stage].values())
        _, compute, comm, select = np.mean(rows or [np.zeros(4)], axis=0).tolist()
        return StageRow(stage, self.schedule.histories[stage], len(rows), compute, comm, select, self._wall[stage])

    def _show(self, stage: int, workers: int, unfinished: int, each: float | None) -> None:
        above = sum(self._guessed[:stage])
        share = 1 - (unfinished * self.schedule.guess(stage) + above) / sum(self._guessed)
        left = "" if each is None else f", about {in_time(max((unfinished * each + above) / workers, 1))} left"
        self.reporter.progress(f"Stage {stage} on {plural(workers, 'worker')}: {share:.0%} done{left}", share)
