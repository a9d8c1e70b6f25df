"""The relaxation of a linear problem as one sparse linear programme, for HiGHS's dual simplex method.

Its variables are the quantities of the Lur'e form at each point, a flow of one unit through the rules' automaton, and
for each block and point some weights w on its *vertices*: each choice, at each corner of its free numbers' ranges.

    minimise    the linear costs + Σ w·(the block's cost at that vertex)
    such that   the states and the forms keep their equations,
                Σ w over a group = the flow through that group's keys,
                Σ w·(a − b) ≤ 0 over the corners of each choice, for each condition a ≤ b on the free numbers,
                Σ w·(a part at that vertex) = that part's quantity.

That is the convex hull of each block, as in Balas's disjunctive programming, so the duals of the last rows are the best
linear multipliers. They are only proposed, as are the flows; nothing here is rigorous.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import highspy
import numpy as np

from ... import formula as fm
from ...arrays import Floats, Ints
from ...errors import Stopped
from ..jobs import checkpoint
from .conditions import inequalities
from .lure import Block, Read, Role
from .multipliers import Multipliers
from .ranges import Ranges
from .resolvent import weights
from .samples import values_at

OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "simplex_dual_edge_weight_strategy": 1,
    "dual_feasibility_tolerance": 1e-10,  # a tight relaxation should prove its optimum outright
}
MOST_PIVOTS = 20  # for each row
ENTRY = 3e-7  # the work of handing over one entry of the matrix
PIVOT = 2e-5, 1e-9  # the work of one, and of each entry of the matrix in it


class Solution(NamedTuple):
    cost: float
    multipliers: list[Multipliers]
    shares: Floats
    """Stages × levels: the flow through each."""


class _Programme:
    """Minimise cost·z such that A·z = b and low ≤ z ≤ high. The entries of A that fall on one place add up."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._sides: list[Floats] = []
        self._entries: list[list[Any]] = []
        self._width = self._height = 0

    def variables(self, cost: Floats, low: Any, high: Any, unit: Any = 1.0) -> Ints:
        """Add one for each cost, and return their numbers. `unit` is the size that they may have."""
        self._columns.append(np.reshape(np.broadcast_arrays(cost, low, high, unit), (4, -1)))
        self._width += cost.size
        return np.arange(self._width - cost.size, self._width).reshape(cost.shape)

    def rows(self, sides: Floats) -> Ints:
        """Add one for each number of b, and return their numbers."""
        self._sides.append(sides.ravel())
        self._height += sides.size
        return np.arange(self._height - sides.size, self._height).reshape(sides.shape)

    def add(self, rows: Ints, variables: Ints, coefficients: Any) -> None:
        """The three are broadcast together."""
        arrays = np.broadcast_arrays(rows, variables, coefficients)
        self._entries.append([each[arrays[2] != 0] for each in arrays])

    def solve(self) -> tuple[float, Floats, Floats] | None:
        """Return the least cost, z, and the duals of the rows; None if HiGHS finds no optimum."""
        rows, variables, values = map(np.concatenate, zip(*self._entries))
        checkpoint(2e-3 + ENTRY * len(rows))
        places, where = np.unique(rows * self._width + variables, return_inverse=True)
        (cost, low, high, unit), (rows, variables) = np.hstack(self._columns), np.divmod(places, self._width)
        values, row_unit = np.bincount(where, values) * unit[variables], np.zeros(self._height)
        np.maximum.at(row_unit, rows, np.abs(values))
        row_unit[row_unit == 0], cost_unit = 1.0, np.abs(cost * unit).max() or 1.0
        if not np.isfinite(cost_unit + row_unit.sum()):
            return None
        sides, starts = np.concatenate(self._sides) / row_unit, np.searchsorted(rows, np.arange(self._height))
        highs = highspy.Highs()
        for option, value in OPTIONS.items():
            highs.setOptionValue(option, value)
        highs.addVars(self._width, low / unit, high / unit)
        highs.changeColsCost(self._width, np.arange(self._width), cost * unit / cost_unit)
        highs.addRows(self._height, sides, sides, len(values), starts, variables, values / row_unit[rows])
        if not _run(highs):
            return None
        found = highs.getSolution()
        z = np.array(found.col_value) * unit
        return float(cost @ z), z, np.array(found.row_dual) * cost_unit / row_unit


