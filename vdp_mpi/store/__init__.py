"""The tables in HDF5, the run folder, and resuming. docs/commands.md gives the format."""

from .archive import FORMAT, Archive, environment
from .files import Piece, replace_file, write_pieces, writing
from .folder import RunFolder, next_beside
from .loans import borrow, lend
from .sharing import sees
from .tables import DamagedSlice, StageTable, Stored
from .writer import ArchiveWriter

__all__ = [
    "FORMAT", "Archive", "ArchiveWriter", "DamagedSlice", "Piece", "RunFolder", "StageTable", "Stored", "borrow",
    "environment", "lend", "next_beside", "replace_file", "sees", "write_pieces", "writing",
]  # fmt: skip
