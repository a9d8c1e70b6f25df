"""A Problem as the discrete problem (2.1)-(2.2): points, weights, levels, rules, and one plain simulator."""

from .costate import costate, hamiltonian
from .form import Condition, Discrete, Pairs, PointKind, Term
from .grid import Grid
from .lower import accurate_grid, grid_of, lower
from .margins import margins, violation, worst_miss
from .points import PointTables
from .rules import Rules, count_histories, histories_by_stage
from .simulate import Simulator, Trajectory
from .switching import broken_rule

__all__ = [
    "Condition", "Discrete", "Grid", "Pairs", "PointKind", "PointTables", "Rules", "Simulator", "Term", "Trajectory",
    "accurate_grid", "broken_rule", "costate", "count_histories", "grid_of", "hamiltonian", "histories_by_stage",
    "lower", "margins", "violation", "worst_miss",
]  # fmt: skip
