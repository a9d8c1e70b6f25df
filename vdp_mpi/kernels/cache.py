"""Built kernels, kept between runs in a folder that several hosts may share.

A file's name has its key and the digest of its bytes. It is never replaced while it is sound, and never loaded where it
lies: on NFS a process dies if another host takes away a library that it has mapped.
"""

import hashlib
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from .. import clock
from ..system import lock_at_once

POLL = 0.02  # seconds between looks at the clock, while waiting for a compiler


def folder() -> Path | None:
    """Return the cache's folder, or None if this user has none that can be written."""
    with suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vdp-mpi"
        path = Path(os.environ.get("VDP_MPI_CACHE") or base)
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(path, os.W_OK) and path.stat().st_uid == os.getuid():
            return path
    return None


def _name(key: str, library: bytes) -> str:
    return f"{key}-{hashlib.sha256(library).hexdigest()[:16]}.so"


def find(key: str) -> bytes | None:
    """Return the bytes of the library with this key, if the cache has a sound copy."""
    place = folder()
    for path in place.glob(f"{key}-*.so") if place else ():
        with suppress(OSError):
            library = path.read_bytes()
            if path.name == _name(key, library):
                return library
            path.unlink()  # loading a damaged library would crash
    return None


def publish(key: str, library: bytes) -> None:
    """Add a library to the cache. If the disk is full, or another host was first, this does nothing."""
    if place := folder():
        with suppress(OSError), tempfile.NamedTemporaryFile(prefix=".build-", dir=place) as file:
            file.write(library)
            file.flush()
            os.link(file.name, place / _name(key, library))


@contextmanager
def turn(key: str) -> Iterator[None]:
    """Hold a lock on this key, so that ranks which want the same kernel at once build it only once.

    The lock dies with its process. Where there are no locks, each rank builds its own copy.
    """
    place, file = folder(), None
    with suppress(OSError):
        file = (place / f"{key}.lock").open("wb") if place else None
    if file is None:
        yield
        return
    with file:
        _wait_for_lock(file)
        try:
            yield
        finally:
            with suppress(OSError):
                os.unlink(file.name)


def _wait_for_lock(file: IO[bytes]) -> None:
    """Poll for the lock, since a blocking call could not be stopped by a signal or a time limit."""
    while True:
        try:
            return lock_at_once(file.fileno())
        except BlockingIOError:
            clock.spend()
            time.sleep(POLL)
        except OSError:  # this file system has no locks
            return
