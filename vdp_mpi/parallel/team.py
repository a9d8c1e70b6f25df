"""A master and its workers. Rank 0 leads; every rank, the master too, runs one task at a time in a second thread.

The main threads only wait and pass messages. So signal handlers always run, a stop reaches a rank in the middle of a
task, and the master hands out work while it computes. Every rank returns or raises what the leader did.
"""

import pickle
import time
import traceback
from collections.abc import Callable, Iterable, Mapping, Set
from concurrent import futures
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ..errors import ProblemError, RunError, Stopped
from .messages import Channel, pause
from .worker import Reply, Task, Worker

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

Returned = TypeVar("Returned")
TASK_SECONDS = 1e-4  # the master's time to hand out one task and to take its reply


class Host(NamedTuple):
    name: str
    cores: int


class _Order(Enum):
    RUN = "a task"
    HALT = "end the running task early"
    END = "the leader's outcome"


@dataclass(frozen=True)
class _Ending:
    """What a task or the leader returned, or else what it raised."""

    value: Any = None
    error: BaseException | None = None

    def reply(self) -> Any:
        if self.error:
            raise self.error
        return self.value


def _portable(error: BaseException, rank: int) -> BaseException:
    """Return the error in a form that any rank can unpickle."""
    if isinstance(error, ProblemError | RunError | KeyboardInterrupt):
        return error
    portable = RunError(f"Rank {rank} failed: {error!r}")
    portable.add_note("".join(traceback.format_exception(error)))
    return portable


