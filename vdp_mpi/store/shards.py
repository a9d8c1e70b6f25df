"""The shared memory of section 5. Serial HDF5 allows one writer, so each slice of V(i, ·) is a small file of its own.

A shard never changes. Its name gives its stage, its histories and a checksum of the run, that place and every byte, so
the folder is its own index, and HDF5 never parses a damaged or foreign file.
"""

import io
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py

from ..arrays import Floats, Ints
from ..errors import RunError
from .files import replace_file, writing

_NAME = re.compile(r"(\d+)-(\d+)-(\d+)-([0-9a-f]{8})\.h5")


class Shard(NamedTuple):
    stage: int
    start: int
    stop: int
    checksum: int

    @property
    def name(self) -> str:
        return f"{self.stage}-{self.start}-{self.stop}-{self.checksum:08x}.h5"


class DamagedShard(RunError):
    """Its argument is the shard."""


@dataclass(frozen=True)
class Shards:
    folder: Path
    run: str

    def _checksum(self, stage: int, start: int, stop: int, data: bytes | memoryview) -> int:
        return zlib.crc32(data, zlib.crc32(f"{self.run} {stage} {start} {stop}".encode()))

    def write(self, stage: int, start: int, value: Floats, policy: Ints) -> Shard:
        image = io.BytesIO()  # HDF5 does not survive a full disk, so it never touches one
        with h5py.File(image, "w") as file:
            file.attrs["run"] = self.run
            file["value"], file["policy"] = value, policy
        place = stage, start, start + len(value)
        shard = Shard(*place, self._checksum(*place, image.getbuffer()))
        replace_file(self.folder / shard.name, image.getbuffer(), durable=False)
        return shard

    def _verified(self, shard: Shard) -> bytes:
        with suppress(OSError):
            data = (self.folder / shard.name).read_bytes()
            if self._checksum(*shard[:3], data) == shard.checksum:
                return data
        raise DamagedShard(shard)

    def read(self, shard: Shard) -> tuple[Floats, Ints]:
        with h5py.File(io.BytesIO(self._verified(shard)), "r") as file:
            return file["value"][:], file["policy"][:]

    def discard(self, shard: Shard) -> None:
        with writing(self.folder):
            (self.folder / shard.name).unlink(missing_ok=True)

    def survey(self, check: Callable[[], None]) -> tuple[list[Shard], int]:
        """The sound shards in order, none overlapping, and the number of damaged ones. The rest are deleted."""
        names = (_NAME.fullmatch(path.name) for path in self.folder.iterdir())
        sound: list[Shard] = []
        damaged = 0
        for shard in sorted(Shard(int(m[1]), int(m[2]), int(m[3]), int(m[4], 16)) for m in names if m):
            check()
            try:
                self._verified(shard)
            except DamagedShard:
                damaged += 1
            else:
                if not sound or sound[-1].stage < shard.stage or sound[-1].stop <= shard.start:
                    sound.append(shard)
                    continue
            self.discard(shard)
        return sound, damaged
