"""A master and its workers. Rank 0 leads; every rank, the master too, runs one task at a time in a second thread.

The main threads only wait and pass messages. So signal handlers always run, a stop reaches a rank in the middle of a
task, and the master hands out work while it computes. Whatever the leader returns or raises, every rank does.
"""

import pickle
import signal
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from concurrent import futures
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..arrays import Ints
from ..errors import ProblemError, RunError, Stopped
from .post import Post, pause

Outcome = TypeVar("Outcome")


@dataclass
class Seat:
    """What a rank's tasks share."""

    stop: Ints = field(default_factory=lambda: np.zeros(1, np.int32))
    """Set to ask the running task to end."""
    signalled: bool = False
    kept: dict[str, Any] = field(default_factory=dict)


Task = Callable[[Seat], Any]


def catch_signals(seat: Seat) -> None:
    def handler(*_: Any) -> None:
        seat.signalled, seat.stop[0] = True, 1

    for number in signal.SIGUSR1, signal.SIGTERM, signal.SIGINT:
        signal.signal(number, handler)


def _portable(error: BaseException, rank: int) -> BaseException:
    """The error in a form that any rank can unpickle."""
    if isinstance(error, ProblemError | RunError | KeyboardInterrupt):
        return error
    portable = RunError(f"Rank {rank} failed: {error!r}")
    portable.add_note("".join(traceback.format_exception(error)))
    return portable


class Team:
    def __init__(self, comm: Any = None, seat: Seat | None = None, local: Mapping[str, Any] | None = None) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.seat = seat or Seat()
        self.busy: set[int] = set()
        self._post = Post(comm, local or {}) if self.size > 1 else None
        self._thread = futures.ThreadPoolExecutor(1)
        self._running: futures.Future[Any] | None = None
        self._submitted = 0.0

    def lead(self, work: Callable[["Team"], Outcome]) -> Outcome:
        """Every rank calls this once. Rank 0 does the work, and the others serve it."""
        try:
            if self.rank:
                return self._serve()
            try:
                outcome = work(self)
                self._dismiss(outcome)
            except BaseException as error:
                self._dismiss(_portable(error, 0))
                raise
            return outcome
        finally:
            self._thread.shutdown()
            if self._post:
                self._post.close()

    def submit(self, ranks: Iterable[int], task: Task) -> None:
        ranks = list(ranks)
        if self._post and (others := [rank for rank in ranks if rank]):
            self._post.send(others, ("task", task))
        self.busy.update(ranks)
        self._submitted = time.monotonic()
        if 0 in ranks:
            self._start(task)

    def wait(self, seconds: float) -> tuple[int, Any] | None:
        """The next rank to finish and what its task returned or raised; None if none does in time."""
        since = time.monotonic()
        while True:
            if self._running and self._running.done():
                self.busy.remove(0)
                return 0, self._finish()
            if self._post and (message := self._post.receive()):
                rank, (reply, signalled) = message
                self.busy.remove(rank)
                self.seat.signalled |= signalled
                return rank, reply
            if (left := since + seconds - time.monotonic()) <= 0:
                return None
            # Each look for a message interrupts the master's own task.
            self._sleep(min(pause(self._submitted, 0.005) if self.busy - {0} else 0.1, left))

    def ask(self, ranks: Iterable[int], task: Task, deadline: float = np.inf) -> list[Any]:
        """Run one task on each of these idle ranks. If any fails, raise the error of the lowest."""
        self.submit(ranks, task)
        replies: dict[int, Any] = {}
        while self.busy:
            if self.seat.signalled or time.monotonic() > deadline:
                replies |= self.halt()
            elif finished := self.wait(0.1):
                replies[finished[0]] = finished[1]
        return [checked(replies[rank]) for rank in sorted(replies)]

    def halt(self) -> dict[int, Any]:
        """Ask the running tasks to end, and collect what they return or raise."""
        self.seat.stop[0] = 1
        if self._post:
            self._post.send(sorted(self.busy - {0}), ("halt", None))
        replies: dict[int, Any] = {}
        while self.busy:
            replies.update([finished] if (finished := self.wait(1)) else [])
        return replies

    def _start(self, task: Task) -> None:
        self.seat.stop[0] = 0
        if self.seat.signalled:
            self.seat.stop[0] = 1
        self._running = self._thread.submit(task, self.seat)

    def _finish(self) -> Any:
        assert self._running
        done, self._running = self._running, None
        return done.exception() or done.result()

    def _sleep(self, seconds: float) -> None:
        if self._running:
            futures.wait([self._running], seconds)
        else:
            time.sleep(seconds)

    def _dismiss(self, outcome: Any) -> None:
        self.halt()
        if self._post:
            self._post.send(list(range(1, self.size)), ("end", outcome))

    def _serve(self) -> Any:
        assert self._post
        since = time.monotonic()
        while True:
            try:
                if self._running and self._running.done():
                    reply = self._finish()
                    reply = _portable(reply, self.rank) if isinstance(reply, BaseException) else reply
                    self._post.send([0], (reply, self.seat.signalled))
                    since = time.monotonic()
                elif message := self._post.receive():
                    kind, content = message[1]
                    if kind == "end":
                        break
                    if kind == "task":
                        self._start(content)
                    else:
                        self.seat.stop[0] = 1
                else:
                    self._sleep(0.1 if self._running else pause(since))
            except KeyboardInterrupt:
                self.seat.signalled, self.seat.stop[0] = True, 1
            except (pickle.PickleError, KeyError, ImportError, AttributeError) as error:  # the ranks' programs differ
                self._post.send([0], (_portable(error, self.rank), False))
            except BaseException:
                traceback.print_exc()
                self._post.comm.Abort(1)
        return checked(content)

    def check(self, deadline: float) -> None:
        if self.seat.signalled or time.monotonic() > deadline:
            raise Stopped("Stopped by a signal" if self.seat.signalled else "Stopped at the time limit")


def checked(reply: Any) -> Any:
    if isinstance(reply, BaseException):
        raise reply
    return reply