class Team:
    """The ranks of a communicator, or this process alone if there is none. See `Channel` for `local`."""

    def __init__(
        self, comm: "Comm | None" = None, worker: Worker | None = None, local: Mapping[str, object] | None = None
    ) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.worker = worker or Worker()
        self.hosts: list[Host] = []
        """The host of each rank, once the leader has asked."""
        self._receivers: dict[int, Callable[[int, Any], None]] = {}
        self._channel = Channel(comm, local or {}) if comm is not None and comm.size > 1 else None
        self._thread = futures.ThreadPoolExecutor(1)
        self._running: futures.Future[Any] | None = None
        self._submitted = 0.0

    def lead(self, work: Callable[["Team"], Returned]) -> Returned:
        """Every rank calls this once. Rank 0 does the work, and the others serve it."""
        try:
            if self.rank:
                return self._serve().reply()
            try:
                outcome = work(self)
                self._dismiss(_Ending(outcome))
            except BaseException as error:
                self._dismiss(_Ending(error=_portable(error, 0)))
                raise
            return outcome
        finally:
            self._thread.shutdown()
            if self._channel:
                self._channel.close()

    def by_host(self) -> dict[Host, list[int]]:
        found: dict[Host, list[int]] = {}
        for rank, host in enumerate(self.hosts):
            found.setdefault(host, []).append(rank)
        return found

    def with_cores(self) -> list[int]:
        """Return the ranks, but only one for each core of a host that has more than two for each."""
        hosts = self.by_host().items()
        crowded = {rank for host, ranks in hosts if len(ranks) > 2 * host.cores for rank in ranks[host.cores :]}
        return [rank for rank in range(self.size) if rank not in crowded]

    @property
    def busy(self) -> Set[int]:
        return self._receivers.keys()

    def submit(self, ranks: Iterable[int], task: Task[Reply], receive: Callable[[int, Reply], None]) -> None:
        """Start the task on these idle ranks. `wait` or `halt` hands `receive` each rank with its reply."""
        ranks = list(ranks)
        if self._channel and (others := [rank for rank in ranks if rank]):
            self._channel.send(others, (_Order.RUN, task))
        self._receivers |= dict.fromkeys(ranks, receive)
        self._submitted = time.monotonic()
        if 0 in ranks:
            self._start(task)

    def wait(self, seconds: float) -> int | None:
        """Take the next reply, and return its rank; None if none comes in time. Raises what the task raised."""
        finished = self._next_to_finish(seconds)
        if finished is None:
            return None
        rank, ending = finished
        self._receivers.pop(rank)(rank, ending.reply())
        return rank

    def ask(self, ranks: Iterable[int], task: Task[Reply]) -> list[Reply]:
        """Run one task on each of these idle ranks. If any fails, raise the error of the lowest."""
        replies: dict[int, Reply] = {}
        errors: dict[int, BaseException] = {}
        self.submit(ranks, task, replies.__setitem__)
        while self.busy:
            errors |= self.halt() if self.worker.signalled else self._take_without_raising(0.1)
        if errors:
            raise errors[min(errors)]
        return [replies[rank] for rank in sorted(replies)]

    def halt(self) -> dict[int, BaseException]:
        """Ask the running tasks to end, and take their replies. Returns the errors of those that gave none."""
        self.worker.stop[0] = 1
        if self._channel:
            self._channel.send(sorted(self.busy - {0}), (_Order.HALT, None))
        errors: dict[int, BaseException] = {}
        while self.busy:
            errors |= self._take_without_raising(1)
        return errors

    def _take_without_raising(self, seconds: float) -> dict[int, BaseException]:
        if finished := self._next_to_finish(seconds):
            rank, ending = finished
            receive = self._receivers.pop(rank)
            if ending.error:
                return {rank: ending.error}
            receive(rank, ending.value)
        return {}

    def _next_to_finish(self, seconds: float) -> tuple[int, _Ending] | None:
        since = time.monotonic()
        while True:
            if self._running and self._running.done():
                return 0, self._finish()
            if self._channel and (message := self._channel.receive()):
                rank, (ending, signalled) = message
                self.worker.signalled |= signalled
                return rank, ending
            if (left := since + seconds - time.monotonic()) <= 0:
                return None
            # Each look for a message interrupts the master's own task.
            expects_message = len(self.busy) > (0 in self.busy)
            self._sleep(min(pause(self._submitted, 0.005) if expects_message else 0.1, left))

    def _start(self, task: Task[Any]) -> None:
        self.worker.stop[0] = 0
        if self.worker.signalled:
            self.worker.stop[0] = 1
        self._running = self._thread.submit(task, self.worker)

    def _finish(self) -> _Ending:
        assert self._running
        done, self._running = self._running, None
        if error := done.exception():
            return _Ending(error=_portable(error, self.rank) if self.rank else error)
        return _Ending(done.result())

    def _sleep(self, seconds: float) -> None:
        if self._running:
            futures.wait([self._running], seconds)
        else:
            time.sleep(seconds)

    def _dismiss(self, ending: _Ending) -> None:
        self._receivers = dict.fromkeys(self.busy, lambda rank, reply: None)
        self.halt()
        if self._channel:
            self._channel.send(list(range(1, self.size)), (_Order.END, ending))

    def _serve(self) -> _Ending:
        assert self._channel
        since = time.monotonic()
        while True:
            try:
                if self._running and self._running.done():
                    self._channel.send([0], (self._finish(), self.worker.signalled))
                    since = time.monotonic()
                elif message := self._channel.receive():
                    order, content = message[1]
                    if order is _Order.END:
                        return content
                    if order is _Order.RUN:
                        self._start(content)
                    else:
                        self.worker.stop[0] = 1
                else:
                    self._sleep(0.1 if self._running else pause(since))
            except KeyboardInterrupt:
                self.worker.interrupt()
            except (pickle.PickleError, KeyError, ImportError, AttributeError) as error:  # the ranks' programs differ
                self._channel.send([0], (_Ending(error=_portable(error, self.rank)), False))
            except BaseException:
                traceback.print_exc()
                self._channel.comm.Abort(1)

    def check(self, deadline: float) -> None:
        """Raise Stopped if any rank has had a signal, or if the deadline has passed."""
        if self.worker.signalled or time.monotonic() > deadline:
            raise Stopped("Stopped by a signal" if self.worker.signalled else "Stopped at the time limit")
