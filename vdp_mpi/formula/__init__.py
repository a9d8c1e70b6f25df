"""Formulas: text to an immutable tree, which can be evaluated, bounded, differentiated and factored."""

from .algebra import addends, factor, in_terms_of_lag, regroup, total
from .decimals import EPSILON, evenly_spaced
from .derivatives import differentiate
from .intervals import Interval, nonzero
from .operations import FUNCTIONS, OPERATIONS, apply, compare, rewrite, substitute
from .parser import FormulaError, Names, is_name, parse
from .program import Program, enclose, evaluate, point
from .tables import Table
from .tree import LAG, ONE, ZERO, Expr, S, Symbol, T, constant, nodes, variable

__all__ = [
    "EPSILON", "evenly_spaced",
    "FUNCTIONS", "LAG", "ONE", "OPERATIONS", "ZERO", "Expr", "FormulaError", "Interval", "Names", "Program", "S",
    "Symbol", "T", "Table", "addends", "apply", "compare", "constant", "differentiate", "enclose", "evaluate",
    "factor", "in_terms_of_lag", "is_name", "nodes", "nonzero", "parse", "point", "regroup", "rewrite",
    "substitute", "total", "variable",
]  # fmt: skip
