"""The master's record of the finished slices and their timings. It is rebuilt from the log when a run resumes."""

from bisect import insort
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..store import Piece, RunFolder, StageTable, Stored, write_pieces


@dataclass(frozen=True)
class StageRow:
    """A stage's timings. `compute`, `comm` and `select` are the seconds of φ_eval, φ_comm and φ_sel, averaged over its
    workers, and `wall` is the time on the master's clock.
    """

    stage: int
    histories: int
    workers: int
    compute: float
    comm: float
    select: float
    wall: float


class LogEntry(NamedTuple):
    """A line of log.jsonl."""

    slice: Stored
    rank: int = 0
    seconds: tuple[float, float, float] = (0.0, 0.0, 0.0)
    wall: float = 0.0
    met_non_finite: bool = False


class Ledger:
    def __init__(self, entries: Iterable[LogEntry] = ()) -> None:
        self.slices: dict[int, list[Stored]] = defaultdict(list)
        """The finished slices of each stage, in order."""
        self.met_non_finite = False
        self._timings: dict[int, dict[int, Floats]] = defaultdict(lambda: defaultdict(partial(np.zeros, 4)))
        self._wall: dict[int, float] = defaultdict(float)
        for entry in sorted(entries):
            before = self.slices[entry.slice.stage]
            if not before or before[-1].stop <= entry.slice.start:  # a repair may have cut the same histories anew
                self.add(entry)

    def add(self, entry: LogEntry) -> None:
        stage, start, stop, _ = entry.slice
        insort(self.slices[stage], entry.slice)
        self._timings[stage][entry.rank] += [stop - start, *entry.seconds]
        self._wall[stage] += entry.wall
        self.met_non_finite |= entry.met_non_finite

    @property
    def histories(self) -> int:
        return sum(piece.stop - piece.start for pieces in self.slices.values() for piece in pieces)

    def gaps(self, stage: int, count: int) -> list[tuple[int, int]]:
        """Return the ranges (start, stop) of the stage's `count` histories that are not finished, the last first."""
        gaps = []
        covered = 0
        for piece in self.slices[stage]:
            gaps.append((covered, piece.start))
            covered = piece.stop
        gaps.append((covered, count))
        return [(start, stop) for start, stop in reversed(gaps) if start < stop]

    def timings(self, stage: int) -> list[tuple[float, ...]]:
        """Return a row for each worker of the stage: its rank, its histories, and its three timers."""
        return [(rank, *row) for rank, row in sorted(self._timings[stage].items())]

    def row(self, stage: int) -> StageRow:
        rows = np.array(list(self._timings[stage].values()))
        _, compute, comm, select = rows.mean(axis=0).tolist()
        return StageRow(stage, self.slices[stage][-1].stop, len(rows), compute, comm, select, self._wall[stage])


@contextmanager
def recording(folder: RunFolder, table: StageTable) -> Iterator[Callable[[LogEntry, list[Piece]], None]]:
    """Provide the function that finishes a slice of this table.

    It writes the slice's *edges*, its parts of the pages that it shares with its neighbours, and then logs the slice.
    """
    with table.opened() as file, folder.logging() as log:

        def record(entry: LogEntry, edges: list[Piece]) -> None:
            write_pieces(file, edges)
            log(entry._asdict())

        yield record


def logged(folder: RunFolder) -> list[LogEntry]:
    """Return the last entry of each logged slice, except those that were later logged as damaged."""
    entries: dict[Stored, LogEntry] = {}
    for line in folder.logged():
        if "slice" in line:
            entries[Stored(*line["slice"])] = LogEntry(**line | {"slice": Stored(*line["slice"])})
        elif "damaged" in line:
            entries.pop(Stored(*line["damaged"]), None)
    return list(entries.values())


def strike_out(folder: RunFolder, damaged: Iterable[Stored]) -> None:
    with folder.logging() as log:
        for piece in damaged:
            log({"damaged": piece})
