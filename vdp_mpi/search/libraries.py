"""The search's fixed C sources. Unlike a kernel they do not depend on the problem, and each has a twin in NumPy."""

import ctypes
import threading
from contextlib import suppress
from functools import cache

from .. import clock
from ..errors import RunError, Stopped
from ..kernels import DeferredKernel, Kernel, build
from ..kernels.compiled import CompiledKernel
from ..kernels.deferred import PATIENCE


@cache
@clock.uncounted()
def library(source: str) -> ctypes.CDLL | None:
    """Return None if it cannot be built."""
    try:
        return build.load(source, False)
    except RunError:
        return None


def _build(source: str) -> None:
    """A process that is ending waits only a little for this, as for a deferred kernel."""
    last_seen = clock.now()

    def is_given_up() -> bool:
        nonlocal last_seen
        last_seen = clock.now() if threading.main_thread().is_alive() else last_seen
        return clock.now() > last_seen + PATIENCE

    with suppress(Stopped), clock.limit(stop=is_given_up):
        library(source)


@cache
def _builder(source: str) -> threading.Thread:
    thread = threading.Thread(target=_build, args=[source], daemon=False)  # a daemon would leave its compiler running
    thread.start()
    return thread


def may_use(source: str, kernel: Kernel) -> bool:
    """Return whether this source goes with the kernel's back end. One that does not wait for a compiler never waits."""
    if isinstance(kernel, DeferredKernel):
        return build.is_cached(source, False) or not _builder(source).is_alive()
    return isinstance(kernel, CompiledKernel)
