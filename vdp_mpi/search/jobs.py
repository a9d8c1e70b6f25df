"""Computations that are cut off when their budget is spent, and go on from there at their next turn.

A job is a coroutine. It has a thread of its own, which runs only while its caller waits, so the mathematics is written
straight through with no state to put away. It pauses only at a `checkpoint`, by counted work and never by the clock.
"""

import threading
from collections.abc import Callable
from contextlib import suppress

from .. import clock
from ..errors import Stopped

_running = threading.local()


class Job:
    def __init__(self, compute: Callable[[], object], stop: Callable[[], object]) -> None:
        """Once `stop()` is true, the computation ends with Stopped and cannot go on."""
        self.is_done = False
        self.work = 0.0
        self._allowed = 0.0
        self._error: BaseException | None = None
        self._is_abandoned = False
        self._resumed, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        threading.Thread(target=self._compute, args=(compute, stop), daemon=True).start()

    def run(self, budget: float) -> None:
        """Go on until the end, or the first checkpoint past the budget. Raises what the computation raises."""
        before, self._allowed = self.work, self.work + budget
        self._resumed.release()
        self._paused.acquire()
        with suppress(Stopped):
            clock.spend(self.work - before)
        if self._error:
            raise self._error

    def abandon(self) -> None:
        """End the thread, and free what it holds."""
        if not self.is_done:
            self._is_abandoned = True
            with suppress(Stopped):
                self.run(0.0)

    def _compute(self, compute: Callable[[], object], stop: Callable[[], object]) -> None:
        self._resumed.acquire()
        _running.job = self
        try:
            with clock.limit(stop=lambda: self._is_abandoned or stop()):
                clock.spend()
                compute()
        except BaseException as error:
            self._error = error
        self.is_done, self.work = True, clock.spent()
        self._paused.release()

    def _pause(self) -> None:
        self.work = clock.spent()
        self._paused.release()
        self._resumed.acquire()
        clock.spend()


def checkpoint(work: float = 0.0) -> None:
    """Count this work. Within a job whose budget is spent, wait here for its next turn."""
    clock.spend(work)
    job = getattr(_running, "job", None)
    if job and clock.spent() >= job._allowed:
        job._pause()


def end_turn() -> None:
    """Wait here for the running job's next turn, whatever is left of its budget."""
    _running.job._pause()
