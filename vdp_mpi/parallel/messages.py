"""Python objects between ranks, with waits that sleep. Blocking MPI calls spin, and starve the ranks that have work."""

import io
import pickle
import time
from collections.abc import Callable, Mapping
from typing import Any


def pause(since: float, longest: float = 0.01) -> float:
    """How long to sleep next: a tenth of the wait so far."""
    return min(max((time.monotonic() - since) / 10, 5e-5), longest)


def until(ready: Callable[[], Any]) -> None:
    since = time.monotonic()
    while not ready():
        time.sleep(pause(since))


class Channel:
    """`local` names objects that each rank has its own copy of, and that travel by name: a lambda cannot be pickled."""

    def __init__(self, comm: Any, local: Mapping[str, Any]) -> None:
        from mpi4py import MPI

        self._mpi, self._local = MPI, local
        self.comm, request = comm.Idup()  # the caller's own messages stay apart from ours
        until(request.Test)
        self._sending: list[Any] = []

    def send(self, ranks: list[int], message: Any) -> None:
        names = {id(value): name for name, value in self._local.items()}

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: Any) -> str | None:
                return names.get(id(value))

        buffer = io.BytesIO()
        (Pickler if names else pickle.Pickler)(buffer, pickle.HIGHEST_PROTOCOL).dump(message)
        data = buffer.getvalue()
        self._sending += [(self.comm.Isend(data, rank), data) for rank in ranks]

    def sent(self) -> bool:
        self._sending = [entry for entry in self._sending if not entry[0].Test()]
        return not self._sending

    def receive(self) -> tuple[int, Any] | None:
        """The sender and the message, if one has come."""
        self.sent()
        status, local = self._mpi.Status(), self._local
        # The first probe may only drive the library's progress.
        found = self.comm.Improbe(status=status) or self.comm.Improbe(status=status)
        if found is None:
            return None
        data = bytearray(status.Get_count())
        until(found.Irecv(data).Test)

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: str) -> Any:
                return local[name]

        return status.source, Unpickler(io.BytesIO(data)).load()

    def close(self) -> None:
        until(self.sent)
        self.comm.Free()
