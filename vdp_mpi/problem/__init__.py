"""A file or a dict to a checked, frozen Problem."""

from .interface import Problem, ProblemLike, Source, as_problem, branches, fixed, functions_of
from .model import Control, Formula, Functions, State, Term, Unknown

__all__ = [
    "Control",
    "Formula",
    "Functions",
    "Problem",
    "ProblemLike",
    "Source",
    "State",
    "Term",
    "Unknown",
    "as_problem",
    "branches",
    "fixed",
    "functions_of",
]
