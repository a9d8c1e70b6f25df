"""`bellman.c` behind the interface of `bellman.py`. It is built once for each count of numbers."""

import ctypes
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ..libraries import library
from .arcs import ROUND_OFF, VAGUE
from .bellman import SLOPES
from .records import MARGINS, Layer, Records, no_arrivals

WORK = 3e-5, 2.4e-8  # of a call, and of each number of the state for each step or arc


@cache
def source(size: int) -> str:
    constants = {"N": size, "MARGINS": MARGINS, "ROUND_OFF": ROUND_OFF, "VAGUE": VAGUE, "SLOPES": SLOPES}
    files = (resources.files(__package__).joinpath(name) for name in ("boxes.h", "arcs.h", "bellman.c"))
    lines = [f"#define {name} {value}" for name, value in constants.items()]
    return "\n".join([*lines, *(file.read_text(encoding="utf-8") for file in files)])


def _call(name: str, boxes: Records, *arguments: Any, weight: float = 1.0) -> None:
    def in_c(argument: Any) -> Any:
        if isinstance(argument, np.ndarray):
            return ctypes.c_void_p(argument.ctypes.data)
        return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_long(argument)

    size = boxes["low"].shape[1]
    function = getattr(library(source(size)), name)
    function.restype = ctypes.c_long
    if (count := function(*map(in_c, (boxes, len(boxes), *arguments)))) < 0:
        raise MemoryError
    clock.spend(WORK[0] + WORK[1] * weight * size * count)


def backward(layer: Layer, following: Records, refits: bool = True) -> None:
    _call("backward", *layer, following, len(following), refits, weight=1.5 if refits else 1.0)


def forward(layer: Layer, following: Records, most_excess: float, most_so_far: float) -> Records:
    arrivals = no_arrivals(following)
    _call("forward", *layer, following, len(following), float(most_excess), float(most_so_far), arrivals)
    return arrivals


def judge(boxes: Records, modes: Ints, x: Floats, blur: Floats) -> Floats:
    values = np.empty(len(modes))
    nodes = np.ascontiguousarray(modes, np.int64), np.ascontiguousarray(x), np.ascontiguousarray(blur)
    _call("judge", boxes, *nodes, len(modes), values)
    return values
