"""Linear multipliers, made consistent by the adjoint equation.

Give the blocks' arguments any multipliers μ. Going back in time, the co-state λ of each state gathers the coefficients
with which it is read, and hands them on through W to the earlier g. What arrives at an input or an entry is cancelled
by that part's own multiplier. Then the linear costs and Σ μ·z add up to Σ λ·x0, and from any stage on to Σ λ·(what is
known of x), but for lagged reads of earlier points. All this is O(N²), and needs no resolvent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from .cells import least_sum, product_of_sizes, times
from .lure import LureForm, Role
from .multipliers import Multipliers
from .ranges import Ranges
from .resolvent import round_off_share


class Adjoint(NamedTuple):
    multipliers: list[Multipliers]
    costate: Floats
    """λ, of shape (states, points)."""
    constants: Floats
    """For each stage and T, a c such that the linear costs + Σ μ·z from there on ≥ c + Σ λ·(what is known of x)."""


def adjoint(ranges: Ranges, proposed: Sequence[Multipliers]) -> Adjoint:
    """Complete the proposed multipliers of the blocks' arguments to a consistent set, and return it with its co-state.

    They must be linear, with no centre or scale. Those proposed for inputs and entries are ignored.
    """
    form = ranges.form
    linear = [own.linear.copy() for own in proposed]
    coefficients = np.zeros(ranges.low.shape)
    coefficients[form.linear_cost] = 1.0
    for block, own in zip(form.blocks, linear):
        own[:, [k for k in block.entries if k < own.shape[1]]] = 0.0
        if block.entries and all(form.roles[part.quantity] is Role.INPUT for part in block.parts):
            own[:] = 0.0  # the keys tie a level to the one before, exactly
        for part, values in zip(block.priced, own.T):
            np.add.at(coefficients[part.quantity], part.points(block.points), values)
    constants = _constants(ranges, _go_back(form, coefficients), linear)
    for block, own in zip(form.blocks, linear):
        for k in (k for k in block.entries if k < own.shape[1]):
            arrived = coefficients[block.parts[k].quantity]
            is_input = form.roles[block.parts[k].quantity] is Role.INPUT
            own[:, k] = -(np.add.reduceat(arrived, block.points) if is_input else arrived[block.points])
    return Adjoint([Multipliers.plain(own) for own in linear], coefficients[: form.states], constants)


def _go_back(form: LureForm, coefficients: Floats) -> Floats:
    """Complete the coefficient of each quantity at each point, in place."""
    discrete, forms = form.discrete, form.forms
    terms = [(term, g) for term, g in zip(discrete.terms, form.of_terms) if not form.opaque[term.state]]
    for p in reversed(range(form.points)):
        clock.spend(1e-5 + (4e-6 + 1e-9 * form.points) * len(terms))
        for term, g in terms if p < discrete.grid.last else ():
            coefficients[g, p] += discrete.by_pair[term.weights].column(p) @ coefficients[term.state, p + 1 :]
        handed_on = coefficients[forms.quantities, p] @ forms.coefficients[p]
        np.add.at(coefficients, (forms.read_quantities, forms.read_points[p]), handed_on)
    return coefficients


def _constants(ranges: Ranges, coefficients: Floats, linear: list[Floats]) -> Floats:
    """Return `Adjoint.constants`, lowered by a bound of the round-off in all that each point reads."""
    form, forms, magnitude = ranges.form, ranges.form.forms, ranges.magnitude
    share = 4 * round_off_share(form.discrete, form.points + len(form.roles))
    of_forms = coefficients[forms.quantities].T
    of_reads = np.einsum("pk,pkr->pr", of_forms, forms.coefficients)
    errors = np.einsum("pk,pkr->pr", np.abs(of_forms), forms.errors + share * np.abs(forms.coefficients))
    error = product_of_sizes(errors, forms.of_reads(magnitude))
    error += share * product_of_sizes(np.abs(coefficients[: form.states].T), ranges.size.T)
    everywhere: Ints = np.arange(form.points)
    reads = [(read, everywhere, values) for read, values in zip(forms.reads, of_reads.T) if read.lag]
    for block, own in zip(form.blocks, linear):
        reads += [(part, block.points, values) for part, values in zip(block.priced, own.T)]
    starts = everywhere[:: form.discrete.grid.per_stage]
    lagged = np.zeros(len(starts))
    for read, points, values in reads:
        where = read.quantity, read.points(points)
        error[points] += share * product_of_sizes(np.abs(values)[:, None], magnitude[where][:, None])
        if read.lag:  # a node does not tell these values, so they count with the worse end of their range
            least = np.zeros(form.points)
            least[points] = times(values, ranges.low[where], ranges.high[where])[0]
            lagged[1:] += [least_sum(least[start : start + read.lag], 0, share) for start in starts[1:]]
    own = coefficients[form.with_role(Role.ONE)[0]]
    return np.fmax(np.cumsum((own - share * np.abs(own) - error)[::-1])[::-1][starts] + lagged, -np.inf)