def _run(highs: highspy.Highs) -> bool:
    """Return whether it is solved. The search can pause or stop it between two pivots."""
    pivot, counted = PIVOT[0] + PIVOT[1] * highs.getNumNz(), 0

    def count_pivots(event: Any) -> None:
        nonlocal counted
        before, counted = counted, event.data_out.simplex_iteration_count
        try:
            checkpoint(max(counted - before, 0) * pivot)
        except Stopped:  # it must not pass through HiGHS, and is raised again below
            event.interrupt()

    highs.setOptionValue("simplex_iteration_limit", MOST_PIVOTS * highs.getNumRow())
    highs.cbSimplexInterrupt.subscribe(count_pivots)
    highs.run()
    checkpoint()
    return bool(highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)


def solve_relaxation(ranges: Ranges) -> Solution | None:
    """Return None if the programme has no optimum, or HiGHS finds none. The ranges must be finite."""
    relaxation = _Relaxation(ranges)
    ties = [relaxation.add_block(block) for block in ranges.form.blocks]
    if not (found := relaxation.programme.solve()):
        return None
    (cost, z, duals), form = found, ranges.form
    shares = np.zeros((form.discrete.levels.shape[1], form.discrete.steps))
    np.add.at(shares, form.automaton.level[form.automaton.key], z[relaxation.flows].T)
    return Solution(cost, [Multipliers.plain(duals[rows]) for rows in ties], shares.T)


def _at_vertices(ranges: Ranges, block: Block) -> tuple[Ints, Floats, Floats, Floats]:
    """Return each vertex's choice, and at each point its cost, its parts and the a − b of its conditions.

    The vertices are on the last axis. The cost is inf where a condition on the levels alone is broken.
    """
    enclosure, points, count = block.enclosure, block.points, len(block.priced)
    margins = [fm.apply("-", *sides) for clause in block.cuts for sides in inequalities(clause)]
    outputs = (*enclosure.outputs[: 1 + count], *margins)
    of_levels = tuple(clause for clause in enclosure.conditions if clause not in block.cuts)
    uncut = replace(enclosure, outputs=outputs, conditions=of_levels, sharp_outputs=len(outputs))
    low, high = ranges.of_free(block, points)
    choices, *corner = np.indices([enclosure.choices.shape[1], *[2] * len(low)]).reshape(1 + len(low), -1)
    free = np.where(np.reshape(corner, (len(low), 1, len(choices))), high[..., None], low[..., None])
    cost, values = values_at(replace(block, enclosure=uncut), points, np.tile(choices, (len(points), 1)), free)
    return choices, cost, values[:, :count], values[:, count:]


