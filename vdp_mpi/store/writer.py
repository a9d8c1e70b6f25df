"""Making store.h5. It is laid out first, the workers fill its tables in place, and at the end it is renamed.

HDF5 does not survive a kill while it writes. So the bytes of the empty layout are saved, and are put back each time
before HDF5 opens the file.
"""

import io
import json
import os
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .archive import CHECKSUMS, FORMAT, TIMINGS, Archive, environment
from .files import write_pieces, writing
from .folder import RunFolder
from .tables import StageTable, Stored


class _Patient(io.FileIO):
    """Keeps a failure to write from HDF5, which may crash on one; and keeps what was written."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.failure: OSError | None = None
        self.written: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        self.written.append((self.tell(), bytes(rest)))
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0


@contextmanager
def _hdf5(path: Path, mode: str) -> Iterator[tuple[h5py.File, _Patient]]:
    with writing(path), _Patient(path, "w+" if mode == "w" else "r+") as raw:
        try:
            with h5py.File(raw, mode) as file:
                yield file, raw
        finally:
            if raw.failure:
                raise raw.failure


def _reserve(group: h5py.Group, name: str, count: int, dtype: Any) -> int:
    """Make a contiguous data set without writing to it, and return its offset."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    kind, space = h5py.h5t.py_create(np.dtype(dtype)), h5py.h5s.create_simple((count,))
    return int(h5py.h5d.create(group.id, name.encode(), kind, space, properties).get_offset())


@dataclass(frozen=True)
class _EmptyFile:
    """The file before its tables are filled. Its fields are the keys of unfinished/layout.json."""

    size: int
    offsets: list[tuple[int, int | None]]
    """The offsets of each stage's value and policy."""
    metadata: list[tuple[int, str]]
    """All that HDF5 wrote: offsets, and bytes in base 64."""


class ArchiveWriter:
    def __init__(self, folder: RunFolder, comparison_rule: int) -> None:
        self._folder = folder
        self._run = folder.manifest.run
        self._comparison_rule = comparison_rule
        self._path = folder.work / f"{self._run}.h5"  # a rank left over from another run cannot find this name
        self._finished = folder.path / "store.h5"
        self._layout: _EmptyFile | None = None

    def lay_out(self, histories: Sequence[int], steps: int, policy_type: np.dtype, page: int) -> list[StageTable]:
        """Make or mend the file for these stages. Whatever its tables hold stays."""
        saved = self._folder.load("layout")
        self._layout = _EmptyFile(**saved) if saved else self._new_layout(histories, steps, policy_type)
        with writing(self._path):
            if self._finished.exists() and not self._path.exists():  # it was killed just after `commit`
                self._finished.replace(self._path)
        self._put_back_layout()
        return [
            StageTable(str(self._path), self._run, stage, value_at, policy_at, policy_type.itemsize, page)
            for stage, (value_at, policy_at) in enumerate(self._layout.offsets)
        ]

    def _new_layout(self, histories: Sequence[int], steps: int, policy_type: np.dtype) -> _EmptyFile:
        offsets: list[tuple[int, int | None]] = []
        with self._folder.scratch_file() as path:
            with _hdf5(path, "w") as (file, raw):
                stages = self._begin(file)
                for stage, count in enumerate(histories):
                    group = stages.create_group(str(stage))
                    value_at = _reserve(group, "value", count, float)
                    offsets.append((value_at, _reserve(group, "policy", count, policy_type) if stage < steps else None))
            metadata = [(at, b64encode(data).decode()) for at, data in raw.written]
            layout = _EmptyFile(path.stat().st_size, offsets, metadata)
        self._folder.save("layout", asdict(layout))
        return layout

    def _begin(self, file: h5py.File) -> h5py.Group:
        file.attrs.update({"format": FORMAT, "run": self._run, "comparisons": self._comparison_rule})
        return file.create_group("stages")

    def _put_back_layout(self) -> None:
        assert self._layout
        with writing(self._path), open(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.truncate(self._layout.size)
            write_pieces(file.fileno(), ((at, b64decode(text)) for at, text in self._layout.metadata))

    def add_records(self, slices: Sequence[Sequence[Stored]], timings: Sequence[list[tuple[Any, ...]]]) -> Archive:
        """Add each stage's slices, in order, and its workers' timings. Returns the store so far."""
        self._put_back_layout()
        with _hdf5(self._path, "r+") as (file, _):
            for stage, (pieces, rows) in enumerate(zip(slices, timings)):
                file[f"stages/{stage}/timings"] = np.array(rows, TIMINGS)
                file[f"checksums/{stage}"] = np.array([piece[1:] for piece in pieces], CHECKSUMS)
        return Archive(self._path)

    def commit(self, problem: Any, result: Any) -> Archive:
        with _hdf5(self._path, "r+" if self._layout else "w") as (file, _):
            if not self._layout:
                self._begin(file)
            file.attrs.update({key: json.dumps(value) for key, value in environment().items()})
            for name, content in ("problem", problem), ("result", result):
                file[name] = text = json.dumps(content, allow_nan=False)
                file[name].attrs["crc32"] = zlib.crc32(text.encode())
        with writing(self._finished):
            with self._path.open("r+b") as raw:
                os.fsync(raw.fileno())  # the log is deleted next
            self._path.replace(self._finished)
        return Archive(self._finished, self._run)
