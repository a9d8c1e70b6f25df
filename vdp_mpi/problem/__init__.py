"""A file or a dict to a checked, frozen Problem."""

from .model import Control, Formula, Problem, State, Term

__all__ = ["Control", "Formula", "Problem", "State", "Term"]
