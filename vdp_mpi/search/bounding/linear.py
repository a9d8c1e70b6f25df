"""A linear problem's relaxation as a part of the search. The simplex method gives the best linear multipliers at once,
and its solution is the optimum itself wherever the relaxation is tight.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ...arrays import Floats
from ...formula import UNDERFLOW
from ..finding.local_search import LocalSearch
from ..jobs import checkpoint
from ..statistics import Bracket, gain
from .cells import product_of_sizes
from .conditions import inequalities
from .lure import LureForm
from .proving import LagrangianPart
from .ranges import VAST, Ranges
from .resolvent import round_off_share

MOST_ENTRIES = 1e6  # in the programme's matrix


@lru_cache(maxsize=2)
def suits_simplex(form: LureForm) -> bool:
    """Whether its relaxation is a linear programme of moderate size. A condition with `or` on a state makes none."""
    if not (form.is_linear and all(inequalities(clause) for block in form.blocks for clause in block.cuts)):
        return False
    with_memory = sum(form.discrete.by_pair[term.weights].ratio is None for term in form.discrete.terms)
    entries = with_memory * form.points**2 / 2 + np.count_nonzero(form.forms.coefficients)
    for block in form.blocks:
        vertices = block.enclosure.choices.shape[1] * 2 ** len(block.free)
        rows = 1 + len(block.priced) + 2 * len(block.cuts)
        entries += len(block.points) * (vertices * rows + len(form.automaton.key))
    return bool(entries <= MOST_ENTRIES)


def within_sizes(known: Ranges) -> Ranges:
    """Narrow the ranges by |x(p)| ≤ |x0(p)| + Σ |W[p, q]|·|g(q)| alone.

    That is far quicker than a pass, and enough for the simplex method, which needs them only for round-off.
    """
    form, forms, discrete = known.form, known.form.forms, known.form.discrete
    share = 1 + 2 * float(round_off_share(discrete, form.points + len(forms.reads)))
    slopes = share * (np.abs(forms.coefficients) + forms.errors)
    most, size = known.magnitude, np.abs(discrete.x0) + UNDERFLOW
    checkpoint(form.points * (1.5e-5 + (4e-6 + 1e-9 * form.points) * len(discrete.terms)))
    for q in range(form.points):
        most[: form.states, q] = np.fmin(most[: form.states, q], share * size[:, q])
        of_forms = product_of_sizes(slopes[q], most[forms.read_quantities, forms.read_points[q]]) + UNDERFLOW
        most[forms.quantities, q] = np.fmin(most[forms.quantities, q], of_forms)
        for term, g in zip(discrete.terms, form.of_terms) if q < discrete.grid.last else ():
            size[term.state, q + 1 :] += np.abs(discrete.by_pair[term.weights].column(q)) * most[g, q]
    low, high = np.fmax(known.low, -most), np.fmin(known.high, most)
    return known._replace(low=low, high=high, size=np.fmin(known.size, share * size))


class LinearProgramme(LagrangianPart):
    """A step is one programme: the first before any pass over the ranges, and then one on the ranges of each pass."""

    name = "linear programme"
    kind = "linear"
    _tried_at = -1
    """The pass on whose ranges it has last begun."""

    def is_due(self) -> bool:
        known = self.known
        is_wanted = known.passes > known.tuned_at or "linear" not in known.bounds
        return "plain" in known.bounds and known.passes > self._tried_at and is_wanted and suits_simplex(self.form)

    def patience(self, failures: int) -> float:
        """Until it has a bound, the other parts would work in the dark."""
        if self._tried_at < 0:
            return math.inf
        haste = 1 if "linear" in self.known.bounds else max(self.settings.haste / max(self.known.work, 1) ** 2, 1)
        return haste * super().patience(failures)

    def step(self) -> None:
        from .simplex import solve_relaxation  # it loads HiGHS

        known, before = self.known, Bracket.of(self.known)
        assert known.ranges
        self._tried_at = known.passes
        ranges = known.ranges if np.isfinite(known.ranges.size).all() else within_sizes(known.ranges)
        if not (ranges.magnitude < VAST).all() or not (solution := solve_relaxation(ranges)):
            return
        gap = min(abs(known.cutoff - solution.cost), abs(solution.cost))
        is_cut = any(block.cuts for block in self.form.blocks)  # otherwise each minimum is exact with one box
        self.prove(self.kind, ranges, solution.multipliers, gap, self.settings.minima_work if is_cut else 0.0)
        has_paid = gain(before._replace(cost=known.best.cost), Bracket.of(known)) >= self.settings.worthwhile
        known.tunings, known.idle_tunings = known.tunings + 1, 0 if has_paid else known.idle_tunings + 1
        known.tuned_at = max(known.tuned_at, self._tried_at)
        known.ranges_are_stale |= has_paid
        self._round(solution.shares)

    def _round(self, shares: Floats) -> None:
        """Offer the levels with the largest shares. If they are not whole, the beams do better by its bound."""
        known, local = self.known, LocalSearch(self.instance.kernel, self.instance.seed)
        known.offer(local.offer(tuple(shares.argmax(axis=1).tolist())))
        known.nearest = min(known.nearest, local.nearest)

    def saved(self) -> Any:
        """Its bound is saved with the linear multipliers."""
