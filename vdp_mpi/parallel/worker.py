"""What a rank holds between its tasks."""

import signal
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..kernels import Kernel


class Worker:
    kernel: Kernel
    """Put there by the first task of a run."""

    def __init__(self) -> None:
        self.stop = np.zeros(1, np.int32)
        """Set to ask the running task to end. The compiled kernels read it too."""
        self.signalled = False

    def interrupt(self, *_: Any) -> None:
        self.signalled = True
        self.stop[0] = 1

    def catch_signals(self) -> None:
        for number in signal.SIGUSR1, signal.SIGTERM, signal.SIGINT:
            signal.signal(number, self.interrupt)


Reply = TypeVar("Reply")
Task = Callable[[Worker], Reply]
