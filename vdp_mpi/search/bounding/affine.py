"""Affine arithmetic for the ranges. It is exact for the linear part, so a stable system keeps narrow ranges.

Each part of v is written as a centre plus a combination of *noise symbols*, which lie between -1 and 1. An input has a
symbol of its own. An entry is a plane in its block's other parts, plus a new symbol for the rest. The set of v is then
a zonotope, and the resolvent carries it to every quantity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Floats, Ints
from .lure import Read, Role
from .resolvent import FLOP, STRIDE, Resolvent
from .taylor import ROUND_OFF

UNBOUNDED = 1e150  # a part of v with a range this wide counts as unbounded, and so does all that depends on it
TINY = 1e-140  # smaller coefficients of the noise symbols go into the rest, since their products are subnormal and slow


class Affine(NamedTuple):
    """Some quantities, each a row of every array."""

    rows: Floats
    """The coefficients of the parts of (1, v) that exist so far."""
    noisy: Floats
    """The centre, and the coefficients of the noise symbols."""
    sizes: Floats
    """The magnitudes of the terms that were added up in `rows`, to which the round-off is in proportion."""

    def combined(self, weights: Floats) -> "Affine":
        return Affine(weights @ self.rows, weights @ self.noisy, np.abs(weights) @ self.sizes)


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
        self._ends = self.form.known_by
        self._columns = self.form.forms.of_reads(self.form.columns)
        self._of_states = np.flatnonzero(self.form.forms.read_quantities < self.form.states)
        self._known, self._past = 1, np.zeros(0)
        """What this many first parts of (1, v) add to the states that are read at the next few points."""

    def of_reads(self, q: int) -> Affine:
        """Return the forms' reads at a point. Call `refresh` once more of v is defined there."""
        forms, states, end = self.form.forms, self._of_states, self._ends[q]
        if q % STRIDE == 0:
            self._known = self._ends[q - 1] if q else 1
            clock.spend(3 * FLOP * STRIDE * len(states) * self._known**2)
            rows = self.resolvent.states[
                forms.read_points[q : q + STRIDE, states], forms.read_quantities[states], : self._known
            ]
            self._past = np.tensordot(rows, self.generators[: self._known, : self._known], 1)
        rows, noisy = np.zeros((2, len(forms.reads), end))
        rows[states] = self.resolvent.states[forms.read_points[q, states], forms.read_quantities[states], :end]
        clock.spend(3e-5 + 4e-9 * rows.size + 4e-10 * end * (end - self._known))
        noisy[states] = rows[states, self._known :] @ self.generators[self._known : end, :end]
        noisy[states, : self._known] += self._past[q % STRIDE]
        self.refresh(found := Affine(rows, noisy, np.abs(rows)), q)
        return found

    def refresh(self, reads: Affine, q: int) -> None:
        own = np.flatnonzero(self._columns[q] >= 0)
        reads.rows[own, self._columns[q, own]] = reads.sizes[own, self._columns[q, own]] = 1.0
        reads.noisy[own] = self.generators[self._columns[q, own], : reads.noisy.shape[1]]

    def of_parts(self, parts: Sequence[Read], q: int, reads: Affine) -> Affine:
        """Return some quantities that a block reads at a point, as affine forms."""
        forms, end, found = self.form.forms, reads.rows.shape[1], []
        for part in parts:
            if self.form.roles[part.quantity] is Role.FORM:
                found.append(reads.combined(forms.coefficients[q, forms.place(part.quantity), None]))
            elif part in forms.reads:
                found.append(Affine(*(each[forms.reads.index(part), None] for each in reads)))
            else:
                row = self.resolvent.rows(part, np.array([q]))[:, :end]
                used = np.flatnonzero(row)
                clock.spend(3e-5 + 6e-10 * end * len(used))
                own = slice(used.min(initial=end), used.max(initial=0) + 1)
                found.append(Affine(row, row[:, own] @ self.generators[own, :end], np.abs(row)))
        return Affine(*map(np.vstack, zip(*found)))

    def extent(self, forms: Affine) -> tuple[Floats, Floats, Floats]:
        """Return the lower and the upper end of each, and a bound of the size of its terms."""
        (rows, noisy, sizes), end = forms, forms.rows.shape[1]
        clock.spend(4e-5 + 4e-9 * rows.size)
        size = sizes @ (np.abs(self.middle[:end]) + self.radius[:end])
        centres = np.array([noisy[:, 0], rows @ self.middle[:end]])
        radii = np.abs(noisy[:, 1:]).sum(axis=1) + self.share * (sizes @ self.norm[:end])
        radii = np.array([radii, np.abs(rows) @ self.radius[:end] + self.share * size])
        is_unbounded = sizes[:, self.is_unbounded[:end]].any(axis=1)
        radii[:, is_unbounded] = size[is_unbounded] = np.inf
        return np.fmax(*(centres - radii)), np.fmin(*(centres + radii)), size

    def define(self, columns: Ints, low: Floats, high: Floats) -> None:
        """Give these parts of v their plain ranges, and noise symbols of their own."""
        is_unbounded = ~(high - low < UNBOUNDED) | ~(np.abs(low) < UNBOUNDED)
        middle = np.where(is_unbounded, 0.0, low / 2 + high / 2)
        radius = np.where(is_unbounded, 0.0, high / 2 - low / 2 + ROUND_OFF * np.abs(middle) + TINY * (high > low))
        self.is_unbounded[columns], self.middle[columns], self.radius[columns] = is_unbounded, middle, radius
        self.generators[columns, 0], self.generators[columns, columns] = middle, radius
        self.norm[columns] = np.abs(middle) + radius

    def tie(self, columns: Ints, planes: Affine, low: Floats, high: Floats) -> None:
        """Say that these parts of v, already defined, are planes plus rests between these ends.

        A part changes only if its rest is narrower than its range.
        """
        end = planes.rows.shape[1]
        clock.spend(3e-5 + 4e-9 * planes.rows.size)
        rests = high / 2 - low / 2 + self.share * (planes.sizes @ self.norm[:end] + np.abs(low) + np.abs(high))
        is_bounded = ~planes.sizes[:, self.is_unbounded[:end]].any(axis=1)
        for k in np.flatnonzero((rests < self.radius[columns]) & is_bounded):
            row = np.where(np.abs(planes.noisy[k]) < TINY, 0.0, planes.noisy[k])
            row[0], row[columns[k]] = row[0] + low[k] / 2 + high[k] / 2, rests[k] + end * TINY
            self.generators[columns[k], :end], self.norm[columns[k]] = row, np.abs(row).sum()
