"""Reduced-cost tightening. A Lagrangian bound writes the cost of any history as

    J = the bound + its path's reduced cost + Σ (cost − q − m) + ½·|L·(v − v*)|²,

and no term is negative. So a history that beats the cutoff keeps each term below the *slack*, cutoff − bound. The last
term confines every quantity to the projection of an ellipsoid. The others rule out cells of a block.
"""

from collections.abc import Iterable

import numpy as np

from ...arrays import Bools, Floats, Ints
from .cells import Cells
from .convex import ConvexPart
from .lagrangian import LagrangianBound
from .lure import LureForm, Read, Role
from .multipliers import Multipliers
from .propagation import CellTest
from .ranges import Ranges

MARGIN = 1e-9  # the slack is widened by this share of Σ |m|, which is far more than a reduced cost's round-off


@np.errstate(all="ignore")
def what_may_win(known: Ranges, bounds: Iterable[LagrangianBound], cutoff: float) -> tuple[Ranges, CellTest | None]:
    """Return narrower ranges, and a test of cells, which keep every history that costs at most the cutoff."""
    form, low, high = known.form, known.low.copy(), known.high.copy()
    tests: dict[int, list[tuple[Multipliers, Floats]]] = {}
    for bound in bounds:
        sizes = sum(np.where(np.isfinite(own), np.abs(own), 0.0).max(axis=1).sum() for own in bound.minima)
        slack = cutoff - bound.value + MARGIN * sizes
        if not 0 < slack < np.inf:
            continue
        convex = ConvexPart.of(bound.ranges(form), bound.multipliers) if bound.is_dear else None
        for quantity in _arguments(form) if convex else ():
            assert convex
            least, most = convex.within(slack, Read(quantity))
            low[quantity], high[quantity] = np.fmax(low[quantity], least), np.fmin(high[quantity], most)
        for number, limits in _limits(form, bound, slack).items():
            multipliers = bound.multipliers[number]
            if convex and multipliers.linear.size:
                multipliers, constants = convex.with_ellipsoids(form.blocks[number], multipliers, slack)
                limits -= constants[:, None]
            tests.setdefault(number, []).append((multipliers, limits))

    def may_win(number: int, place: int, groups: Ints, cells: Cells) -> Bools:
        keep = np.ones(len(groups), bool)
        for multipliers, limits in tests.get(number, ()):
            keep &= ~(multipliers.lowest(cells, np.array([place])) > limits[place, groups])
        return keep

    return known._replace(low=low, high=high), may_win if tests else None


def _arguments(form: LureForm) -> list[int]:
    """Return the quantities whose ranges are worth narrowing: the states, and the forms that a block reads."""
    read = {part.quantity for block in form.blocks for part in block.priced if form.roles[part.quantity] is Role.FORM}
    return [quantity for quantity in sorted({*range(form.states), *read}) if not form.opaque[quantity]]


def _limits(form: LureForm, bound: LagrangianBound, slack: float) -> dict[int, Floats]:
    """For each block that has arguments, return the most that cost − q can be in a history that beats the cutoff.

    Each array has shape (points, groups).
    """
    automaton, found = form.automaton, {}
    of_keys = automaton.by_key(automaton.reduced_costs(form.stage_costs(bound.minima)[:-1]))
    of_keys = np.vstack([of_keys, np.zeros(len(automaton.level))])
    for number, block in enumerate(form.blocks):
        if block.free and block.square is None:
            reduced = np.full((block.groups, len(block.points)), np.inf)
            np.minimum.at(reduced, block.group_of_key, of_keys[block.points // form.discrete.grid.per_stage].T)
            found[number] = np.where(np.inf > reduced.T, bound.minima[number] + slack - reduced.T, -np.inf)
            found[number][bound.minima[number] == -np.inf] = np.inf
    return found
