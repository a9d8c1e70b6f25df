"""Symbols for users' Python code. Arithmetic and NumPy's functions on them record a graph, and compute nothing."""

from .expression import Expression, Value, elementwise, parts_of
from .graph import Name
from .notation import LATEX, TEXT, Printer
from .tracing import traced

__all__ = ["LATEX", "TEXT", "Expression", "Name", "Printer", "Value", "elementwise", "parts_of", "traced"]
