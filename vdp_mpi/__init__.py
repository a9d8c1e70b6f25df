"""Proven optimal control of Volterra integral equations, by dynamic programming over control histories."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api import Result, load_result, simulate, solve
    from .errors import ProblemError
    from .modelling import Model
    from .planner import Planner
    from .problem import Problem

__all__ = ["Model", "Planner", "Problem", "ProblemError", "Result", "load_result", "simulate", "solve"]

_HOMES = {"Model": "modelling", "Planner": "planner", "Problem": "problem", "ProblemError": "errors"}


def __getattr__(name: str) -> Any:
    # On demand, so that the command line can limit BLAS threads before NumPy loads.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES.get(name, 'api')}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
