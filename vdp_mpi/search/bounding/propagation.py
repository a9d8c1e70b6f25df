"""Bound tightening: narrows the ranges by a pass forward in time.

At each point it cuts each block's arguments into cells, and drops the cells that break a constraint or cannot win. What
is left bounds the later states in these ways, and the tightest counts:

- by plain intervals, which keep signs;
- by affine arithmetic, which is exact for the linear part;
- by one step, cell by cell, which keeps the tie between a state and its own g when the ranges are wide;
- on request, by linear programmes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...discrete import Discrete
from ...formula import UNDERFLOW
from ..jobs import checkpoint
from .affine import Affine, Zonotope
from .cells import Cells, product_of_sizes, times
from .cover import Cover
from .decompose import lure_form
from .lure import Block, Role
from .paving import paved
from .ranges import Ranges, anywhere, cells_of, sum_of_reads
from .resolvent import resolvent_of, round_off_share
from .steps import Step
from .taylor import ROUND_OFF

if TYPE_CHECKING:
    from .polytope import Polytope

PAVING = 8  # the budget of boxes for `paved`, as a multiple of the number of cells
CURVED = 2_500  # and more, where an edge is curved: what a coarse cell lets through adds up over the grid

CellTest = Callable[[int, int, Ints, Cells], Bools]
"""Given a block's number, the index of one of its points, and cells with their groups, says which cells to keep."""


def reachable_ranges(discrete: Discrete) -> Ranges | None:
    """Return ranges that hold all admissible histories, or None if it finds that there are none.

    The states are the first quantities.
    """
    if not discrete.rules.degree[0]:
        return None
    form = lure_form(discrete)
    return narrowed(anywhere(form), 4e4 / form.points, compiled=False)


@np.errstate(all="ignore")
def narrowed(
    known: Ranges,
    cell_count: float,
    compiled: bool,
    may_win: CellTest | None = None,
    window: int = 0,
    sharp: bool = True,
) -> Ranges | None:
    """Return the ranges after one pass within `known`, or None if no history is left.

    A block is cut into about `cell_count` cells at each point. With a `window`, linear programmes over that many points
    are solved too. If `sharp` is false the pass is a quick one, with no Taylor forms and no paving.
    """
    work = _Pass(known, cell_count, compiled, may_win)
    work.sharp = sharp
    if window:
        from .polytope import Polytope  # it loads SciPy and HiGHS

        work.polytope = Polytope(work.ranges, window, work.share, compiled)
    for q in range(known.form.points):
        checkpoint(8e-4 + (3e-5 + 2e-8 * known.form.points) * len(known.form.of_terms))
        if not work.take(q):
            return None
    return work.ranges


