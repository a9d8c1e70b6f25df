"""store.h5: the shards joined into one plain HDF5 file, with the problem and the result."""

from __future__ import annotations

import io
import json
import os
import platform
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .. import __version__
from ..arrays import Floats, Ints
from ..errors import ProblemError
from .files import writing

FORMAT = 1
TIMINGS = np.dtype([("rank", "<i8"), ("histories", "<i8"), ("compute", "<f8"), ("comm", "<f8"), ("select", "<f8")])


def environment() -> dict[str, Any]:
    """Versions and hardware, without the host's name."""
    processor = platform.machine()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="utf-8") as info:
        processor = next(line for line in info if line.startswith("model name")).split(":", 1)[1].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = {"vdp-mpi": __version__, "python": platform.python_version(), "numpy": np.__version__}
    return {
        "versions": versions | {"h5py": h5py.__version__, "hdf5": h5py.version.hdf5_version},
        "hardware": {"processor": processor, "cores": cores, "system": f"{platform.system()} {platform.machine()}"},
    }


class _Patient(io.FileIO):
    """Keeps a failure to write from HDF5, which may crash on one, until `check` is called."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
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

    def check(self) -> None:
        if self.failure:
            raise self.failure


class ArchiveWriter:
    """Builds the file under another name. Nothing shows until `commit`."""

    def __init__(self, folder: Path, run: str, comparison_rule: int) -> None:
        self._path = folder / "store.h5"
        self._temporary = folder / f".{uuid.uuid4().hex}.part"
        self._run, self._comparison_rule = run, comparison_rule

    def __enter__(self) -> ArchiveWriter:
        with self._open("w") as file:
            file.attrs.update({"format": FORMAT, "run": self._run, "comparisons": self._comparison_rule})
            file.attrs.update({key: json.dumps(value) for key, value in environment().items()})
            file.create_group("stages")
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._temporary.unlink()

    @contextmanager
    def _open(self, mode: str) -> Iterator[h5py.File]:
        with writing(self._path), _Patient(self._temporary, "w+" if mode == "w" else "r+") as raw:
            try:
                with h5py.File(raw, mode) as file:
                    yield file
            finally:
                raw.check()

    def add_stage(
        self, stage: int, count: int, parts: Iterator[tuple[int, Floats, Ints]], timings: list[tuple[Any, ...]]
    ) -> None:
        """`parts` are (first history, value, policy). Stage N has an empty policy, and gets no data set for it."""
        with self._open("r+") as file:
            file.pop(f"stages/{stage}", None)
            group = file.create_group(f"stages/{stage}")
            group["timings"] = np.array(timings, TIMINGS)
            values, policies = group.create_dataset("value", (count,), float), None
            for start, value, policy in parts:
                values[start : start + len(value)] = value
                if len(policy):
                    policies = policies or group.create_dataset("policy", (count,), policy.dtype)
                    policies[start : start + len(policy)] = policy

    @property
    def so_far(self) -> Archive:
        return Archive(self._temporary)

    def commit(self, problem: Any, result: Any) -> Archive:
        with self._open("r+") as file:
            for name, content in ("problem", problem), ("result", result):
                file[name] = text = json.dumps(content, allow_nan=False)
                file[name].attrs["crc32"] = zlib.crc32(text.encode())
        with writing(self._path):
            with self._temporary.open("r+b") as raw:
                os.fsync(raw.fileno())  # the shards are deleted next
            self._temporary.replace(self._path)
        return Archive(self._path, self._run)


@dataclass(frozen=True)
class Archive:
    """A store.h5 on disk, or its bytes. With `run`, only that run's store will do."""

    source: Path | bytes
    run: str | None = None

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        try:
            raw = io.BytesIO(self.source) if isinstance(self.source, bytes) else self.source.open("rb")
            with raw, h5py.File(raw, "r") as file:
                if (found := int(file.attrs["format"])) > FORMAT:
                    cause = f"it has format {found}, and this version reads up to {FORMAT}"
                    raise ProblemError(f"{self.source!s}: {cause}.\nUpgrade vdp-mpi.")
                if self.run not in (None, file.attrs["run"]):
                    cure = "The earlier one is in a numbered folder beside it: load that."
                    raise ProblemError(f"{self.source!s}: another run has taken this folder.\n{cure}")
                yield file
        except ProblemError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError) as error:
            raise self.damaged(" ".join(str(error).split())[:120]) from None

    def damaged(self, sign: str) -> ProblemError:
        name = self.source if isinstance(self.source, Path) else "store.h5"
        cure = "Restore it from a copy, or solve the problem again."
        return ProblemError(f"{name}: this is not a store of vdp-mpi, or it is damaged ({sign}).\n{cure}")

    def contents(self) -> tuple[Archive, Any, Any]:
        """This store tied to its run, the problem and the result."""
        with self._open() as file:
            for name in "problem", "result":
                if zlib.crc32(file[name][()]) != file[name].attrs["crc32"]:
                    raise ValueError(f"/{name} fails its checksum")
            return (
                Archive(self.source, file.attrs["run"]),
                json.loads(file["problem"][()]),
                json.loads(file["result"][()]),
            )

    def comparison_rule(self) -> int:
        with self._open() as file:
            return int(file.attrs.get("comparisons", 1))

    def entry(self, stage: int, name: str, number: int) -> Any:
        """One number of a stage's `value` or `policy`."""
        with self._open() as file:
            return file[f"stages/{stage}/{name}"][number].item()

    def in_memory(self) -> Archive:
        return self if isinstance(self.source, bytes) else Archive(self.source.read_bytes(), self.run)
