"""The shared memory of section 5: V(i, ·) and the policy, which workers write and read in place in one file.

An NFS client may write back the whole of a page that it has touched. So a worker writes only the pages that its slice
fills, and hands the *edges* to the master, which writes every page that two slices share.
"""

import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..errors import RunError
from .files import Piece, write_pieces, writing


class Stored(NamedTuple):
    """A finished slice."""

    stage: int
    start: int
    stop: int
    checksum: int


class DamagedSlice(RunError):
    pass


def stored(run: str, stage: int, start: int, value: Floats, policy: Ints) -> Stored:
    """Return a slice with its checksum.

    The checksum covers the run and the place too, so that sound bytes from elsewhere fail it.
    """
    stop = start + len(value)
    checksum = zlib.crc32(f"{run} {stage} {start} {stop}".encode())
    return Stored(stage, start, stop, zlib.crc32(policy.data, zlib.crc32(value.data, checksum)))


class StageTable(NamedTuple):
    """Where one stage lies in the file."""

    path: str
    run: str
    stage: int
    value_at: int
    policy_at: int | None
    """Stage N has no policy."""
    policy_size: int
    page: int

    @contextmanager
    def opened(self) -> Iterator[int]:
        """Open the file for writing. Other hosts see what was written once it is closed."""
        if not os.path.exists(self.path):
            raise DamagedSlice("the file is missing")
        with writing(Path(self.path)), open(self.path, "r+b", buffering=0) as file:
            yield file.fileno()

    def write(self, start: int, value: Floats, policy: Ints) -> tuple[Stored, list[Piece]]:
        """Write the pages that a slice fills, and return the slice and its edges."""
        pieces: list[Piece] = [(self.value_at + 8 * start, value.data.cast("B"))]
        if self.policy_at is not None:
            pieces.append((self.policy_at + self.policy_size * start, policy.data.cast("B")))
        whole_pages: list[Piece] = []
        edges: list[Piece] = []
        for at, data in pieces:
            first = -at % self.page
            end = len(data) - (at + len(data)) % self.page
            if first < end:
                whole_pages.append((at + first, data[first:end]))
                edges += [(at, bytes(data[:first])), (at + end, bytes(data[end:]))]
            else:
                edges.append((at, bytes(data)))
        if whole_pages:
            with self.opened() as file:
                write_pieces(file, whole_pages)
                _start_flushing(file, whole_pages)
        return stored(self.run, self.stage, start, value, policy), edges

    def read(self, slices: Sequence[Stored]) -> Floats:
        """Return the values of slices that follow each other."""
        value, damaged = self._checked(slices)
        if damaged:
            raise DamagedSlice(f"histories {damaged[0].start} to {damaged[0].stop} of stage {self.stage} are damaged")
        return value

    def is_sound(self, piece: Stored) -> bool:
        return not self._checked([piece])[1]

    def _checked(self, slices: Sequence[Stored]) -> tuple[Floats, list[Stored]]:
        first = slices[0].start
        count = slices[-1].stop - first
        value = np.zeros(count)
        policy = np.zeros(0 if self.policy_at is None else count, f"u{self.policy_size}")
        with suppress(OSError), open(self.path, "rb") as file:  # what cannot be read fails its checksum
            file.seek(self.value_at + 8 * first)
            file.readinto(value.data)
            if self.policy_at is not None:
                file.seek(self.policy_at + self.policy_size * first)
                file.readinto(policy.data)
        damaged = []
        for piece in slices:
            place = slice(piece.start - first, piece.stop - first)
            if piece != stored(self.run, self.stage, piece.start, value[place], policy[place]):
                damaged.append(piece)
        return value, damaged


def _start_flushing(file: int, pieces: list[Piece]) -> None:
    """Have Linux write these pieces out while the sweep goes on, so that little is left to wait for at its end."""
    if hasattr(os, "posix_fadvise"):
        for at, data in pieces:
            os.posix_fadvise(file, at, len(data), os.POSIX_FADV_DONTNEED)
