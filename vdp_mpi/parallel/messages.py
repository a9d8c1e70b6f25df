"""Sends Python objects between ranks. Its waits sleep, since blocking MPI calls spin and starve the busy ranks."""

import io
import pickle
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py.MPI import Comm


def pause(since: float, longest: float = 0.01) -> float:
    """Return how long to sleep before the next poll: a tenth of the wait so far, within limits."""
    return min(max((time.monotonic() - since) / 10, 5e-5), longest)


def until(ready: Callable[[], object]) -> None:
    since = time.monotonic()
    while not ready():
        time.sleep(pause(since))


class _Pickler(pickle.Pickler):
    names: dict[int, str]

    def persistent_id(self, value: object) -> str | None:
        return self.names.get(id(value))


class _Unpickler(pickle.Unpickler):
    local: Mapping[str, object]

    def persistent_load(self, name: str) -> object:
        return self.local[name]


class Channel:
    """Non-blocking messages of pickled objects, on a private copy of a communicator.

    `local` names the objects that cannot be pickled, such as lambdas. Each rank has its own copy, and only the name is
    sent.
    """

    def __init__(self, comm: "Comm", local: Mapping[str, object]) -> None:
        from mpi4py import MPI

        self._status = MPI.Status()
        self._local = local
        self.comm, request = comm.Idup()  # the caller's own messages stay apart from ours
        until(request.Test)
        self._sending: deque[tuple[MPI.Request, bytes]] = deque()

    def send(self, ranks: list[int], message: object) -> None:
        data = self._pickled(message)
        self._sending.extend((self.comm.Isend(data, rank), data) for rank in ranks)

    def _pickled(self, message: object) -> bytes:
        if not self._local:
            return pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        buffer = io.BytesIO()
        pickler = _Pickler(buffer, pickle.HIGHEST_PROTOCOL)
        pickler.names = {id(value): name for name, value in self._local.items()}
        pickler.dump(message)
        return buffer.getvalue()

    def sent(self) -> bool:
        """Release the buffers of the finished sends, and return whether all are finished."""
        while self._sending and self._sending[0][0].Test():
            self._sending.popleft()
        return not self._sending

    def receive(self) -> tuple[int, Any] | None:
        """Return the sender's rank and the message, or None if none has come."""
        self.sent()
        status = self._status
        # The first probe may only drive the library's progress.
        found = self.comm.Improbe(status=status) or self.comm.Improbe(status=status)
        if found is None:
            return None
        data = bytearray(status.Get_count())
        until(found.Irecv(data).Test)
        unpickler = _Unpickler(io.BytesIO(data))
        unpickler.local = self._local
        return status.source, unpickler.load()

    def close(self) -> None:
        until(self.sent)
        self.comm.Free()
