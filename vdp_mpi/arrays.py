"""Names for the kinds of array in signatures."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

Scalar = TypeVar("Scalar", bound=np.generic)
Array = NDArray[Scalar]
"""`Array[Scalar]` is for a function that returns the kind of array that it is given."""


def distinct(values: Array[Scalar]) -> Array[Scalar]:
    """Return the values in order, each once. `np.unique` would import numpy.ma, which is slow to load."""
    ordered = np.sort(values, axis=None)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def sums_by(groups: Ints, values: Floats, count: int = 0) -> Floats:
    """Return the sum of the values in each group, for at least `count` groups, which are numbered from 0."""
    return np.asarray(np.bincount(groups, values, count), float)


def spread(count: int, most: int) -> Ints:
    """Return at most this many of the numbers below `count`, evenly spaced from the first to the last."""
    return distinct(np.linspace(0, count - 1, most).round().astype(int))