class _Relaxation:
    """The quantities have no limits of their own. Those act through the vertices, where a multiplier can carry them."""

    def __init__(self, ranges: Ranges) -> None:
        self.ranges, self.form, self.programme = ranges, ranges.form, _Programme()
        form, largest = ranges.form, ranges.magnitude.max(axis=1, keepdims=True)
        cost, (low, high) = np.zeros(ranges.low.shape), form.limits
        cost[form.linear_cost] = 1.0
        is_fixed = (low == high) & np.array([role in (Role.ONE, Role.ENTRY) for role in form.roles])[:, None]
        self._units = np.where(largest > 0, largest, 1.0)
        limits = np.where(is_fixed, low, -np.inf), np.where(is_fixed, high, np.inf)
        self._quantities = self.programme.variables(cost, *limits, self._units)
        self._add_forms()
        self._add_states()
        self.flows = self._add_flows()

    def _variables(self, read: Read, points: Ints) -> Ints:
        """An input has one for its whole stage."""
        form, points = self.form, read.points(points)
        if form.roles[read.quantity] is Role.INPUT:
            points = form.stage_of(points) * form.discrete.grid.per_stage
        return self._quantities[read.quantity, points]

    def _add_forms(self) -> None:
        forms, points = self.form.forms, np.arange(self.form.points)
        rows = self.programme.rows(np.zeros(forms.coefficients.shape[:2]))
        self.programme.add(rows, self._quantities[forms.quantities].T, -1.0)
        for k, read in enumerate(forms.reads):
            self.programme.add(rows, self._variables(read, points)[:, None], forms.coefficients[:, :, k])

    def _add_states(self) -> None:
        """A term whose weights fall by a ratio needs only its running sum. Any other reads all the earlier points."""
        programme, form, discrete = self.programme, self.form, self.form.discrete
        rows = programme.rows(discrete.x0)
        programme.add(rows, self._quantities[: form.states], 1.0)
        for term, quantity in zip(discrete.terms, form.of_terms):
            table, g, own = discrete.by_pair[term.weights], self._quantities[quantity, :-1], rows[term.state]
            if table.ratio is None:
                programme.add(own[:, None], g, -weights(discrete, term.weights, 0, form.points))
                continue
            reach = np.append(0.0, np.full(len(g), np.inf))
            sums = programme.variables(np.zeros(form.points), -reach, reach, self._units[term.state])
            steps = programme.rows(np.zeros(len(g)))
            programme.add(steps, sums[1:], 1.0)
            for later, gains in (steps, table.nearest * discrete.grid.lasting), (own[1:], table.nearest):
                programme.add(later, sums[:-1], -table.ratio)
                programme.add(later, g, -gains)

    def _add_flows(self) -> Ints:
        """Return stages × moves. What leaves a mode is what has entered it, and one unit leaves the first."""
        programme, automaton, steps = self.programme, self.form.automaton, self.form.discrete.steps
        most = np.where(automaton.reachable[:, automaton.key], np.inf, 0.0)
        flows = programme.variables(np.zeros(most.shape), 0.0, most)
        rows = programme.rows(np.eye(1, steps * automaton.modes).reshape(steps, -1))
        programme.add(rows[:, automaton.source], flows, 1.0)
        programme.add(rows[1:, automaton.target], flows[:-1], -1.0)
        return flows

    def add_block(self, block: Block) -> Ints:
        """Return points × parts: the rows that tie its parts to their quantities."""
        programme, form, points = self.programme, self.form, block.points
        choices, cost, parts, margins = _at_vertices(self.ranges, block)
        is_admissible = cost < np.inf
        w = programme.variables(np.where(is_admissible, cost, 0.0), 0.0, np.where(is_admissible, np.inf, 0.0))
        stages = points // form.discrete.grid.per_stage
        follows_flow = (stages < form.discrete.steps) & (block.groups > 1)
        groups = programme.rows(np.outer(~follows_flow, np.eye(1, block.groups)))
        programme.add(np.where(follows_flow[:, None], groups[:, choices // block.variants], groups[:, :1]), w, 1.0)
        of_moves = groups[follows_flow][:, block.group_of_key[form.automaton.key]]
        programme.add(of_moves, self.flows[stages[follows_flow]], -1.0)
        conditions = programme.rows(np.zeros((*margins.shape[:2], block.enclosure.choices.shape[1])))
        slacks = programme.variables(np.zeros(conditions.shape), 0.0, np.inf)
        programme.add(conditions, slacks, np.abs(margins).max(axis=2, keepdims=True))
        programme.add(conditions[..., choices], w[:, None], margins)
        ties = programme.rows(np.zeros(parts.shape[:2]))
        programme.add(ties[..., None], w[:, None], parts)
        for rows, part in zip(ties.T, block.priced):
            programme.add(rows, self._variables(part, points), -1.0)
        return ties
