"""Affine arithmetic for the ranges. It is exact for the linear part, so a stable system keeps narrow ranges.

Each part of v is written as a centre plus a combination of *noise symbols*, which lie between -1 and 1. An input has a
symbol of its own. An entry is a plane in its block's other parts, plus a new symbol for the rest. The set of v is then
a zonotope, and the resolvent carries it to every quantity.
"""

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Floats, Ints
from .cells import ROUND_OFF
from .lure import Read, Role
from .resolvent import Resolvent

UNBOUNDED = 1e150  # a part of v with a range this wide counts as unbounded, and so does all that depends on it


class Zonotope:
    def __init__(self, resolvent: Resolvent) -> None:
        self.resolvent, self.form = resolvent, resolvent.form
        size = self.form.size
        self.generators = np.zeros((size, size))
        """Row k is part k of (1, v). Its first column is the centre, and the others go with the noise symbols."""
        self.middle, self.radius, self.norm = np.zeros((3, size))
        """The midpoint and the radius of each part's plain range, and the 1-norm of its row of `generators`."""
        self.is_unbounded = np.zeros(size, bool)
        self.generators[0, 0] = self.middle[0] = self.norm[0] = 1.0
        self.share = ROUND_OFF + 2 * size * fm.EPSILON
        self._ends = np.maximum.accumulate(self.form.columns.max(axis=0)) + 1
        self._columns = self.form.forms.of_reads(self.form.columns)
        self._of_states = np.flatnonzero(self.form.forms.read_quantities < self.form.states)

    def rows_of_reads(self, q: int) -> Floats:
        """Return the forms' reads at a point as affine functions of the parts of (1, v) that exist by then."""
        forms, end = self.form.forms, self._ends[q]
        rows, own = np.zeros((len(forms.reads), end)), np.flatnonzero(self._columns[q] >= 0)
        rows[own, self._columns[q, own]] = 1.0
        states = self._of_states
        rows[states] = self.resolvent.states[forms.read_points[q, states], forms.read_quantities[states], :end]
        return rows

    def row(self, read: Read, q: int, of_reads: Floats) -> Floats:
        if self.form.roles[read.quantity] is Role.FORM:
            return self.form.forms.coefficients[q, self.form.forms.place(read.quantity)] @ of_reads
        return self.resolvent.rows(read, np.array([q]))[0, : of_reads.shape[1]]

    def extent(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the lower and the upper end of each row·(1, v), and a bound of the size of its terms."""
        end, sizes = rows.shape[1], np.abs(rows)
        clock.spend(3e-5 + 2.5e-10 * end**2 * (1 + len(rows) / 8))
        noisy = rows @ self.generators[:end, :end]
        size = sizes @ (np.abs(self.middle[:end]) + self.radius[:end])
        centres = np.array([noisy[:, 0], rows @ self.middle[:end]])
        radii = np.abs(noisy[:, 1:]).sum(axis=1) + self.share * (sizes @ self.norm[:end])
        radii = np.array([radii, sizes @ self.radius[:end] + self.share * size])
        is_unbounded = sizes[:, self.is_unbounded[:end]].any(axis=1)
        radii[:, is_unbounded] = size[is_unbounded] = np.inf
        return np.fmax(*(centres - radii)), np.fmin(*(centres + radii)), size

    def define(self, columns: Ints, low: Floats, high: Floats) -> None:
        """Give these parts of v their plain ranges, and noise symbols of their own."""
        is_unbounded = ~(high - low < UNBOUNDED) | ~(np.abs(low) < UNBOUNDED)
        middle = np.where(is_unbounded, 0.0, low / 2 + high / 2)
        radius = np.where(is_unbounded, 0.0, high / 2 - low / 2 + ROUND_OFF * np.abs(middle))
        self.is_unbounded[columns], self.middle[columns], self.radius[columns] = is_unbounded, middle, radius
        self.generators[columns, 0], self.generators[columns, columns] = middle, radius
        self.norm[columns] = np.abs(middle) + radius

    def tie(self, column: int, plane: Floats, sizes: Floats, low: float, high: float) -> None:
        """Say that a part of v, already defined, is plane·(1, v) plus a rest between these ends.

        `sizes` bounds the terms that were added up in `plane`. Nothing changes unless the rest is the narrower.
        """
        end = len(plane)
        rest = high / 2 - low / 2 + self.share * (sizes @ self.norm[:end] + abs(low) + abs(high))
        if rest < self.radius[column] and not sizes[self.is_unbounded[:end]].any():
            clock.spend(1e-5 + 2.5e-10 * end**2)
            row = plane @ self.generators[:end, :end]
            row[0], row[column] = row[0] + low / 2 + high / 2, rest
            self.generators[column, :end], self.norm[column] = row, np.abs(row).sum()
