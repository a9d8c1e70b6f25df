"""A simulated cluster under the real masters, with their real messages, log and store.

The clock runs with the master's own work, jumps over its sleep, and stands still while a worker's task is carried out.
That task's reply arrives once the time that it took, or was charged, has passed. So each rank has a core, the network
has the latency of shared memory, and the disk serves all ranks as fast as it serves one.
"""

import heapq
import itertools
import pickle
import random
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from mpi4py import MPI

from vdp_mpi.kernels import Kernel
from vdp_mpi.parallel import Team, Worker
from vdp_mpi.parallel.messages import Channel, pause
from vdp_mpi.parallel.team import _Ending, _Order

_real = time.perf_counter


class Clock:
    def __init__(self) -> None:
        self.ahead = 0.0

    def now(self) -> float:
        return _real() + self.ahead

    def sleep(self, seconds: float) -> None:
        self.ahead += seconds


@contextmanager
def simulated_time() -> Iterator[Clock]:
    clock = Clock()
    with (
        patch.multiple(time, monotonic=clock.now, perf_counter=clock.now, sleep=clock.sleep),
        patch("vdp_mpi.clock.now", clock.now),
    ):
        yield clock


class _Network(Channel):
    """Each message, either way, passes through the MPI library from this rank to itself, on the master's clock."""

    def __init__(self, start: Callable[[int, Any], tuple[float, _Ending]], clock: Clock) -> None:
        super().__init__(MPI.COMM_SELF, {})
        self._start, self._clock = start, clock
        self._replies: list[tuple[float, int, int, bytes]] = []
        self._count = itertools.count()

    def send(self, ranks: list[int], message: Any) -> None:
        data = self._pickled(message)
        for rank in ranks:
            self.comm.Sendrecv(data, 0, recvbuf=bytearray(len(data)))
            if message[0] is _Order.RUN:
                now = self._clock.now()
                due, ending = self._start(rank, pickle.loads(data)[1])
                heapq.heappush(self._replies, (due, next(self._count), rank, pickle.dumps((ending, False))))
                self._clock.ahead = now - _real()

    def receive(self) -> tuple[int, Any] | None:
        if not self._replies or self._replies[0][0] > self._clock.now():
            return None
        *_, rank, data = heapq.heappop(self._replies)
        self._sending.append((self.comm.Isend(data, 0), data))
        return rank, super().receive()[1]


class _Future(futures.Future):
    due: float

    def done(self) -> bool:
        return time.monotonic() >= self.due


class Cluster(Team):
    def __init__(self, ranks: int, kernel: Kernel, clock: Clock) -> None:
        super().__init__()
        self.size = ranks
        self.workers = [self.worker, *(Worker() for _ in range(ranks - 1))]
        for worker in self.workers:
            worker.kernel = kernel
        self.busy_seconds = 0.0
        self.tasks = 0
        self._clock = clock
        self._channel = _Network(self._carry_out, clock)
        self._idle_since = [clock.now()] * ranks

    def _carry_out(self, rank: int, task: Any) -> tuple[float, _Ending]:
        """The time of the reply, and the reply. An idle worker sleeps between its looks for a message."""
        self._clock.sleep(random.random() * pause(self._idle_since[rank]))
        began = self._clock.now()
        reply = task(self.workers[rank])
        self._idle_since[rank] = due = self._clock.now()
        self.busy_seconds += due - began
        self.tasks += 1
        return due, _Ending(reply)

    def _start(self, task: Any) -> None:
        now = self._clock.now()
        self._running = _Future()
        self._running.due, ending = self._carry_out(0, task)
        self._running.set_result(ending.value)
        self._clock.ahead = now - _real()

    def _sleep(self, seconds: float) -> None:
        if self._running:
            seconds = min(seconds, max(self._running.due - self._clock.now(), 0))
        self._clock.sleep(seconds)
