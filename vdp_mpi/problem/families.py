"""Arrays of names. A problem has only single names, and heat_0, heat_1, … are the entries of the array `heat`."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..arrays import Floats
from .place import Place


def entry_name(stem: str, index: tuple[int, ...]) -> str:
    return "_".join(map(str, [stem, *index]))


def array_shape(stem: str, names: Collection[str]) -> tuple[int, ...] | None:
    """Return the shape of the array `stem`, if the names hold all its entries and no other name begins as they do."""
    pattern = re.compile(re.escape(stem) + r"((?:_(?:0|[1-9][0-9]{0,8}))+)")
    indices = [tuple(map(int, found[1].split("_")[1:])) for name in names if (found := pattern.fullmatch(name))]
    if len(set(map(len, indices))) != 1:
        return None
    shape = tuple(max(axis) + 1 for axis in zip(*indices))
    return shape if np.prod(shape, dtype=float) == len(indices) else None


class ByName(dict[str, Floats]):
    """A path for each name. The name of an array gives the paths of its entries, with a row for each time."""

    def __missing__(self, stem: str) -> Floats:
        shape = array_shape(stem, self) if isinstance(stem, str) else None
        if shape is None:
            raise KeyError(stem)
        columns = np.stack([self[entry_name(stem, index)] for index in np.ndindex(shape)], axis=-1)
        return columns.reshape(len(columns), *shape)


def entrywise(given: Mapping[str, Any], names: Collection[str], place: Place) -> dict[str, Any]:
    """Return what a user has given by name, with each array split into its entries along its last axes."""
    found = {}
    for name, value in given.items():
        shape = array_shape(name, names) if isinstance(name, str) and name not in names else None
        if shape is None:
            found[name] = value
            continue
        array = np.asarray(value, object)
        if array.shape[-len(shape) :] != shape:
            cause = f"{name} is an array of the shape {shape}, and this has the shape {array.shape}"
            raise place.error(cause, "Give a value for each entry; over time, a row of them for each step.")
        found |= {entry_name(name, index): array[..., *index].tolist() for index in np.ndindex(shape)}
    return found
