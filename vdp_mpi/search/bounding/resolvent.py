"""The linear part, solved once and for all: each state as an affine function of v.

Write the states' equations as x = K·x + B·(1, v), where K is strictly lower triangular in time. Forward substitution
gives X with x = X·(1, v). A history's own x differs from that by e = (I − K)⁻¹·δ, where δ is the residual of X together
with the history's round-off. The same substitution gives Z ≈ (I − K)⁻¹, and its residual R = I − (I − K)·Z is small, so

    |e| ≤ |Z|·(I − |R|)⁻¹·|δ|.

Both residuals are bounded by the backward error of substitution: a share of the size of the terms in each sum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Floats, Ints
from ...discrete import Discrete
from .lure import LureForm, Read, Role
from .taylor import ROUND_OFF

FLOP = 2e-11  # the work of one operation in a product of matrices
MOST_NUMBERS = 2.5e7  # in X, which then takes 200 MB
MOST_OPERATIONS = 2e11  # in the substitution for Z
STRIDE = 24  # points whose sums over the past are taken in one product of matrices
BATCH = 4e6  # numbers of Z at a time


def round_off_share(discrete: Discrete, q: Ints | int) -> Floats:
    """Return how far a state at point q may be from x0 + Σ W·g, relative to the sum of those terms' magnitudes."""
    return np.asarray(ROUND_OFF + q * len(discrete.terms) * fm.EPSILON)


def weights(discrete: Discrete, table: int, first: int, end: int) -> Floats:
    """Return W[p, q] for first ≤ p < end and q < end − 1."""
    pairs, p, q = discrete.by_pair[table], np.arange(first, end)[:, None], np.arange(end - 1)
    return np.where(q < p, pairs.data[np.clip(pairs.offset[q] + p, 0, len(pairs.data) - 1)], 0.0)


@dataclass(frozen=True, eq=False)
class Response:
    """The states' coefficients for some elements of (1, v)."""

    form: LureForm
    columns: range
    states: Floats
    """Those columns of X, of shape (points, states, columns)."""

    def rows(self, read: Read, points: Ints) -> Floats:
        """Return a quantity at these points as affine functions of v, each a row of coefficients of (1, v)."""
        form, points = self.form, read.points(points)
        role = form.roles[read.quantity]
        if role is Role.STATE:
            return self.states[points, read.quantity]
        rows = np.zeros((len(points), len(self.columns)))
        if role is Role.FORM:
            coefficients = form.forms.coefficients[points, form.forms.place(read.quantity)]
            for k in np.flatnonzero(coefficients.any(axis=0)):
                rows += coefficients[:, k, None] * self.rows(form.forms.reads[k], points)
        else:
            columns = form.columns[read.quantity, points] - self.columns.start
            own = np.flatnonzero((columns >= 0) & (columns < len(self.columns)))
            rows[own, columns[own]] = 1.0
        return rows


@dataclass(frozen=True, eq=False)
class Resolvent(Response):
    """The response to all of (1, v)."""

    gains: Floats
    """A square matrix for each point. |e| there is at most that matrix times each state's largest |δ| so far."""


def response_to(form: LureForm, columns: range) -> Response:
    """Return it from the resolvent, or by a substitution of its own where the whole resolvent is too large."""
    if resolvent := resolvent_of(form):
        return Response(form, columns, resolvent.states[..., columns.start : columns.stop])
    clock.spend(len(form.of_terms) * form.points * (1e-5 + FLOP * form.points * len(columns)))
    return Response(form, columns, _states(form, columns))


def _states(form: LureForm, columns: range) -> Floats:
    forcing = form.discrete.x0 * (0 in columns)
    start = int(np.argmax(form.columns.max(axis=0) >= columns.start))
    return _substitute(form, len(columns), lambda p, x: np.copyto(x[:, 0], forcing[:, p]), columns, start)


@lru_cache(maxsize=2)
@clock.uncounted()
@np.errstate(all="ignore")
def resolvent_of(form: LureForm) -> Resolvent | None:
    """Return the resolvent, or None if it is too large or if the linear part amplifies round-off beyond all use."""
    size = form.points * form.states
    operations = len(form.of_terms) * form.points**2 * (size + form.size) / 3
    if max(size, form.size) * form.size > MOST_NUMBERS or operations > MOST_OPERATIONS:
        return None
    states, gains = _states(form, range(form.size)), _gains(form)
    return Resolvent(form, range(form.size), states, gains) if gains is not None and np.isfinite(states).all() else None


