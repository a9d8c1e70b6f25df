"""Which unfinished work serves a problem. To take up another problem's would give a wrong "optimal"."""

import hashlib
import pickle
import types
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..discrete import path_of
from ..discrete.probes import probes
from ..older.unfinished import adopt_earlier_run
from ..problem import Problem, as_problem, fixed
from ..progress import Reporter
from ..store import RunFolder
from .methods import lowered


def fingerprint(problem: Problem, folder: RunFolder, method: str, reporter: Reporter) -> str:
    """Return the problem's fingerprint. An earlier version's unfinished run is given it, if its work is still right."""
    if problem.present:  # a plan has a folder of its own, and is never resumed
        return "a plan"
    of_functions = f"-{_of_functions(problem)}" if problem.functions else ""
    adopt_earlier_run(problem, of_functions, folder, method, reporter)
    return problem.fingerprint() + of_functions


@np.errstate(all="ignore")
def _of_functions(problem: Problem) -> str:
    """Return a hash of the Python functions: of their code, the data that they name, and what they give.

    They are called, even where a formula will stand for them, since that may differ in its last bits.
    """
    on_numbers = {name: partial(_on_numbers, function) for name, function in problem.functions.items()}
    discrete = lowered(fixed(as_problem(replace(problem, functions=on_numbers)), problem.chosen, problem.substeps))
    paths = path_of(discrete, probes(discrete))
    digest = hashlib.sha256(paths.x.tobytes() + paths.costs().tobytes() + paths.broken().tobytes())
    for name, function in sorted(problem.functions.items()):
        for part in name.encode(), *_parts(function, set()):
            digest.update(part)
    return digest.hexdigest()


def _on_numbers(function: Callable[..., Any], *args: Any) -> Any:
    if any(np.asarray(arg).dtype == object for arg in args):
        raise TypeError("these are symbols")
    return function(*args)


def _parts(value: Any, seen: set[int], home: str | None = None) -> Iterator[bytes]:
    """Yield the bytes that identify a value. Functions are followed within the module where the first was written."""
    if isinstance(value, types.FunctionType) and home in (None, value.__module__):
        if id(value) not in seen:
            seen.add(id(value))
            codes = list(_codes(value.__code__))
            named = [value.__globals__.get(name) for code in codes for name in code.co_names]
            enclosed = list(map(_contents, value.__closure__ or ()))
            constants = [each for code in codes for each in code.co_consts if not isinstance(each, types.CodeType)]
            yield from (code.co_code + " ".join(code.co_names).encode() for code in codes)
            for each in *named, *enclosed, *constants, value.__defaults__, value.__kwdefaults__:
                yield from _parts(each, seen, value.__module__)
    elif isinstance(value, partial):
        for each in value.func, *value.args, *value.keywords.values():
            yield from _parts(each, seen, home)
    else:
        try:
            yield pickle.dumps(value, 4)
        except Exception:  # a module, say; what it does shows in the paths
            yield type(value).__qualname__.encode()


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # its variable has no value yet
        return None


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)
