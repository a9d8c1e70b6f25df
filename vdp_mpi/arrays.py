"""Names for the kinds of array in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = Any  # NumPy types a reduction as an array or a scalar


def distinct(values: Any) -> Any:
    """Return the values in order, each once. `np.unique` would import numpy.ma, which is slow to load."""
    ordered = np.sort(values, axis=None)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def spread(count: int, most: int) -> Ints:
    """Return at most this many of the numbers below `count`, evenly spaced from the first to the last."""
    return distinct(np.linspace(0, count - 1, most).round().astype(int))
