"""C source to a loaded library, through a cache. Each build has a unique name, and is renamed into place."""

import ctypes
import fcntl
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import RunError

_BASE = ["-O2", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
_UNSAFE = ("-Ofast", "-ffast-math", "-funsafe-math-optimizations", "-ffinite-math-only", "-fno-honor-")
_WIDE = ["-march=native", "-mprefer-vector-width=512"]
_ATTEMPTS = [([*_WIDE, "-DVECTOR_MATH"], ["-lmvec"]), (_WIDE, []), (["-mcpu=native"], []), ([], [])]

Ways = list[tuple[list[str], list[str]]]


def compiler() -> list[str]:
    named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(command[0]):
            return [path, *command[1:]]
    raise RunError(f"the C compiler '{named[0]}' that CC names was not found" if named else "no C compiler was found")


def commands(fuse: bool = True) -> Ways:
    """The ways to build, best first: what goes before the source file, and what after.

    With `fuse`, a·b + c may be rounded once. That is quicker, and gives other last bits than NumPy does.
    """
    extra = [flag for flag in shlex.split(os.environ.get("CFLAGS", "")) if not flag.startswith(_UNSAFE)]
    extra = ["-ffp-contract=fast", *extra] if fuse else [*extra, "-ffp-contract=off"]
    return [([*compiler(), *_BASE, *flags, *extra], [*libraries, "-lm"]) for flags, libraries in _ATTEMPTS]


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as info:
        first = info.read(16384).split("\n\n")[0].splitlines()
        return "".join(line for line in first if line.startswith(("model", "flags", "Features", "CPU ")))
    return platform.processor() + platform.node()


def _cache() -> Path | None:
    with suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vdp-mpi"
        folder = Path(os.environ.get("VDP_MPI_CACHE") or base)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK) and folder.stat().st_uid == os.getuid():
            return folder
    return None


def _key(source: str, fuse: bool) -> tuple[str, Ways]:
    try:
        ways = commands(fuse)
    except ValueError as error:
        raise RunError(f"CC or CFLAGS cannot be read: {error}") from None
    stamp = os.stat(ways[0][0][0])
    identity = [source, ways, stamp.st_mtime, stamp.st_size, platform.machine(), platform.libc_ver(), _processor()]
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:32], ways


def _cached(cache: Path, key: str) -> ctypes.CDLL | None:
    for path in cache.glob(f"{key}-*.so"):
        with suppress(OSError):
            if path.stem.endswith(_digest(path)):  # loading a damaged library would crash
                return ctypes.CDLL(str(path))
    return None


def is_cached(source: str, fuse: bool) -> bool:
    key, cache = _key(source, fuse)[0], _cache()
    return bool(cache and _cached(cache, key))


@contextmanager
def _turn(cache: Path, key: str) -> Iterator[None]:
    """So that ranks which want one kernel at once build it once. A kill frees it, and nothing is wrong without it."""
    path = cache / f"{key}.lock"
    with path.open("wb") as file:
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def load(source: str, fuse: bool) -> ctypes.CDLL:
    key, ways = _key(source, fuse)
    if cache := _cache():
        if library := _cached(cache, key):
            return library
        with suppress(OSError), _turn(cache, key):
            return _cached(cache, key) or _build(source, ways, cache, key)
    try:
        return _build(source, ways, None, key)
    except OSError as error:
        raise RunError(f"the kernel cannot be built: {error}") from None


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _build(source: str, ways: Ways, cache: Path | None, key: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(prefix="build-", dir=cache) as folder:
        file = Path(folder, "kernel.c")
        file.write_text(source, encoding="utf-8")
        for attempt, (before, after) in enumerate(ways):
            built = Path(folder, f"{attempt}.so")
            done = subprocess.run(
                [*before, str(file), "-o", str(built), *after],
                capture_output=True,
                text=True,
                errors="replace",
                stdin=subprocess.DEVNULL,
                env=dict(os.environ),
                start_new_session=True,  # a launcher signals the whole process group
            )
            reason = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr.strip()[-200:])
            if done.returncode == 0:
                try:
                    library = ctypes.CDLL(str(built))  # fails where libmvec lacks a function
                except OSError as error:
                    reason = str(error)
                    continue
                if cache:
                    built.replace(cache / f"{key}-{_digest(built)}.so")
                return library
    raise RunError(f"the C compiler failed: {reason or f'exit status {done.returncode}'}")
