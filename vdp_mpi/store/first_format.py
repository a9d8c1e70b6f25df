"""An unfinished sweep of format 1 has an HDF5 file for each slice, named by its place and its checksum."""

import io
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import h5py

from ..arrays import Floats, Ints

_NAME = re.compile(r"(\d+)-(\d+)-(\d+)-([0-9a-f]{8})\.h5")


def shards(folder: Path) -> Iterator[tuple[Path, tuple[int, int, int]]]:
    """Each file, with its stage, its first history and its end."""
    for path in sorted(folder.iterdir()):
        if name := _NAME.fullmatch(path.name):
            yield path, (int(name[1]), int(name[2]), int(name[3]))


def read_shard(path: Path, place: tuple[int, int, int], run: str) -> tuple[Floats, Ints] | None:
    """V and the policy; None if it is damaged."""
    with suppress(OSError):
        data = path.read_bytes()
        checksum = zlib.crc32(data, zlib.crc32(" ".join(map(str, [run, *place])).encode()))
        if path.stem.endswith(f"{checksum:08x}"):
            with h5py.File(io.BytesIO(data), "r") as file:
                return file["value"][:], file["policy"][:]
    return None
