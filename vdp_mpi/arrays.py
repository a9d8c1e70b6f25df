"""Names for the kinds of array in signatures."""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = Any  # NumPy types a reduction as an array or a scalar
