"""The only place that imports h5py: shards, the run folder, resuming. docs/commands.md gives the format."""

from .archive import FORMAT, Archive, ArchiveWriter, environment
from .files import replace_file, writing
from .folder import RunFolder, next_beside, sees
from .shards import DamagedShard, Shard, Shards

__all__ = [
    "FORMAT", "Archive", "ArchiveWriter", "DamagedShard", "RunFolder", "Shard", "Shards", "environment",
    "next_beside", "replace_file", "sees", "writing",
]  # fmt: skip
