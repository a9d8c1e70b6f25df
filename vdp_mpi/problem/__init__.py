"""A file or a dict to a checked, frozen Problem."""

from .interface import Problem, ProblemLike, as_problem, branches, fixed
from .model import Control, Formula, Functions, State, Term, Unknown

__all__ = [
    "Control",
    "Formula",
    "Functions",
    "Problem",
    "ProblemLike",
    "State",
    "Term",
    "Unknown",
    "as_problem",
    "branches",
    "fixed",
]
