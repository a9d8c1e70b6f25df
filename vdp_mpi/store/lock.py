"""The lock that keeps a run folder to one job.

It is `flock`, which a kill releases. Where that is missing, or does not reach across hosts, a heartbeat stands in.
"""

import errno
import os
import platform
import threading
import time
import zlib
from contextlib import suppress
from pathlib import Path

from ..errors import ProblemError
from ..system import IS_UNIX, lock_at_once, write_at

BEAT = 0.5
WATCH = 3.0


class Lock:
    def __init__(self, folder: Path) -> None:
        self._path = folder / ".lock"
        self._host = f"{zlib.crc32(platform.node().encode()):08x}".encode()
        self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        if self._in_use():
            os.close(self._file)
            raise ProblemError(
                f"{folder}: another job is using this folder.\nWait for it, or choose another with --out."
            )
        self._released = threading.Event()
        self._beat()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)
        self._heart.start()

    def _in_use(self) -> bool:
        try:
            lock_at_once(self._file)
            trusted = True
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return True
            trusted = False
        if os.fstat(self._file).st_nlink == 0:  # the holder has just left, and the next may be in already
            return True
        # Read through a fresh open, which is when NFS looks again.
        first = self._path.read_bytes()
        if not first or (trusted and first.startswith(self._host)):
            return False
        time.sleep(WATCH)
        return not self._path.exists() or self._path.read_bytes() != first

    def _beat(self) -> None:
        with suppress(OSError):
            write_at(self._file, b"%s %020d\n" % (self._host, time.time_ns()), 0)

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT):
            self._beat()
            with suppress(OSError):
                os.fsync(self._file)

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        if not IS_UNIX:  # there an open file cannot be removed
            os.close(self._file)
        with suppress(OSError):
            self._path.unlink()
        if IS_UNIX:  # there it must be gone before its lock is
            os.close(self._file)
