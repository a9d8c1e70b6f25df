"""The search's fixed C sources. Unlike a kernel they do not depend on the problem, and each has a twin in NumPy."""

import ctypes
import threading
from functools import cache

from .. import clock
from ..errors import RunError
from ..kernels import DeferredKernel, Kernel, build
from ..kernels.compiled import CompiledKernel


@cache
@clock.uncounted()
def library(source: str) -> ctypes.CDLL | None:
    """Return None if it cannot be built."""
    try:
        return build.load(source, False)
    except RunError:
        return None


@cache
def _builder(source: str) -> threading.Thread:
    thread = threading.Thread(target=library, args=[source])
    thread.start()
    return thread


def may_use(source: str, kernel: Kernel) -> bool:
    """Return whether this source goes with the kernel's back end. One that does not wait for a compiler never waits."""
    if isinstance(kernel, DeferredKernel):
        return build.is_cached(source, False) or not _builder(source).is_alive()
    return isinstance(kernel, CompiledKernel)
