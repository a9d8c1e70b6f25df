"""Writing so that a kill leaves the old file or the new one, and a failure says what to do."""

import errno
import json
import os
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import RunError
from ..system import write_at

Piece = tuple[int, bytes | memoryview]
"""An offset in a file, and what belongs there."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free some space there" if full else "Make the folder writable, or choose another with --out"
        message = f"Cannot write {path}: {error.strerror or error}.\n{cure}; then the same command goes on."
        raise RunError(message) from None


def replace_file(path: Path, data: bytes | memoryview, durable: bool = True) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    with writing(path):
        try:
            with temporary.open("wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            with suppress(OSError):
                temporary.unlink()


def write_pieces(file: int, pieces: Iterable[Piece]) -> None:
    for at, data in pieces:
        done = 0
        while done < len(data):
            done += write_at(file, data[done:], at + done)


def sealed(content: object) -> bytes:
    """Return one line of JSON with its checksum. NumPy's scalars and arrays are written as Python's."""
    text = json.dumps(content, default=lambda value: value.tolist())
    return f'{{"crc32": {zlib.crc32(text.encode())}, "content": {text}}}\n'.encode()


def unsealed(line: bytes) -> Any:
    """Return what `sealed` was given, or None if the line has been damaged."""
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        content = json.loads(line)["content"]
        if sealed(content).strip() == line.strip():
            return content
    return None
