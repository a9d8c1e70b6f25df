"""The records of a decision diagram, as NumPy holds them and as `boxes.h` declares them."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Ints

Records = NDArray[np.void]
MARGINS = 2  # of a move. Any further constraint that may fail is left to the next, smaller patch


def _record(*groups: tuple[str, Any]) -> np.dtype[np.void]:
    """Each group is the names of some fields, and their type."""
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()], align=True)


@cache
def box_type(size: int) -> np.dtype[np.void]:
    """A box of the state's numbers in one mode, on which W(x) = max(offset + slope·x, floor).

    `so_far` is the least cost so far of the histories in it, and `excess` is their least excess.

    The fields in single precision only steer the refinement. `anchor` is where, in δ, the best of those histories
    arrives. `loss` is by how much W falls short there of one step of the recursion. `blame` shares the loss among the
    axes, and `doubt` is the part of it that comes from the patch's remainders. `sensitivity` estimates |∂V/∂x|.

    The boxes of a mode are the leaves of a k-d tree, in order. `wall` stands for the cut between a box and the next,
    as size × its depth in the tree + its axis.
    """
    return _record(
        ("low high slope", ("f8", (size,))),
        ("offset floor so_far excess", "f8"),
        ("anchor blame sensitivity", ("f4", (size,))),
        ("loss doubt priority", "f4"),
        ("mode patch wall", "i4"),
    )


@cache
def patch_type(size: int) -> np.dtype[np.void]:
    """A box on which the moves from `first` to `last` − 1 were enclosed. It serves all the boxes inside it."""
    return _record(("middle radius", ("f8", (size,))), ("first last", "i8"))


@cache
def move_type(size: int) -> np.dtype[np.void]:
    """A level on a patch: the next mode, and Taylor forms in the patch's δ, with their intervals.

    The cost's form is of the second order. Those of the next numbers and of the margins are linear, and `curved` says
    how much of their rest is due to each axis. An admissible move keeps its margins at most 0, and those that may be
    above it come first. `is_doubtful` says whether a condition may fail that the margins do not describe.
    """
    vector = "f8", (size,)
    cost = _record(("centre rest low", "f8"), ("slope", vector), ("curvature", ("f8", (size, size))))
    row = _record(("centre rest low high", "f8"), ("slope", vector), ("curved", ("f4", (size,))))
    return _record(
        ("mode is_doubtful", "i4"), ("cost", cost), ("image", (row, (size,))), ("margins", (row, (MARGINS,)))
    )


@cache
def _arrival_type(size: int) -> np.dtype[np.void]:
    return _record(("low high anchor", ("f8", (size,))), ("so_far excess", "f8"))


def no_arrivals(boxes: Records) -> Records:
    """Return a record for each box of what its arcs bring: their hull, the least labels, and where the best arrives."""
    arrivals = np.zeros(len(boxes), _arrival_type(boxes["low"].shape[1]))
    arrivals["low"], arrivals["high"], arrivals["so_far"], arrivals["excess"] = np.inf, -np.inf, np.inf, np.inf
    return arrivals


class Layer(NamedTuple):
    """The boxes of one stage, with their patches and the moves of those."""

    boxes: Records
    patches: Records
    moves: Records


def taken(records: Records, places: Ints) -> Records:
    """Return these records. NumPy copies whole records far quicker if it does not see their fields."""
    return _opaque(records).take(places).view(records.dtype)


def joined(*parts: Records) -> Records:
    """Return a new array of all these records."""
    return np.concatenate([_opaque(each) for each in parts]).view(parts[0].dtype)


def _opaque(records: Records) -> Records:
    return records.view(f"V{records.itemsize}")
