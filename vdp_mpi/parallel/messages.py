"""Python objects between ranks, with waits that sleep. Blocking MPI calls spin, and starve the ranks that have work."""

import io
import pickle
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any


def pause(since: float, longest: float = 0.01) -> float:
    """How long to sleep next: a tenth of the wait so far."""
    return min(max((time.monotonic() - since) / 10, 5e-5), longest)


def until(ready: Callable[[], Any]) -> None:
    since = time.monotonic()
    while not ready():
        time.sleep(pause(since))


class _Pickler(pickle.Pickler):
    names: dict[int, str]

    def persistent_id(self, value: Any) -> str | None:
        return self.names.get(id(value))


class _Unpickler(pickle.Unpickler):
    local: Mapping[str, Any]

    def persistent_load(self, name: str) -> Any:
        return self.local[name]


class Channel:
    """`local` names objects that each rank has its own copy of, and that travel by name: a lambda cannot be pickled."""

    def __init__(self, comm: Any, local: Mapping[str, Any]) -> None:
        from mpi4py import MPI

        self._status = MPI.Status()
        self._local = local
        self.comm, request = comm.Idup()  # the caller's own messages stay apart from ours
        until(request.Test)
        self._sending: deque[tuple[Any, bytes]] = deque()

    def send(self, ranks: list[int], message: Any) -> None:
        data = self._pickled(message)
        self._sending.extend((self.comm.Isend(data, rank), data) for rank in ranks)

    def _pickled(self, message: Any) -> bytes:
        if not self._local:
            return pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        buffer = io.BytesIO()
        pickler = _Pickler(buffer, pickle.HIGHEST_PROTOCOL)
        pickler.names = {id(value): name for name, value in self._local.items()}
        pickler.dump(message)
        return buffer.getvalue()

    def sent(self) -> bool:
        while self._sending and self._sending[0][0].Test():
            self._sending.popleft()
        return not self._sending

    def receive(self) -> tuple[int, Any] | None:
        """The sender and the message, if one has come."""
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
