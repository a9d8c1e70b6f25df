"""Formulas: text to an immutable tree, which can be evaluated, bounded, differentiated and factored."""

from .algebra import addends, factor, in_terms_of_lag, regroup, total
from .comparisons import CONDITIONS, Kind, compare, may_jump, sides_of
from .decimals import EPSILON, UNDERFLOW, decimal_sum, evenly_spaced
from .derivatives import differentiate
from .equations import all_nodes, solution
from .intervals import Interval, nonzero
from .newton import Newton
from .operations import (
    FUNCTIONS,
    OPERATIONS,
    Joint,
    Operation,
    PiecewiseConstant,
    PiecewiseSmooth,
    Smooth,
    Untrusted,
    apply,
    bound_form,
    joint_of,
    piece_of,
    rewrite,
    smoothness_of,
    substitute,
)
from .parser import FormulaError, Names, is_name, parse
from .program import Program, enclose, evaluate, point
from .roundoff import SAFETY, finite_part, is_delicate, number_error, rounding_error
from .tables import Table, shared_table
from .tree import LAG, ONE, ZERO, Expr, S, Symbol, T, constant, nodes, variable

__all__ = [
    "CONDITIONS", "EPSILON", "FUNCTIONS", "LAG", "ONE", "OPERATIONS", "SAFETY", "UNDERFLOW", "ZERO", "Expr",
    "FormulaError", "Interval", "Joint", "Kind", "Names", "Newton", "Operation", "PiecewiseConstant", "PiecewiseSmooth",
    "Program", "S", "Smooth", "Symbol", "T", "Table", "Untrusted", "addends", "all_nodes", "apply", "bound_form",
    "compare", "constant", "decimal_sum", "differentiate", "enclose", "evaluate", "evenly_spaced", "factor",
    "finite_part", "in_terms_of_lag", "is_delicate", "is_name", "joint_of", "may_jump", "nodes", "nonzero",
    "number_error", "parse", "piece_of", "point", "regroup", "rewrite", "rounding_error", "shared_table", "sides_of",
    "smoothness_of", "solution", "substitute", "total", "variable",
]  # fmt: skip
