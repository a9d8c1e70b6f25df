"""What a rank holds between its tasks."""

import math
import os
import signal
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .. import clock
from ..errors import Stopped
from ..kernels import Kernel
from ..system import STOP_SIGNALS

GRACE = 6.0  # seconds from SIGTERM to a forced exit, which is safe: a kill at any moment loses no finished work


class Worker:
    kernel: Kernel
    """The rank's kernel, which the first task of a run installs."""

    def __init__(self) -> None:
        self.stop = np.zeros(1, np.int32)
        """It is set to ask the running task to end. The compiled kernels read it too."""
        self.signalled = False
        self.kept: dict[str, Any] = {}
        """What tasks leave here for later ones, by name."""

    def run(self, task: "Task[Reply]", seconds: float = math.inf) -> "Reply":
        """Run the task so that it raises Stopped once this rank is asked to stop, or after these seconds."""
        with clock.limit(clock.now() + seconds, lambda: self.stop[0]):
            return task(self)

    def until(self, deadline: float) -> AbstractContextManager[None]:
        """Return a context in which counted work raises Stopped after the deadline, or after a signal."""
        return clock.limit(deadline, lambda: self.signalled)

    def interrupt(self, *_: object) -> None:
        self.signalled = True
        self.stop[0] = 1

    def catch_signals(self) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, self.interrupt)

    def leave_soon_after_sigterm(self) -> None:
        """Make SIGTERM end the process within GRACE seconds.

        A launcher sends it when another rank has died, and an orderly stop would then wait for that rank for ever.
        """

        def handle(*_: object) -> None:
            self.interrupt()
            timer = threading.Timer(GRACE, os._exit, [Stopped.exit_status])
            timer.daemon = True
            timer.start()

        signal.signal(signal.SIGTERM, handle)


Reply = TypeVar("Reply")
Task = Callable[[Worker], Reply]


def within_limit(task: Task[Reply]) -> Task[Reply]:
    """Return the task with the caller's deadline, which does not by itself reach another thread or rank."""
    return partial(Worker.run, task=task, seconds=clock.left())
