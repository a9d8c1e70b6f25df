"""The cost to second order in the controls, exactly, with the states eliminated.

The co-state gives the gradient. The Hessian is Σ over the points of Sᵀ·(the second derivatives of the Hamiltonian)·S,
where S holds the sensitivities of that point's states and controls to the variables. Only an implicit step, or a
very long formula, has its second derivatives from differences of its exact first ones.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .. import clock
from ..arrays import Floats, Ints, sums_by
from ..formula import ZERO, Expr, Program, Symbol, differentiate, nodes
from .costate import Costate, costate
from .linearised import Linearised, Weighted, slopes_of
from .simulate import Trajectory, finite

LONGEST = 10_000  # operations in a formula's second derivatives, roughly: more would take seconds to write out
NUDGE = 1e-7

Pair = tuple[Symbol, Symbol]


class Quadratic(NamedTuple):
    cost: float
    gradient: Floats
    hessian: Floats


@lru_cache(maxsize=256)
def _second_derivatives(formula: Expr) -> tuple[list[Pair], list[Expr]]:
    """Return the pairs of symbols in which the second derivative is not 0, and those derivatives."""
    first = dict(zip(*slopes_of(formula)))
    second = {(a, b): differentiate(first[a], b) for a, b in combinations_with_replacement(first, 2)}
    second = {pair: found for pair, found in second.items() if found is not ZERO}
    return list(second), list(second.values())


@lru_cache(maxsize=256)
def _is_too_long(formula: Expr) -> bool:
    symbols, slopes = slopes_of(formula)
    parts = nodes(slopes)
    return len(symbols) * len(parts) > LONGEST or any(part.op == "solve" for part in parts)


def _at_points(path: Trajectory, formula: Expr, points: Ints) -> Iterable[tuple[Pair, Floats]]:
    """Return a formula's second derivatives at these points, for each pair of its symbols."""
    if not _is_too_long(formula):
        pairs, formulas = _second_derivatives(formula)
        return zip(pairs, path.evaluate(formulas, points))
    symbols, slopes = slopes_of(formula)
    steps = np.array([NUDGE * (np.abs(path.value_of(symbol, points)).max() or 1.0) for symbol in symbols])
    nudges = dict(zip(symbols, np.column_stack([np.diag(steps), np.zeros(len(steps))])))
    nudged = Program(slopes).on(lambda symbol: path.value_of(symbol, points)[:, None] + nudges.get(symbol, 0))
    first = np.array([np.broadcast_to(each, (len(points), len(symbols) + 1)) for each in nudged])
    second = (first[..., :-1] - first[..., -1:]) / steps
    places = combinations_with_replacement(range(len(symbols)), 2)
    return (((symbols[a], symbols[b]), second[a, :, b]) for a, b in places)


def _curvatures(path: Trajectory, adjoint: Costate) -> dict[Pair, Floats]:
    """Return the second derivatives of the Hamiltonian at each point."""
    discrete, inner = path.discrete, np.arange(path.discrete.grid.last)
    found: dict[Pair, Floats] = defaultdict(lambda: np.zeros(len(inner) + 1))
    for number, kind in enumerate(discrete.kinds):
        points = discrete.points_of(number)
        for pair, values in _at_points(path, kind.cost, points):
            found[pair][points] += finite(values)
    for term, psi in zip(discrete.terms, adjoint.psi):
        if term.g.uses("pair"):
            for pair, formula in zip(*_second_derivatives(term.g)):
                table, costates = Weighted(path, term, formula), adjoint.x[term.state]
                found[pair][:-1] += [costates[q + 1 :] @ table.column(q) for q in range(len(inner))]
        else:
            for pair, values in _at_points(path, term.g, inner):
                found[pair][:-1] += finite(psi * values)
    return found


@np.errstate(all="ignore")
def quadratic(path: Trajectory, variable_of: Ints) -> Quadratic:
    """Return the cost at this path, with its gradient and Hessian in the variables.

    `variable_of[control, stage]` is the number of the variable that sets that control. Consecutive stages may share
    one.
    """
    linearised, count = Linearised(path), variable_of.max() + 1
    adjoint, points = costate(path, linearised=linearised), np.arange(path.x.shape[1])
    variable_of = variable_of.repeat(path.discrete.grid.per_stage, axis=1)
    du = variable_of[..., None] == np.arange(count)
    changes = {"control": du, "state": linearised.tangent(du)}

    def sensitivity(symbol: Symbol) -> Floats:
        along = changes[symbol.kind][symbol.number]
        is_aligned = symbol.kind == "state" and not symbol.lag
        return along if is_aligned else along[np.clip(points - symbol.lag, 0, len(along) - 1)]

    curvatures, half = _curvatures(path, adjoint), np.zeros((count, count))
    for first in sorted({pair[0] for pair in curvatures}):
        own = [(b, values / 2 if b == a else values) for (a, b), values in curvatures.items() if a == first]
        clock.spend(len(points) * count * 2e-9 * (1 + len(own)))
        right = sum(values[:, None] * sensitivity(b) for b, values in own)
        if first.kind == "state":
            clock.spend(len(points) * count**2 * 5e-11)
            half += sensitivity(first).T @ right
        else:  # each point's row goes to one variable
            variables = variable_of[first.number, np.clip(points - first.lag, 0, len(points) - 2)]
            starts = np.flatnonzero(np.diff(variables, prepend=-1))
            half[variables[starts]] += np.add.reduceat(right, starts)
    gradient = sums_by(variable_of.ravel(), adjoint.u.ravel(), count)
    return Quadratic(float(path.costs().sum()), finite(gradient), finite(half + half.T))
