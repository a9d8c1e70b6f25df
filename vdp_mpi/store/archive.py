"""Reading store.h5: one plain HDF5 file with the tables, the problem and the result."""

from __future__ import annotations

import io
import json
import os
import platform
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Floats, Ints
from ..errors import ProblemError
from ..version import __version__
from .tables import stored

FORMAT = 1
TIMINGS = np.dtype([("rank", "<i8"), ("histories", "<i8"), ("compute", "<f8"), ("comm", "<f8"), ("select", "<f8")])
CHECKSUMS = np.dtype([("start", "<i8"), ("stop", "<i8"), ("crc32", "<u4")])


def environment() -> dict[str, Any]:
    """Return the versions and hardware, without the host's name."""
    processor = platform.machine()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="utf-8") as info:
        processor = next(line for line in info if line.startswith("model name")).split(":", 1)[1].strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = {"vdp-mpi": __version__, "python": platform.python_version(), "numpy": np.__version__}
    return {
        "versions": versions | {"h5py": h5py.__version__, "hdf5": h5py.version.hdf5_version},
        "hardware": {"processor": processor, "cores": cores, "system": f"{platform.system()} {platform.machine()}"},
    }


def _read(file: h5py.File, stage: int, start: int, stop: int, checksum: int | None) -> tuple[Floats, Ints]:
    group = file[f"stages/{stage}"]
    value = group["value"][start:stop]
    policy = group["policy"][start:stop] if "policy" in group else np.zeros(0, int)
    if checksum not in (None, stored(file.attrs["run"], stage, start, value, policy).checksum):
        raise ValueError(f"histories {start} to {stop} of stage {stage} fail their checksum")
    return value, policy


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
        """Return this store tied to its run, the problem and the result."""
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

    def entry(self, stage: int, number: int) -> tuple[float, int]:
        """Return V and the policy of one history, checked with its slice. Version 1.0 wrote no checksums."""
        with self._open() as file:
            start, stop, checksum = number, number + 1, None
            if "checksums" in file:
                slices = file[f"checksums/{stage}"][:]
                start, stop, checksum = slices[np.searchsorted(slices["stop"], number, "right")].tolist()
            value, policy = _read(file, stage, start, stop, checksum)
            return float(value[number - start]), int(policy[number - start]) if len(policy) else 0

    def verify(self) -> None:
        """Read every table against its checksums."""
        with self._open() as file:
            for stage, slices in file.get("checksums", {}).items():
                for start, stop, checksum in slices[:].tolist():
                    _read(file, int(stage), start, stop, checksum)

    def in_memory(self) -> Archive:
        return self if isinstance(self.source, bytes) else Archive(self.source.read_bytes(), self.run)
