"""The options of `solve`, checked once for the command line and for Python."""

import inspect
import math
import numbers
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import ProblemError
from ..kernels import BACKENDS

METHODS = ("auto", "full", "search")
DEFAULT_STORE_LIMIT = "64MiB"


@dataclass(frozen=True)
class Options:
    out: Path | None
    method: str
    time_limit: float | None
    store_limit: int | None
    """The limit in bytes. None keeps every stage."""
    grain: int | None
    backend: str
    polish: bool
    gap: float
    guess: Any
    """A path, a result, or control values; `guess.py` reads it."""
    seed: int = 0
    work_limit: float | None = None
    tighten: bool = False
    is_plan: bool = False
    """Whether it is one of a planner's solves, which are short and many."""

    @staticmethod
    def checked(
        out: Any = None,
        method: str = "auto",
        time_limit: float | None = None,
        store_limit: int | str = DEFAULT_STORE_LIMIT,
        grain: int | None = None,
        backend: str = "auto",
        polish: bool = False,
        gap: float | None = None,
        guess: Any = None,
        seed: int = 0,
        work_limit: float | None = None,
        tighten: bool = False,
    ) -> "Options":
        if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit > 0):
            raise ProblemError(f"time limit: {time_limit!r} will not do.\nGive a positive number of seconds.")
        if grain is not None and not (isinstance(grain, numbers.Integral) and grain > 0):
            raise ProblemError(f"grain: {grain!r} will not do.\nGive a whole number of histories, at least 1.")
        if gap is not None and not (isinstance(gap, numbers.Real) and 0 <= gap < math.inf):
            raise ProblemError(f"gap: {gap!r} will not do.\nGive a share of the cost, such as 0.01 for 1 %.")
        if not (isinstance(seed, numbers.Integral) and seed >= 0):
            raise ProblemError(f"seed: {seed!r} will not do.\nGive a whole number, 0 or more.")
        if work_limit is not None and not (isinstance(work_limit, numbers.Real) and work_limit > 0):
            raise ProblemError(
                f"work limit: {work_limit!r} will not do.\nGive a positive number; 1 is about a second of one core."
            )
        return Options(
            None if out is None else Path(out),
            _choice("method", method, METHODS),
            time_limit,
            _size(store_limit),
            grain and int(grain),
            _choice("backend", backend, ("auto", *BACKENDS)),
            bool(polish),
            float(gap or 0),
            guess,
            int(seed),
            work_limit,
            bool(tighten),
        )


KEYWORDS = tuple(inspect.signature(Options.checked).parameters)
"""The names of the options, which the command line and the planner share with `solve`."""


def _choice(name: str, value: str, choices: tuple[str, ...]) -> str:
    if (chosen := str(value).strip().lower()) not in choices:
        raise ProblemError(f"{name}: unknown choice {value!r}.\nChoose from {', '.join(choices)}.")
    return chosen


def _size(value: int | str) -> int | None:
    text = str(value).strip().lower()
    if text == "all":
        return None
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?)\s*(?:([kmgtp])(i?)(b?)|b?)", text)
    if not match or not math.isfinite(float(match[1])):
        raise ProblemError(f"store limit: {value!r} is not a size.\nWrite it as 64MiB, 2GB, 4096 or all.")
    base = 1000 if match[4] and not match[3] else 1024
    return int(float(match[1]) * base ** ("kmgtp".index(match[2]) + 1 if match[2] else 0))
