"""Bounds the next state in terms of the earlier ones. For any numbers a,

    x(q+1) − x0(q+1) = Σ over j ≤ q of a(j)·(x(j) − x0(j)) + Σ over terms, Σ over j ≤ q of R(j)·g(j),   R = W − a·W.

The parts at the latest points are bounded cell by cell and level by level, which keeps the tie between a state and its
own g. These choices of a leave little in the rest of the sum:

- a(q) = ρ alone, the ratio by which the weights fall from one point to the next;
- for the end of a midpoint step, a(q) = α at its middle and a(q−1) = ρ·(ρ − α) at its start. α just makes up for how
  steeply g falls with the state, so both points' parts rise with it, and are least for the same history;
- for the middle of such a step, those a at the whole steps that leave only the latest g of the state's first term.
  Constraints hold only at whole steps, so otherwise the range of a state with memory would feed on itself there.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from .cells import least_sum, product_of_sizes, times
from .cover import Cover
from .lure import Block, LureForm, Read
from .ranges import Ranges
from .resolvent import weights

MOST_POINTS = 2_001  # longer grids do without the identity for half steps, whose work grows with the cube of this

STEEP = 0.05  # an α up to this loses too little to be worth a second identity
MARGIN = 1.1  # α is this many times what the estimated slope needs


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


def identities(form: LureForm, q: int) -> list[Identity]:
    """Return each state's identity for point q + 1, with a(q) = ρ and all other a 0."""
    return [_identity(form, state, q + 1, [_ratio(form, state)]) for state in _terms_by_state(form)]


def _ratio(form: LureForm, state: int) -> float:
    ratios = (form.discrete.by_pair[table].ratio for table in _terms_by_state(form)[state].values())
    return min(1.0, *(1.0 if ratio is None else ratio for ratio in ratios))


def _identity(form: LureForm, state: int, end: int, shares: list[float]) -> Identity:
    residuals = {}
    for number, table in _terms_by_state(form)[state].items():
        pairs = form.discrete.by_pair[table]
        residuals[number] = pairs.row(end)
        for point, share in enumerate(shares, end - len(shares)):
            residuals[number][:point] -= share * pairs.row(point)
    return Identity(state, np.array(shares), residuals)


def _across_a_step(form: LureForm, state: int, q: int, covers: Sequence[Cover]) -> list[Identity]:
    """Return the state's identities for the end of the midpoint step whose middle is q, and has these covers.

    One has the α that the steepest level needs. If another level needs much less, a second has that. The last has
    α = ρ, and so passes on whatever the costs have ruled out at the middle.
    """
    forms, ratio, added = form.forms, _ratio(form, state), np.zeros(len(form.forms.reads))
    for number, table in _terms_by_state(form)[state].items():
        added += form.discrete.by_pair[table].nearest[q] * forms.coefficients[q, form.places_of_terms[number]]
    slopes = np.full(len(form.automaton.level), added[state])
    for cover in covers:
        weights, (outputs, places) = np.zeros(1 + len(cover.block.priced)), _among_reads(form, cover.block)
        weights[outputs] = np.where(places == state, 0.0, added[places])
        slopes += cover.least_slopes(weights, Read(state))
    shares = np.clip(-MARGIN * slopes, 0.0, ratio)
    shares = [shares.max(), shares.min()] if 2 * shares.min() < shares.max() > STEEP else [shares.max()]
    return [_identity(form, state, q + 1, [ratio * (ratio - share), share]) for share in sorted({*shares, ratio})]


@lru_cache(maxsize=256)
def _among_reads(form: LureForm, block: Block) -> Ints:
    """Return two rows: the block's outputs that the forms read, and their places among the reads."""
    pairs = [(1 + k, form.forms.reads.index(part)) for k, part in enumerate(block.priced) if part in form.forms.reads]
    return np.array(pairs, int).reshape(-1, 2).T


