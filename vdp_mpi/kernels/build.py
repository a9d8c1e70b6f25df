"""Compiles C source into a shared library and loads it. A library that is in the cache is not compiled again."""

import ctypes
import errno
import hashlib
import os
import platform
import shlex
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from .. import clock
from ..errors import RunError
from ..system import IS_UNIX
from . import arithmetic, cache

_BASE = ["-O2", "-std=gnu11", "-shared", "-fPIC"]
_WIDE = ["-march=native", "-mprefer-vector-width=512"]
_ATTEMPTS = [([*_WIDE, "-DVECTOR_MATH"], ["-lmvec"]), (_WIDE, []), (["-mcpu=native"], []), ([], [])]

Ways = list[tuple[list[str], list[str]]]
_loaded: dict[str, ctypes.CDLL] = {}


def compiler() -> list[str]:
    if not IS_UNIX:
        raise RunError("C kernels are not built on Windows")
    named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(command[0]):
            return [path, *arithmetic.without_fast_math(command[1:])]
    raise RunError(f"the C compiler '{named[0]}' that CC names was not found" if named else "no C compiler was found")


def commands(fuse: bool = True) -> Ways:
    """Return the compiler commands to try, best first. Each is the words before the source file and those after it.

    With `fuse`, a·b + c may be rounded once. That is quicker, and gives other last bits than NumPy does.
    """
    extra = arithmetic.without_fast_math(shlex.split(os.environ.get("CFLAGS", "")))
    extra += arithmetic.strict_flags([*compiler(), *extra], fuse)
    return [([*compiler(), *_BASE, *flags, *extra], [*libraries, "-lm"]) for flags, libraries in _ATTEMPTS]


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as info:
        first = info.read(16384).split("\n\n")[0].splitlines()
        return "".join(line for line in first if line.startswith(("model", "flags", "Features", "CPU ")))
    return platform.processor() + platform.node()


def _key(source: str, fuse: bool) -> tuple[str, Ways]:
    """Return the library's key in the cache, and the commands. The key covers the source, compiler and processor."""
    try:
        ways = commands(fuse)
    except ValueError as error:
        raise RunError(f"CC or CFLAGS cannot be read: {error}") from None
    stamp = os.stat(ways[0][0][0])
    identity = [source, ways, stamp.st_mtime, stamp.st_size, platform.machine(), platform.libc_ver(), _processor()]
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:32], ways


def is_cached(source: str, fuse: bool) -> bool:
    key = _key(source, fuse)[0]
    return key in _loaded or cache.find(key) is not None


def load(source: str, fuse: bool) -> ctypes.CDLL:
    """Return the library of this source. Raises RunError, with the reason, if it cannot be built or loaded."""
    key, ways = _key(source, fuse)
    if key in _loaded:
        return _loaded[key]
    failures = []
    for place in _places():
        try:
            with tempfile.TemporaryDirectory(prefix="vdp-mpi-", dir=place, ignore_cleanup_errors=True) as folder:
                if os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0):
                    raise OSError("it is mounted noexec")
                return _loaded.setdefault(key, _load_in(Path(folder), source, ways, key))
        except OSError as error:
            failures.append(f"{place}: {error.strerror or error}")
    raise RunError(f"no folder can hold the kernel ({'; '.join(failures)}); name one in TMPDIR")


def _places() -> list[str]:
    """Return the folders in which a kernel may be built and loaded, with those of this host first."""
    places = [os.environ.get("TMPDIR"), "/tmp", "/var/tmp", "/dev/shm", cache.folder()]
    return [str(place) for place in dict.fromkeys(places) if place]


def _load_in(folder: Path, source: str, ways: Ways, key: str) -> ctypes.CDLL:
    found = cache.find(key)
    if found is None:
        with cache.turn(key):
            found = cache.find(key)
            if found is None:
                library, built = _build(folder, source, ways)
                cache.publish(key, built)
                return library
    copy = folder / "kernel.so"
    copy.write_bytes(found)
    return ctypes.CDLL(str(copy))


def _compile(command: list[str], folder: Path) -> tuple[int, str]:
    """Return the compiler's exit status and its messages. A limit of the clock ends it, with all that it started."""
    try:
        job = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env=dict(os.environ, TMPDIR=str(folder), LC_ALL="C"),
            start_new_session=True,  # a launcher signals the whole process group
        )
    except OSError as error:
        raise RunError(f"the C compiler cannot be started: {error}") from None
    with job:
        try:
            while True:
                with suppress(subprocess.TimeoutExpired):
                    messages = job.communicate(timeout=cache.POLL)[1]
                    return job.returncode, messages
                clock.spend()
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
            raise


def _build(folder: Path, source: str, ways: Ways) -> tuple[ctypes.CDLL, bytes]:
    file = folder / "kernel.c"
    file.write_text(source + arithmetic.PROBE, encoding="utf-8")
    for attempt, (before, after) in enumerate(ways):
        built = folder / f"{attempt}.so"
        status, messages = _compile([*before, str(file), "-o", str(built), *after], folder)
        reason = next((line for line in messages.splitlines() if "error" in line), messages.strip()[-200:])
        for number in errno.ENOSPC, errno.EDQUOT:
            if os.strerror(number) in messages:
                raise OSError(number, os.strerror(number))
        if status == 0:
            try:
                library = ctypes.CDLL(str(built))
            except OSError as error:  # libmvec may lack a function
                reason = str(error)
                continue
            if not arithmetic.keeps_ieee(library):
                raise RunError("the C compiler does not keep to IEEE arithmetic; take fast-math out of CC and CFLAGS")
            return library, built.read_bytes()
    raise RunError(f"the C compiler failed: {reason or f'exit status {status}'}")