class _Pass:
    polytope: Polytope | None = None
    sharp = True

    def __init__(self, known: Ranges, cell_count: float, compiled: bool, may_win: CellTest | None) -> None:
        self.form = form = known.form
        self.cell_count, self.compiled, self.may_win = cell_count, compiled, may_win
        self.discrete, self.forms, x0 = form.discrete, form.forms, form.discrete.x0
        self.low, self.high, self.size = known.low.copy(), known.high.copy(), np.abs(x0)
        self.drift, self.reach = np.zeros((2, *known.low.shape))
        """`reach` bounds a quantity, and also the terms of its affine function of v."""
        self.ranges = Ranges(form, self.low, self.high, self.size, self.drift)
        self.pending = np.array([x0 - ROUND_OFF * np.abs(x0), x0 + ROUND_OFF * np.abs(x0)])
        self.pending[:, :, 0] = x0[:, 0]
        self.share = float(round_off_share(form.discrete, form.points + len(self.forms.reads)))
        self.defect = self.share * 3 * np.abs(x0)
        """A bound of δ, the residual and round-off in each state's equation. See `resolvent.py`."""
        self.resolvent = resolvent_of(form)
        self.zonotope = self.resolvent and Zonotope(self.resolvent)
        self.visits: list[list[tuple[int, int]]] = [[] for _ in range(form.points)]
        for number, block in enumerate(form.blocks):
            has_entries = any(form.roles[block.parts[place].quantity] is Role.ENTRY for place in block.entries)
            if has_entries or block.enclosure.conditions or (may_win and block.free and block.square is None):
                for place, q in enumerate(block.points):
                    self.visits[q].append((number, place))
        self._covers: list[list[Cover]] = []
        """Of the blocks at each point of the present integration step so far."""
        self.inputs, self.entries = form.with_role(Role.INPUT), form.with_role(Role.ENTRY)
        reads_entry = self.forms.errors[:, :, np.isin(self.forms.read_quantities, self.entries)].any(axis=(0, 2))
        self.early, self.late = np.flatnonzero(~reads_entry), np.flatnonzero(reads_entry)

    def take(self, q: int) -> bool:
        """Narrow the ranges at point q and carry them forward. Returns whether any history is left."""
        self._narrow(slice(self.form.states), q, *self.pending[:, :, q])
        reads = self._states_from_zonotope(q)
        self._bound_forms(self.early, q, reads)
        if self.polytope:
            if q:
                self.polytope.add_step(q - 1)
            self.polytope.add_forms(self.early, q)
            self.polytope.tighten(q)
        self._covers.append([])
        for number, place in self.visits[q]:
            if not ((self.low[:, q] <= self.high[:, q]).all() and self._visit(number, place, reads)):
                return False
        self._bound_forms(np.arange(len(self.forms.quantities)), q, reads)
        if not (self.low[:, q] <= self.high[:, q]).all():
            return False
        if self.polytope:
            self.polytope.add_forms(self.late, q)
        if q < self.discrete.grid.last:
            self._spread(q)
            low, high = Step(self.form, q, self._covers).ends(self.ranges, self.share)
            self._narrow(slice(self.form.states), q + 1, low - UNDERFLOW, high + UNDERFLOW)
            self._covers = [] if self.discrete.grid.lasting[q] else self._covers
        return True

    def _narrow(self, quantities: Any, q: int, low: Any, high: Any) -> None:
        self.low[quantities, q] = np.fmax(self.low[quantities, q], low)
        self.high[quantities, q] = np.fmin(self.high[quantities, q], high)

    def _magnitude(self, quantities: Any, points: Any) -> Floats:
        return np.maximum(np.abs(self.low[quantities, points]), np.abs(self.high[quantities, points]))

    # Affine arithmetic

    def _states_from_zonotope(self, q: int) -> Affine | None:
        """Narrow the states at q by affine arithmetic, and return the forms' reads there as affine functions of v."""
        if not (self.zonotope and self.resolvent):
            self.drift[:, q] = self.reach[:, q] = np.inf
            return None
        states = slice(self.form.states)
        if q % self.discrete.grid.per_stage == 0 and q < self.discrete.grid.last:
            self.zonotope.define(self.form.columns[self.inputs, q], self.low[self.inputs, q], self.high[self.inputs, q])
        self.defect[:, q] = np.maximum(self.defect[:, q], self.defect[:, max(q - 1, 0)])
        reads = self.zonotope.of_reads(q)
        low, high, size = self.zonotope.extent(Affine(*(each[states] for each in reads)))
        drift = np.where(self.form.opaque[states], np.inf, product_of_sizes(self.resolvent.gains[q], self.defect[:, q]))
        self.drift[states, q] = drift = drift + UNDERFLOW
        self._narrow(states, q, low - drift, high + drift)
        self.reach[states, q] = size + drift
        return reads

    def _bound_forms(self, places: Ints, q: int, reads: Affine | None) -> None:
        forms, quantities = self.forms, self.forms.quantities[places]
        coefficients, errors = forms.coefficients[q, places], forms.errors[q, places]
        at = forms.read_quantities, forms.read_points[q]
        self._narrow(quantities, q, *sum_of_reads(forms, (q, places), self.low[at], self.high[at]))
        if self.zonotope and reads:
            others = slice(self.form.states, None)
            self.reach[others, q] = self._magnitude(others, q)
            error = product_of_sizes(errors, self.reach[at])
            self.drift[quantities, q] = drift = product_of_sizes(np.abs(coefficients), self.drift[at]) + error
            self.drift[self.form.opaque, q] = np.inf
            drift = self.drift[quantities, q]
            self.zonotope.refresh(reads, q)
            low, high, _ = self.zonotope.extent(reads.combined(coefficients))
            self._narrow(quantities, q, low - drift, high + drift)
            self._errors, self._sizes = error, product_of_sizes(np.abs(coefficients), self.reach[at])

    def _tie_entries(self, block: Block, q: int, cells: Cells, reads: Affine) -> None:
        """Fit each entry with a plane in the block's other parts, by least squares over the cells."""
        assert self.zonotope
        places = [k for k in block.entries if not self.form.opaque[block.parts[k].quantity]]
        quantities = [block.parts[k].quantity for k in places]
        columns, count = self.form.columns[quantities, q], len(block.priced)
        self.zonotope.define(columns, self.low[quantities, q], self.high[quantities, q])
        others = [k for k in range(count) if k not in places]
        centres = (cells.taylor.centre if cells.taylor else cells.low / 2 + cells.high / 2)[1 : 1 + count]
        if not (others and places and np.isfinite(centres).all()):
            return
        centres = centres - centres.mean(axis=1, keepdims=True)
        spread = np.abs(centres[others]).max(axis=1) + 1e-300
        scaled = centres[others] / spread[:, None]
        normal = scaled @ scaled.T + 1e-12 * np.eye(len(others))
        slopes = (np.linalg.solve(normal, scaled @ centres[places].T) / spread[:, None]).T
        directions = np.zeros((len(places), 1 + count))
        directions[np.arange(len(places)), np.add(places, 1)], directions[:, np.add(others, 1)] = 1.0, -slopes
        low, high = cells.support(np.vstack([directions, -directions])).reshape(2, -1)
        self.zonotope.refresh(reads, q)
        planes = self.zonotope.of_parts([block.parts[k] for k in others], q, reads).combined(slopes)
        drift = [self.drift[block.parts[k].quantity, max(q - block.parts[k].lag, 0)] for k in others]
        pads = np.abs(slopes) @ drift
        self.zonotope.tie(columns, planes, low - pads, pads - high)

    # Cells

    def _visit(self, number: int, place: int, reads: Affine | None) -> bool:
        """Cut a block into cells at one point, and narrow its parts to the cells that remain.

        Returns whether any do.
        """
        block = self.form.blocks[number]
        q = block.points[place]
        boxes = cells_of(self.ranges, block, block.points[place : place + 1], self.cell_count)
        if self.sharp and block.cuts:
            budget = PAVING * self.cell_count + (0 if block.enclosure.is_linear else CURVED)
            boxes = paved(block, boxes, budget, self.compiled)
        if not len(boxes.points):
            return False
        cells, groups = block.enclosure(boxes, self.sharp, self.compiled), boxes.choices // block.variants
        quantities, points = (
            np.array([(part.quantity, max(q - part.lag, 0)) for part in block.parts], int).reshape(-1, 2).T
        )
        low, high = (end[1:] for end in cells.extent())
        is_outside = (low > self.high[quantities, points, None]) | (high < self.low[quantities, points, None])
        keep = cells.possible & ~is_outside.any(axis=0)
        if self.may_win and block.square is None:
            keep &= self.may_win(number, place, groups, cells)
        if not keep.any():
            return False
        if not keep.all():
            boxes, cells, low, high = boxes.only(keep), cells.only(keep), low[:, keep], high[:, keep]
        self._narrow(quantities, points, low.min(axis=1), high.max(axis=1))
        if reads:
            self._tie_entries(block, q, cells, reads)
        if block.entries or block.enclosure.conditions:
            self._covers[-1].append(Cover(block, boxes, cells, self.compiled))
        if self.polytope:
            self.polytope.add_planes(block, q, cells)
        return True

    # Carrying the ranges forward

    def _spread(self, q: int) -> None:
        """Add the interval of each W·g at point q to the pending sums of the later states, with its round-off."""
        later, share = slice(q + 1, None if self.discrete.grid.lasting[q] else q + 2), self.share
        for term, quantity, place in zip(self.discrete.terms, self.form.of_terms, self.form.places_of_terms):
            column = self.discrete.by_pair[term.weights].column(q)[: None if later.stop is None else 1]
            low, high = times(column, self.low[quantity, q], self.high[quantity, q])
            self.pending[0, term.state, later] += low - share * np.abs(low) - UNDERFLOW
            self.pending[1, term.state, later] += high + share * np.abs(high) + UNDERFLOW
            self.size[term.state, later] += np.maximum(np.abs(low), np.abs(high))
            if self.zonotope and not self.form.opaque[term.state]:
                defect = 2 * self._errors[place] + 3 * share * self._sizes[place]
                self.defect[term.state, later] += np.where(column == 0, 0.0, np.abs(column) * defect)
