"""Bounds the next state in terms of the earlier ones. For any numbers a,

    x(q+1) − x0(q+1) = Σ over j ≤ q of a(j)·(x(j) − x0(j)) + Σ over terms, Σ over j ≤ q of R(j)·g(j),   R = W − a·W.

The parts at j = q are bounded cell by cell, which keeps the tie between a state and its own g. Two choices of a leave
little in the rest of the sum:

- a(q) = ρ alone, the ratio by which the weights fall from one point to the next;
- at a half step of the midpoint scheme, those a at the whole steps that leave only the latest g of the state's first
  term. Constraints hold only at whole steps, so otherwise the range of a state with memory would feed on itself there.

The first also serves for both halves of such a step at once, where a constraint ties the level to the state.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Floats
from .cells import Cells, least_sum, product_of_sizes, times
from .lure import Block, LureForm, Role
from .resolvent import weights

MOST_POINTS = 2_001  # longer grids do without the identity for half steps, whose work grows with the cube of this


class Identity(NamedTuple):
    """The module's identity for one state and one choice of a."""

    state: int
    shares: Floats
    """The numbers a, for the last few points up to q. They are 0 at earlier points."""
    residuals: dict[int, Floats]
    """The R of each of the state's terms, by the term's number."""


@lru_cache(maxsize=2)
def _terms_by_state(form: LureForm) -> dict[int, dict[int, int]]:
    """Map each state that is not opaque to its terms, and each of those to the number of its weights."""
    found: dict[int, dict[int, int]] = {}
    for number, term in enumerate(form.discrete.terms):
        if not form.opaque[term.state]:
            found.setdefault(term.state, {})[number] = term.weights
    return found


@lru_cache(maxsize=2)
@clock.uncounted()
def _half_steps(form: LureForm) -> list[Identity]:
    """Return the identities for all half steps at once, with row n of each array for point 2n + 1.

    Only states with memory and a limit get one, since no others gain by it.
    """
    discrete, found = form.discrete, []
    for state, tables in _terms_by_state(form).items():
        has_memory = any(discrete.by_pair[table].ratio not in (0, 1) for table in tables.values())
        if not (has_memory and np.isfinite(form.limits[:, state]).any() and form.points <= MOST_POINTS):
            continue
        from scipy.linalg import solve_triangular

        matrices = {number: weights(discrete, table, 0, form.points) for number, table in tables.items()}
        first = matrices[min(matrices)]
        if np.diag(at_whole_steps := first[2::2, 1::2]).all() and np.isfinite(first).all():
            shares = np.zeros(first[1::2].shape)
            shares[:, 2::2] = solve_triangular(at_whole_steps, first[1::2, 1::2].T, trans="T", lower=True).T[:, :-1]
            residuals = {number: each[1::2] - shares @ each[:-1] for number, each in matrices.items()}
            found.append(Identity(state, shares, residuals))
    return found


def identities(form: LureForm, q: int, span: int = 1) -> list[Identity]:
    """Return each state's identity for point q + span, with a(q) = ρ^span and all other a 0."""
    found = []
    for state, tables in _terms_by_state(form).items():
        own = {number: form.discrete.by_pair[table] for number, table in tables.items()}
        ratio = min(1.0, *(1.0 if pairs.ratio is None else pairs.ratio for pairs in own.values())) ** span
        residuals = {k: pairs.row(q + span) - ratio * np.append(pairs.row(q), [0.0] * span) for k, pairs in own.items()}
        found.append(Identity(state, np.array([ratio]), residuals))
    return found


class Step:
    """Evaluates the identities from point q to q + span, within a stage.

    Call `take` for each block at q, and then `ends`, which bounds by plain intervals whatever no block has taken.
    """

    def __init__(self, form: LureForm, q: int, span: int = 1) -> None:
        self.form, self.q, self.end, self.identities = form, q, q + span, identities(form, q, span)
        for state, shares, residuals in () if form.discrete.grid.lasting[q] or span > 1 else _half_steps(form):
            residuals = {number: each[q // 2, : q + 1] for number, each in residuals.items()}
            self.identities.append(Identity(state, shares[q // 2, : q + 1], residuals))
        forms, places = form.forms, form.places_of_terms
        coefficients, self.errors = np.zeros((2, len(self.identities), span, len(forms.reads)))
        for row, (state, shares, residuals) in enumerate(self.identities):
            coefficients[row, 0, state] = shares[-1]
            for number, residual in residuals.items():
                coefficients[row] += residual[q:, None] * forms.coefficients[q : self.end, places[number]]
                self.errors[row] += 2 * np.abs(residual[q:, None]) * forms.errors[q : self.end, places[number]]
        if span > 1:  # an input keeps its value
            held = [form.roles[quantity] is Role.INPUT and not lag for quantity, lag in forms.reads]
            coefficients[:, 0, held], coefficients[:, 1:, held] = coefficients[..., held].sum(axis=1), 0.0
        self.coefficients = np.vstack([coefficients, -coefficients]).reshape(-1, span * len(forms.reads))
        self.least = np.zeros(len(self.coefficients))

    def take(self, block: Block, cells: Cells) -> None:
        """Bound, cell by cell, the terms of the identities that read this block's parts, and mark them as done."""
        parts, reads = block.priced, self.form.forms.reads
        pairs = [(1 + k, reads.index(part)) for k, part in enumerate(parts) if part in reads]
        outputs, places = np.array(pairs, int).reshape(-1, 2).T
        rows = np.flatnonzero(self.coefficients[:, places].any(axis=1))
        if len(rows):
            directions = np.zeros((len(rows), 1 + len(parts)))
            directions[:, outputs] = self.coefficients[rows][:, places]
            self.least[rows] += cells.support(directions)
            self.coefficients[:, places] = 0.0

    def ends(self, low: Floats, high: Floats, size: Floats, share: float) -> list[tuple[int, float, float]]:
        """Return states with a lower and an upper bound at the end, from the ranges so far.

        A state's round-off is at most `share` times its `size`.
        """
        form, q, end, found = self.form, self.q, self.end, []
        reads = np.tile(form.forms.read_quantities, end - q), form.forms.read_points[q:end].ravel()
        latest = self.least + least_sum(times(self.coefficients, low[reads], high[reads])[0], 1)
        errors = product_of_sizes(
            self.errors.reshape(-1, len(reads[0])), np.maximum(np.abs(low[reads]), np.abs(high[reads]))
        )
        for row, (state, shares, residuals) in enumerate(self.identities):
            x0, points = form.discrete.x0[state], slice(q + 1 - len(shares), q + 1)
            own = times(shares[:-1], low[state, points][:-1], high[state, points][:-1])
            earlier = np.sum(own, axis=1) + (x0[end] - shares @ x0[points])
            for number, residual in residuals.items():
                g = form.of_terms[number]
                earlier += np.sum(times(residual[:q], low[g, :q], high[g, :q]), axis=1)
            pad = errors[row] + 4 * share * (size[state, end] + product_of_sizes(np.abs(shares), size[state, points]))
            found.append((state, latest[row] + earlier[0] - pad, earlier[1] - latest[len(self.identities) + row] + pad))
        return found