class Step:
    """Evaluates the identities for point q + 1."""

    def __init__(self, form: LureForm, q: int, covers: Sequence[Sequence[Cover]]) -> None:
        """`covers` has those of the blocks at q; and before them those at q − 1, if q is the middle of a step."""
        self.form, self.end, span = form, q + 1, len(covers)
        self.first = self.end - span
        if span > 1:
            self.identities = [
                each for state in _terms_by_state(form) for each in _across_a_step(form, state, q, covers[-1])
            ]
        else:
            self.identities = identities(form, q)
        for state, shares, residuals in () if form.discrete.grid.lasting[q] else _half_steps(form):
            residuals = {number: each[q // 2, : q + 1] for number, each in residuals.items()}
            self.identities.append(Identity(state, shares[q // 2, : q + 1], residuals))
        forms, places, latest = form.forms, form.places_of_terms, slice(self.first, self.end)
        coefficients, self.errors = np.zeros((2, len(self.identities), span, len(forms.reads)))
        for row, (state, shares, residuals) in enumerate(self.identities):
            coefficients[row, :, state] = shares[-span:]
            for number, residual in residuals.items():
                coefficients[row] += residual[latest, None] * forms.coefficients[latest, places[number]]
                self.errors[row] += 2 * np.abs(residual[latest, None]) * forms.errors[latest, places[number]]
        self.coefficients = np.vstack([coefficients, -coefficients])
        self.least = np.zeros((len(self.coefficients), len(form.automaton.level)))
        """For each key, the least of the terms that have been taken out of `coefficients`."""
        for point, own in enumerate(covers):
            for cover in own:
                self._take(cover, self.coefficients[:, point])
        self._take_inputs()

    def _take(self, cover: Cover, coefficients: Floats) -> None:
        """Bound, cell by cell, the terms of the identities that read this block's parts, and mark them as done."""
        outputs, places = _among_reads(self.form, cover.block)
        rows = np.flatnonzero(coefficients[:, places].any(axis=1))
        if len(rows):
            directions = np.zeros((len(rows), 1 + len(cover.block.priced)))
            directions[:, outputs] = coefficients[rows][:, places]
            self.least[rows] += cover.least_by_key(directions)
            coefficients[:, places] = 0.0

    def _take_inputs(self) -> None:
        for place, (quantity, lag) in enumerate(self.form.forms.reads):
            if not lag and quantity in self.form.of_keys:
                clock.spend(2e-5 + 1e-8 * self.least.size)
                self.least += times(self.coefficients[..., place].sum(axis=1)[:, None], *self.form.of_keys[quantity])[0]
                self.coefficients[..., place] = 0.0

    def ends(self, ranges: Ranges, share: float) -> tuple[Floats, Floats]:
        """Return a lower and an upper bound of each state at the end. What no block has taken counts by its range.

        A state's round-off is at most `share` times its size.
        """
        form, first, end = self.form, self.first, self.end
        reads = form.forms.read_quantities, form.forms.read_points[first:end]
        low, high = ranges.low[reads], ranges.high[reads]
        of_reads = least_sum(times(self.coefficients, low, high)[0], 1)
        for state in _terms_by_state(form) if end - first > 1 else ():
            if len(rows := np.flatnonzero(self.coefficients[..., state].all(axis=1))):
                together = self._at_both_points(state, self.coefficients[rows, :, state], ranges, share)
                of_reads[rows, state] = np.fmax(of_reads[rows, state], together)
        sizes = np.maximum(np.abs(low), np.abs(high)).ravel()
        errors = product_of_sizes(self.errors.reshape(len(self.errors), len(sizes)), sizes)
        earlier = np.array([self._earlier(each, ranges, share) for each in self.identities]).reshape(-1, 2).T - errors
        by_key = np.fmax(self.least + (least_sum(of_reads, 1) + earlier.ravel())[:, None], -np.inf)
        by_key[self.least == np.inf] = np.inf
        best = np.full((2, form.states, by_key.shape[1]), -np.inf)
        for own, (state, _, _) in zip(by_key.reshape(2, -1, by_key.shape[1]).swapaxes(0, 1), self.identities):
            np.maximum(best[:, state], own, out=best[:, state])
        least = best[..., form.automaton.reachable[first // form.discrete.grid.per_stage]].min(axis=2, initial=np.inf)
        return least[0], -least[1]

    def _earlier(self, identity: Identity, ranges: Ranges, share: float) -> tuple[float, float]:
        """Return lower bounds of the identity's terms before the latest points, and of their negative."""
        (state, shares, residuals), (form, low, high, size, _), first = identity, ranges, self.first
        x0, points = form.discrete.x0[state], slice(self.end - len(shares), self.end)
        ends = np.full(2, x0[self.end] - shares @ x0[points])
        if points.start < first:
            older = slice(points.start, first)
            ends += np.sum(times(shares[: first - self.end], low[state, older], high[state, older]), axis=1)
        for number, residual in residuals.items():
            g = form.of_terms[number]
            ends += np.sum(times(residual[:first], low[g, :first], high[g, :first]), axis=1)
        pad = 4 * share * (size[state, self.end] + product_of_sizes(np.abs(shares), size[state, points]))
        return ends[0] - pad, -ends[1] - pad

    def _at_both_points(self, state: int, coefficients: Floats, ranges: Ranges, share: float) -> Floats:
        """Bound combinations of a state at the start and the middle of a step, from the sums that it is at both.

        A state that feeds another comes with opposite signs at the two, so its ranges alone would lose its sign.
        """
        form, points = self.form, slice(self.first, self.end)
        least = (
            coefficients @ form.discrete.x0[state, points]
            - 4 * share * np.abs(coefficients) @ ranges.size[state, points]
        )
        for number, table in _terms_by_state(form)[state].items():
            pairs, g = form.discrete.by_pair[table], form.of_terms[number]
            combined = coefficients @ [np.append(pairs.row(self.first), 0.0), pairs.row(self.first + 1)]
            least += times(combined, ranges.low[g, : self.first + 1], ranges.high[g, : self.first + 1])[0].sum(axis=1)
        return least
