"""A file or a dict to a checked, frozen Problem."""

from .interface import Problem, ProblemLike, Source, as_problem, branches, fixed, functions_of
from .model import Control, Formula, Functions, Integral, State, Unknown

__all__ = [
    "Control", "Formula", "Functions", "Integral", "Problem", "ProblemLike", "Source", "State", "Unknown", "as_problem",
    "branches", "fixed", "functions_of",
]  # fmt: skip
