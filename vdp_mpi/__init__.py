"""Proven optimal control of Volterra integral equations, by dynamic programming over control histories."""

from typing import TYPE_CHECKING

from .loading import on_demand
from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api import Result, load_result, simulate, solve
    from .errors import ProblemError
    from .modelling import Model
    from .planner import Planner
    from .problem import Problem

__all__ = ["Model", "Planner", "Problem", "ProblemError", "Result", "load_result", "simulate", "solve"]

_HOMES = {"Model": "modelling", "Planner": "planner", "Problem": "problem", "ProblemError": "errors"}

if not TYPE_CHECKING:  # so that the command line can limit BLAS threads before NumPy loads
    __getattr__ = on_demand(__name__, dict.fromkeys(__all__, "api") | _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
