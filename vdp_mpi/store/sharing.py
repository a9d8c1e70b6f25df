"""Whether this host sees a file that another has just made."""

import os
import time
from contextlib import suppress
from pathlib import Path

from ..arrays import Ints

PATIENCE = 65.0  # NFS remembers that a name was absent for up to `acdirmax`, by default 60 s
LOCAL = ("ext2", "ext3", "ext4", "xfs", "btrfs", "tmpfs", "overlay")


def sees(path: Path, stop: Ints) -> bool:
    deadline = time.monotonic() + PATIENCE
    while not path.exists():
        folder = next(parent for parent in path.parents if parent.exists())
        with suppress(OSError):
            os.listdir(folder)  # opening a folder makes NFS ask its server whether it has changed
        if stop[0] or time.monotonic() > deadline or _file_system(folder) in LOCAL:
            return path.exists()
        time.sleep(0.2)
    return True


def _file_system(folder: Path) -> str | None:
    with suppress(OSError):
        mounts = [line.split() for line in Path("/proc/self/mounts").read_text(errors="replace").splitlines()]
        kinds = {Path(place.replace("\\040", " ")): kind for _, place, kind, *_ in mounts}
        return next((kinds[place] for place in (folder, *folder.parents) if place in kinds), None)
    return None
