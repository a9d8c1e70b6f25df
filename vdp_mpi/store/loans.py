"""A run with no folder of its own keeps its store for each rank's result, without a copy for each.

Every rank gets a hard link in a temporary folder, and removes it with its result. The last link takes the file along.
"""

import os
import shutil
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path

from .archive import Archive

SMALL = 2**20  # bytes; such a store is simply sent


def lend(archive: Archive, ranks: int) -> Archive:
    """Return the archive that is sent to all ranks, for each to `borrow` its own from."""
    source = archive.source
    if ranks > 1 and isinstance(source, Path) and source.stat().st_size > SMALL:
        folder = Path(tempfile.mkdtemp(prefix="vdp-mpi-"))
        try:
            for rank in range(ranks):
                os.link(source, folder / f"{rank}.h5")
            return Archive(folder, archive.run)
        except OSError:
            shutil.rmtree(folder, ignore_errors=True)
    return archive.in_memory()


def borrow(lent: Archive, rank: int) -> Archive:
    if isinstance(lent.source, bytes):
        return lent
    path = lent.source / f"{rank}.h5"
    archive = Archive(path, lent.run)
    weakref.finalize(archive, _give_back, path)
    return archive


def _give_back(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
        path.parent.rmdir()
