"""What Unix has and Windows lacks. Everything here works, or fails in a known way, without it."""

import errno
import os
import signal
import sys

IS_UNIX = hasattr(os, "fork")
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGUSR1", "SIGTERM", "SIGINT") if hasattr(signal, name)]


def lock_at_once(file: int) -> None:
    """Lock an open file until it is closed, or until this process dies.

    Raises BlockingIOError if another has the lock, and another OSError if there are no such locks here.
    """
    if not IS_UNIX:
        raise OSError(errno.ENOLCK, "this system has no flock")
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def write_at(file: int, data: bytes | memoryview, offset: int) -> int:
    """Write to a file that no other thread has open under this number. Returns how many bytes were written."""
    os.lseek(file, offset, os.SEEK_SET)
    return os.write(file, data)


def peak_memory() -> int | None:
    """Return the most bytes that this process has held, if the system tells."""
    if not IS_UNIX:
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
