"""Arrays under names, in memory or as files that all ranks can read.

A name is written once and never again, so a rank cannot read a stale copy from its cache of a network file system.
A file holds a checksum, the count of its arrays and their lengths in bytes, and then their bytes.
"""

import shutil
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .. import clock

BYTE = 6e-10  # the work of writing or reading one
FILE = 6e-5  # and of opening a file


@dataclass(frozen=True)
class MemoryShelf:
    held: dict[str, tuple[NDArray[Any], ...]] = field(default_factory=dict)

    def put(self, name: str, *arrays: NDArray[Any]) -> None:
        self.held[name] = arrays

    def get(self, name: str, *types: DTypeLike) -> list[NDArray[Any]]:
        """Return as many of its first arrays as there are types. They must not be changed."""
        return list(self.held[name][: len(types)])

    def link(self, name: str, other: str) -> None:
        self.held[other] = self.held[name]

    def drop(self, name: str) -> None:
        self.held.pop(name, None)


@dataclass(frozen=True)
class FolderShelf:
    """Its arrays have one axis. Its methods raise OSError."""

    folder: Path

    def put(self, name: str, *arrays: NDArray[Any]) -> None:
        parts = [np.array([len(arrays), *(each.nbytes for each in arrays)], "<i8"), *arrays]
        checksum = 0
        for part in parts:
            checksum = zlib.crc32(part.view(np.uint8).data, checksum)
        with (self.folder / name).open("wb") as file:
            file.writelines(part.view(np.uint8).data for part in [np.array([checksum], "<i8"), *parts])
        clock.spend(2 * (FILE + BYTE * sum(each.nbytes for each in arrays)))

    def get(self, name: str, *types: DTypeLike) -> list[NDArray[Any]]:
        """Return as many of its first arrays as there are types."""
        with (self.folder / name).open("rb") as file:

            def read(length: int, kind: DTypeLike) -> NDArray[Any]:
                data = np.empty(length, np.uint8)
                if file.readinto(data.data) < length:
                    raise OSError(f"{file.name} is cut short")
                return data.view(kind)

            lengths = read(8 * read(16, "<i8")[1], "<i8")
            clock.spend(FILE + BYTE / 2 * lengths[: len(types)].sum())
            return [read(length, kind) for length, kind in zip(lengths, types)]

    def link(self, name: str, other: str) -> None:
        """Give these arrays another name too. They are copied only on a file system that has no hard links."""
        try:
            (self.folder / other).hardlink_to(self.folder / name)
        except OSError:
            shutil.copyfile(self.folder / name, self.folder / other)
        clock.spend(FILE)

    def drop(self, name: str) -> None:
        (self.folder / name).unlink(missing_ok=True)

    def is_whole(self, name: str) -> bool:
        """Return whether the file is there, and as it was written. After a kill or a crash it may not be."""
        data = path.read_bytes() if (path := self.folder / name).exists() else b""
        return len(data) > 8 and int.from_bytes(data[:8], "little") == zlib.crc32(memoryview(data)[8:])

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.folder).free


Shelf = MemoryShelf | FolderShelf
