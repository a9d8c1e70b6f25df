"""Work and time. Work is counted from sizes and operation counts, so it is the same in every run. Time only stops.

The inner loops call `spend`, which adds to the running thread's count. It is also where a computation is cut off from
outside: within `with limit(...)` it raises Stopped once the limit has passed. A unit of work is about a second of one
core.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .errors import Stopped

now = time.monotonic


class _Meter(threading.local):
    work = 0.0
    deadline = math.inf
    stops: tuple[Callable[[], object], ...] = ()


_meter = _Meter()


def spend(work: float = 0.0) -> None:
    """Count this work. Raises Stopped if a limit around the caller has passed."""
    meter = _meter
    meter.work += work
    if meter.deadline < math.inf and now() > meter.deadline:
        raise Stopped("Stopped at the time limit")
    for stop in meter.stops:
        if stop():
            raise Stopped("Stopped by a signal")


def spent() -> float:
    """Return the work that this thread has counted so far."""
    return _meter.work


def reset() -> None:
    """Count from 0 again, so that the round-off of a count does not depend on what the thread did before."""
    _meter.work = 0.0


def left() -> float:
    """Return the seconds until the deadline of the limits around the caller."""
    return _meter.deadline - now()


@contextmanager
def limit(deadline: float = math.inf, stop: Callable[[], object] | None = None) -> Iterator[None]:
    """Within this, `spend` raises Stopped after the deadline, a reading of `now`, or once `stop()` is true.

    Limits nest, and hold for the thread that sets them.
    """
    outer = _meter.deadline, _meter.stops
    _meter.deadline = min(deadline, _meter.deadline)
    _meter.stops += (stop,) if stop else ()
    try:
        yield
    finally:
        _meter.deadline, _meter.stops = outer


@contextmanager
def uncounted() -> Iterator[None]:
    """Leave work whose result is cached out of the count, or a second search would take another course."""
    before = _meter.work
    try:
        yield
    finally:
        _meter.work = before
