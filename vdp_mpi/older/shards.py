"""An unfinished sweep of format 1 has an HDF5 file for each slice, named by its place and its checksum."""

import io
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import h5py

from ..arrays import Floats, Ints
from ..store import RunFolder, StageTable, writing
from ..sweep.ledger import LogEntry, recording

_NAME = re.compile(r"(\d+)-(\d+)-(\d+)-([0-9a-f]{8})\.h5")


def take_in_shards(folder: RunFolder, tables: list[StageTable], check: Callable[[], None]) -> int:
    """Move the slices of format 1 into the tables, one by one. Returns how many were damaged."""
    old_lines = {tuple(line.pop("shard")[:3]): line for line in folder.logged() if "shard" in line}
    damaged = 0
    for path, place in _shards(folder.work):
        check()
        stage, start, _ = place
        if arrays := _read_shard(path, place, folder.manifest.run):
            piece, edges = tables[stage].write(start, *arrays)
            with recording(folder, tables[stage]) as record:
                record(LogEntry(piece, **old_lines.get(place, {})), edges)
        else:
            damaged += 1
        with writing(path):
            path.unlink()
    return damaged


def _shards(folder: Path) -> Iterator[tuple[Path, tuple[int, int, int]]]:
    """Yield each file, with its stage, its first history and its end."""
    for path in sorted(folder.iterdir()):
        if name := _NAME.fullmatch(path.name):
            yield path, (int(name[1]), int(name[2]), int(name[3]))


def _read_shard(path: Path, place: tuple[int, int, int], run: str) -> tuple[Floats, Ints] | None:
    """Return V and the policy, or None if the file is damaged."""
    with suppress(OSError):
        data = path.read_bytes()
        checksum = zlib.crc32(data, zlib.crc32(" ".join(map(str, [run, *place])).encode()))
        if path.stem.endswith(f"{checksum:08x}"):
            with h5py.File(io.BytesIO(data), "r") as file:
                return file["value"][:], file["policy"][:]
    return None