def _couplings(form: LureForm) -> tuple[Ints, Floats]:
    """Return the indices of the reads that are states, and each g's coefficients, of shape (points, terms, reads)."""
    forms = form.forms
    coefficients = forms.coefficients[:, form.places_of_terms]
    return np.flatnonzero(forms.read_quantities < form.states), coefficients


def _substitute(form: LureForm, width: int, force: Callable[[int, Floats], None], of_v: range, start: int) -> Floats:
    """Solve `width` systems by forward substitution, and return an array of shape (points, states, width).

    `force(p, x)` writes the forcing at point p into x. The elements `of_v` of (1, v) force one system each too.
    All forcing is 0 before `start`.
    """
    discrete, forms = form.discrete, form.forms
    of_states, coefficients = _couplings(form)
    columns = forms.of_reads(form.columns) - of_v.start
    terms = [(k, term) for k, term in enumerate(discrete.terms) if not form.opaque[term.state]]
    if not of_v:  # a g that reads no state then stays 0
        terms = [(k, term) for k, term in terms if coefficients[:, k, of_states].any()]
    x, g = np.zeros((form.points, form.states, width)), np.zeros((len(discrete.terms), form.points, width))
    for first in range(start, form.points, STRIDE):
        end = min(first + STRIDE, form.points)
        tables = {number: weights(discrete, number, first, end) for number in {term.weights for _, term in terms}}
        past = {k: tables[term.weights][:, start:first] @ g[k, start:first] for k, term in terms}
        for p in range(first, end):
            clock.spend()
            force(p, x[p])
            for k, term in terms:
                x[p, term.state] += past[k][p - first] + tables[term.weights][p - first, first:p] @ g[k, first:p]
            read = x[forms.read_points[p, of_states], forms.read_quantities[of_states]]
            g[:, p] = coefficients[p][:, of_states] @ read
            if of_v:
                own = np.flatnonzero((columns[p] >= 0) & (columns[p] < width))
                np.add.at(g[:, p].T, columns[p, own], coefficients[p].T[own])
    return x


def _gains(form: LureForm) -> Floats | None:
    """Return `Resolvent.gains`, or None if the residual R is too large for (I − |R|)⁻¹ to be bounded."""
    discrete, states = form.discrete, form.states
    of_states, coefficients = _couplings(form)
    sums = np.tile(np.eye(states), (form.points, 1, 1))
    if coefficients[:, :, of_states].any():
        sums[:], count = 0.0, max(int(BATCH / form.points / states**2), 1)
        for first in range(0, form.points, count):
            width = min(count, form.points - first)

            def impulses(p: int, x: Floats, first: int = first, width: int = width) -> None:
                if p < first + width:
                    x[:, (p - first) * states :][:, :states] = np.eye(states)

            responses = _substitute(form, width * states, impulses, range(0), first)
            sums += np.abs(responses).reshape(form.points, states, width, states).sum(axis=2)
    sums *= 1 + 2 * form.points * fm.EPSILON
    # |R| ≤ share·(I + |K|)·|Z|, here with each block of states summed over time and at its largest.
    largest, coupling = sums.max(axis=0), np.zeros((states, states))
    for k, term in enumerate(discrete.terms):
        total = 0.0 if form.opaque[term.state] else _largest_row_sum(discrete, term.weights)
        steepest = np.abs(coefficients[:, k, of_states]).max(axis=0)
        np.add.at(coupling[term.state], form.forms.read_quantities[of_states], total * steepest)
    residual = 2 * round_off_share(discrete, form.points + len(form.forms.reads)) * (largest + coupling @ largest)
    series = np.eye(states)
    for _ in range(states + 2):
        series = 2 * np.eye(states) + 2 * residual @ series
    is_bound = np.isfinite(series).all() and (series >= 1.001 * (np.eye(states) + residual @ series)).all()
    return sums @ series if is_bound else None


def _largest_row_sum(discrete: Discrete, table: int) -> float:
    points = discrete.grid.last + 1
    blocks = (weights(discrete, table, first, min(first + 256, points)) for first in range(0, points, 256))
    return max(float(np.abs(block).sum(axis=1).max()) for block in blocks)
