"""The run folder: finding unfinished work, and never losing an earlier run.

A run is unfinished for as long as `unfinished/run.json` exists. Only the files named in OURS are ever moved.
"""

from __future__ import annotations

import copy
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..errors import ProblemError
from .files import replace_file, sealed, unsealed, writing
from .lock import Lock

FORMAT = 3  # of `unfinished`; docs/commands.md says how the earlier ones differ
OURS = ("unfinished", "store.h5", "trajectory.csv", "stages.csv", "rounds.csv", "report.html", "result.json")


@dataclass(frozen=True)
class Manifest:
    run: str
    fingerprint: str
    method: str
    store_limit: int | None
    format: int = FORMAT


def _read(path: Path) -> Any:
    with suppress(OSError):
        return unsealed(path.read_bytes())
    return None


def _manifest(folder: Path) -> Manifest | None:
    content = _read(folder / "unfinished" / "run.json")
    if isinstance(content, dict) and content.get("format") not in range(1, FORMAT + 1):
        cause = f"its unfinished run has format {content.get('format')}, and this version reads up to {FORMAT}"
        raise ProblemError(f"{folder}: {cause}.\nUpgrade vdp-mpi, or choose another folder with --out.")
    return Manifest(**content) if content else None


def numbered_beside(folder: Path) -> dict[int, Path]:
    pattern = re.compile(re.escape(folder.name) + r"\.(\d+)")
    with suppress(OSError):
        return {int(m[1]): path for path in folder.parent.iterdir() if (m := pattern.fullmatch(path.name))}
    return {}


def next_beside(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.{max(numbered_beside(folder), default=0) + 1}")


def _move(source: Path, target: Path) -> None:
    for name in OURS:
        if (source / name).exists():
            shutil.move(source / name, target / name)


class RunFolder:
    """The folder of a run, which the master holds locked for as long as the run lasts."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.work = self.path / "unfinished"
        self.moved_to: Path | None = None
        self.manifest: Manifest
        if self.path.exists() and not self.path.is_dir():
            raise ProblemError(f"{path}: this is a file, not a folder.\nChoose another place with --out.")

    def __enter__(self) -> RunFolder:
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(self.path)
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def begun(self, fingerprint: str, method: str) -> tuple[Path, Manifest] | None:
        """Find the latest unfinished run of this problem, here or in a numbered folder. `auto` matches any method."""
        for folder in [self.path, *(path for _, path in sorted(numbered_beside(self.path).items(), reverse=True))]:
            found = _manifest(folder)
            if found and found.fingerprint == fingerprint and method in ("auto", found.method):
                return folder, found
        return None

    def open(self, fingerprint: str, method: str, store_limit: int | None) -> None:
        """Take up the unfinished run, or start one. Whatever else was here moves to a numbered folder."""
        source, manifest = self.begun(fingerprint, method) or (None, None)
        self.manifest = manifest or Manifest(uuid.uuid4().hex, fingerprint, method, store_limit)
        with writing(self.path):
            if source != self.path:
                self._make_way(source)
            self.work.mkdir(exist_ok=True)
            for leftover in [*self.work.glob(".*.part"), *self.path.glob(".*.part")]:
                if re.fullmatch(r"\.[0-9a-f]{32}\.part", leftover.name):
                    leftover.unlink()
        if not manifest or manifest.format != FORMAT:
            self.save("run", asdict(self.manifest) | {"format": FORMAT})

    def _make_way(self, source: Path | None) -> None:
        lock = Lock(source) if source else None
        try:
            if any((self.path / name).exists() for name in OURS):
                self.moved_to = next_beside(self.path)
                self.moved_to.mkdir()
                _move(self.path, self.moved_to)
            if source:
                _move(source, self.path)
        finally:
            if lock and source:
                lock.release()
                with suppress(OSError):
                    source.rmdir()

    def part(self, name: str) -> RunFolder:
        """Return the same run, with its work in a folder of that name inside this one's."""
        part = copy.copy(self)
        part.work = self.work / name
        with writing(self.work):
            part.work.mkdir(exist_ok=True)
        return part

    def discard(self, name: str) -> None:
        shutil.rmtree(self.work / name, ignore_errors=True)

    def save(self, name: str, content: object) -> None:
        replace_file(self.work / f"{name}.json", sealed(content))

    def load(self, name: str) -> Any:
        """Return what was saved, or None if it is missing or damaged."""
        return _read(self.work / f"{name}.json")

    def load_all(self, name: str) -> list[Any]:
        """Return what this folder and all its parts have saved under that name."""
        return list(filter(None, map(_read, sorted(self.work.rglob(f"{name}.json")))))

    @contextmanager
    def logging(self) -> Iterator[Callable[[object], None]]:
        """Provide a function that adds to the log. That stays open, since on NFS each close waits for the server."""
        with writing(self.work), (self.work / "log.jsonl").open("ab") as file:

            def log(entry: object) -> None:
                file.write(b"\n" + sealed(entry))  # a kill may have left half a line
                file.flush()

            yield log

    def logged(self) -> list[Any]:
        with suppress(OSError):
            return list(filter(None, map(unsealed, (self.work / "log.jsonl").read_bytes().split(b"\n"))))
        return []

    @contextmanager
    def scratch_file(self) -> Iterator[Path]:
        path = self.work / f".{uuid.uuid4().hex}.part"
        replace_file(path, b"", durable=False)
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)

    def finish(self) -> None:
        with writing(self.work):
            (self.work / "run.json").unlink(missing_ok=True)
        shutil.rmtree(self.work, ignore_errors=True)
