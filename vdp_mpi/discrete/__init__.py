"""Lowering a Problem to the discrete problem (2.1)-(2.2), and simulating and differentiating that.

Start at `form.py`, which defines the result, and `lower.py`, which builds it. `layout.py` restates one step of it for
the kernels.
"""

from .costate import costate, hamiltonian
from .form import Condition, Discrete, Pairs, PointKind, Term
from .grid import Grid
from .lower import accurate_grid, grid_of, lower
from .margins import margins, violation, worst_miss
from .points import PointTables
from .rules import Rules, count_histories, histories_by_stage
from .simulate import Simulator, Trajectory, path_of
from .switching import broken_rule

__all__ = [
    "Condition", "Discrete", "Grid", "Pairs", "PointKind", "PointTables", "Rules", "Simulator", "Term", "Trajectory",
    "accurate_grid", "broken_rule", "costate", "count_histories", "grid_of", "hamiltonian", "histories_by_stage",
    "lower", "margins", "path_of", "violation", "worst_miss",
]  # fmt: skip
