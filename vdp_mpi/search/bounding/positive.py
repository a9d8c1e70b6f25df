"""Positive systems, such as renewal epidemics, whose states span orders of magnitude.

Let x(p) = x0(p) + Σ W[p, q]·g(q), with no term negative. For any shares θ that add up to 1, Jensen's inequality gives

    log x(p) ≥ Σ θ·log(term/θ),

with equality where the terms are in those proportions. The right side is linear in log g, so it is one more state. With
that state and this condition added, the problem has the same histories and the same costs, but linear multipliers can
now price growth rates. The shares are first the incumbent's, and then those of the last relaxed optimum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ... import formula as fm
from ...arrays import Floats
from ...discrete import Condition, Discrete, Pairs, PointTables, Term
from ...formula import Symbol
from ..bound import RootBound
from .decompose import lure_form
from .lagrangian import LagrangianBound
from .lure import Read
from .programs import may_compile
from .propagation import narrowed
from .ranges import Ranges, anywhere
from .resolvent import response_to, weights
from .samples import along
from .tuning import Tuning

SPAN = 100.0  # a state whose range has ends this many times apart is worth its logarithm
MARGIN = 1e-8  # in the logarithm: far more than its round-off
TINY = 1e-100  # a term that may be smaller gets no share
MOST_POINTS = 1_000


def positive_states(ranges: Ranges) -> list[int]:
    """Return the positive states that have memory, feed back on themselves, and span orders of magnitude."""
    form, discrete, found = ranges.form, ranges.form.discrete, []
    for state in range(form.states) if form.points <= MOST_POINTS else ():
        own = [(term, g) for term, g in zip(discrete.terms, form.of_terms) if term.state == state]
        tables = [discrete.by_pair[term.weights] for term, _ in own]
        feeds_back = any(each[:2] == ("state", state) for term, _ in own for each in term.g.symbols)
        if form.opaque[state] or not feeds_back or any(each.ratio in (0, 1) for each in tables):
            continue
        least = min(discrete.x0[state].min(), *(each.data.min() for each in tables))
        is_positive = least >= 0 and all(ranges.low[g].min() > -(TINY**2) for _, g in own)
        low, high = ranges.low[state], ranges.high[state]
        found += [state] if is_positive and ((low > TINY) & (high > SPAN * low)).any() else []
    return found


def with_logarithms(ranges: Ranges, states: Sequence[int], reference: Floats) -> tuple[Discrete, list[int]]:
    """`reference` is terms × points: values of g. Also returns the term whose logarithm each new term holds."""
    form, discrete = ranges.form, ranges.form.discrete
    tables, lasting = PointTables(form.points, discrete.by_point), np.append(discrete.grid.lasting, False)
    x0, terms, by_pair, conditions, origins = [*discrete.x0], [*discrete.terms], [*discrete.by_pair], [], []
    for state in states:
        own = [k for k, term in enumerate(discrete.terms) if term.state == state]
        is_used = lasting & (ranges.low[form.of_terms[own]] > TINY)
        matrices = np.array([weights(discrete, discrete.terms[k].weights, 0, form.points) for k in own])
        sizes = matrices * (np.fmax(reference[own], ranges.low[form.of_terms[own]]) * is_used)[:, None, :-1]
        start, total = discrete.x0[state], discrete.x0[state] + sizes.sum(axis=(0, 2))
        holds = lasting & (ranges.low[state] > TINY) & (total > TINY)
        shares, first = np.where(holds[:, None], sizes / total[:, None], 0.0), np.where(holds, start / total, 0.0)
        offsets = np.where(shares > 0, shares * (np.log(matrices) - np.log(shares)), 0.0).sum(axis=(0, 2))
        x0.append(offsets + np.where(first > 0, first * np.log(total), 0.0) - MARGIN)
        for k, at, table in zip(own, is_used, shares):
            logarithm = fm.apply("where", tables.shared(1.0 * at), fm.apply("log", discrete.terms[k].g), 0)
            terms.append(Term(len(x0) - 1, len(by_pair), logarithm))
            by_pair.append(Pairs(table.T.ravel(), np.arange(discrete.grid.last) * form.points))
            origins.append(k)
        lower, x = (fm.variable(Symbol("state", k)) for k in (len(x0) - 1, state))
        jensen = fm.apply("<=", fm.apply("-", lower, fm.apply("log", x)), 0)
        conditions.append(Condition("Jensen's inequality", fm.apply("where", tables.shared(1.0 * holds), jensen, 1)))
    kinds = tuple(replace(kind, conditions=(*kind.conditions, *conditions)) for kind in discrete.kinds)
    extended = replace(discrete, x0=np.array(x0), terms=tuple(terms), kinds=kinds, comparisons=())
    return replace(extended, by_point=tables.by_point, by_pair=tuple(by_pair)), origins


class Logarithms(Tuning):
    """A step tunes linear multipliers for one choice of the shares. Its bound is for the root alone."""

    name = "logarithms"
    kind = "linear"
    warmth = 10.0  # logarithms range widely
    _reference: Floats | None = None
    _checked: tuple[Ranges | None, list[int]] = None, []
    """The last ranges that were looked at, and their positive states."""

    @property
    def _states(self) -> list[int]:
        if (ranges := self.known.ranges) is not self._checked[0]:
            self._checked = ranges, positive_states(ranges) if ranges and not ranges.vast_points else []
        return self._checked[1]

    def is_due(self) -> bool:
        return bool(self.known.best.history and self._states)

    def obstacle(self) -> str | None:
        return None

    def step(self) -> None:
        original, path = self.known.ranges, self.path(self.form)
        assert original and path
        if self._reference is None:
            self._reference = along(self.form, path)[self.form.of_terms]
        discrete, origins = with_logarithms(original, self._states, self._reference)
        lifted, own = anywhere(lure_form(discrete)), slice(self.form.states)
        lifted.low[own], lifted.high[own] = original.low[own], original.high[own]
        ranges = narrowed(lifted, self.settings.first_cells / self.form.points, may_compile(self.instance.kernel))
        if ranges is None or self.obstacle_on(ranges) or not (tuner := self.tune(ranges)):
            self._checked = original, []
            return
        response = response_to(ranges.form, range(ranges.form.size))
        for k, g in zip(origins, ranges.form.of_terms[len(self.form.of_terms) :]):
            self._reference[k] = np.exp(
                np.minimum(response.rows(Read(g), np.arange(ranges.form.points)) @ tuner.relaxed, -np.log(TINY))
            )

    def offer(self, bound: LagrangianBound) -> None:
        self.known.offer_bound(self.name, RootBound(bound.value, bound.cutoff))

    def saved(self) -> dict[str, Any]:
        return {"reference": None if self._reference is None else self._reference.tolist()}

    def restore(self, saved: dict[str, Any]) -> None:
        self._reference = saved["reference"] and np.array(saved["reference"])
