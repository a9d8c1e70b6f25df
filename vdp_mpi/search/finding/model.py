"""The cost of a relaxed problem to second order in its controls.

The co-state gives the gradient. The Hessian is Σ Sᵀ·(the second derivatives of the Hamiltonian)·S over the points,
where the sensitivities S come from one batch of the simulator.
"""

from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Floats, Ints
from ...discrete import Discrete, Simulator, Trajectory, costate
from ...discrete.simulate import finite
from ...formula import Expr, Symbol

NUDGE = 1e-6  # the relaxed controls run from 0 to 1


class Model(NamedTuple):
    """In v, flattened from blocks × controls."""

    cost: float
    gradient: Floats
    hessian: Floats


def costs(discrete: Discrete, block_of: Ints, v: Floats) -> Floats:
    """`v` is blocks × controls × a batch, and `block_of` gives each stage's block."""
    path = Simulator(discrete)(v.transpose(1, 0, 2)[:, block_of.repeat(discrete.grid.per_stage)])
    totals = path.costs().sum(axis=0) + 0 * path.x[:, -1].sum(axis=0)
    return np.where(np.isfinite(totals), totals, np.inf)


@lru_cache(maxsize=64)
def _second_derivatives(formula: Expr) -> tuple[list[tuple[Symbol, Symbol]], list[Expr]]:
    """Those that are not 0. A formula that keeps its outer time is taken to have none."""
    symbols = [] if formula.uses("pair") else sorted(each for each in formula.symbols if each.kind != "point")
    first = {symbol: fm.differentiate(formula, symbol) for symbol in symbols}
    second = {(a, b): fm.differentiate(first[a], b) for a, b in combinations_with_replacement(symbols, 2)}
    second = {pair: found for pair, found in second.items() if found is not fm.ZERO}
    return list(second), list(second.values())


def model(discrete: Discrete, block_of: Ints, v: Floats) -> Model:
    """`v` is blocks × controls."""
    points = np.arange(discrete.grid.last + 1)
    nudges = np.vstack([np.zeros(v.size), NUDGE * np.eye(v.size)]).T.reshape(*v.shape, -1)
    batch = Simulator(discrete)((v[..., None] + nudges).transpose(1, 0, 2)[:, block_of.repeat(discrete.grid.per_stage)])
    path = Trajectory(discrete, batch.x[..., 0], batch.u[..., 0])
    adjoint = costate(path)
    gradient = np.zeros(v.shape)
    np.add.at(gradient, block_of.repeat(discrete.grid.per_stage), adjoint.u.T)
    weighted = [(kind.cost, discrete.points_of(number), 1.0) for number, kind in enumerate(discrete.kinds)]
    weighted += [(term.g, points[:-1], psi) for term, psi in zip(discrete.terms, adjoint.psi)]
    bends: dict[tuple[Symbol, Symbol], Floats] = {}
    for formula, own, weight in weighted:
        pairs, formulas = _second_derivatives(formula)
        for pair, values in zip(pairs, path.evaluate(formulas, own)):
            bends.setdefault(pair, np.zeros(len(points)))[own] += finite(weight * values)
    moves = {
        "state": finite((batch.x[..., 1:] - batch.x[..., :1]) / NUDGE),
        "control": (batch.u[..., 1:] - batch.u[..., :1]) / NUDGE,
    }

    def sensitivity(symbol: Symbol) -> Floats:
        along = moves[symbol.kind][symbol.number]
        return along[np.clip(points - symbol.lag, 0, len(along) - 1)]

    half = np.zeros((v.size, v.size))
    for first in sorted({pair[0] for pair in bends}):
        clock.spend(len(points) * v.size * (1e-8 + 6e-11 * v.size))
        pulls = (
            (0.5 if b == a else 1) * bend[:, None] * sensitivity(b) for (a, b), bend in bends.items() if a == first
        )
        half += sensitivity(first).T @ sum(pulls)
    return Model(float(path.costs().sum()), finite(gradient).ravel(), finite(half + half.T))


def positive_factor(matrix: Floats, least: float, first_try: float = 0.0) -> tuple[Floats, float]:
    """The Cholesky factor of the matrix with its diagonal raised as far as that takes, and by how much."""
    shift = first_try
    while shift < 1e300:
        clock.spend(len(matrix) ** 2 * (6e-9 + 1.5e-11 * len(matrix)))
        try:
            return np.linalg.cholesky(matrix + shift * np.eye(len(matrix))), shift
        except np.linalg.LinAlgError:
            shift = max(4 * shift, least)
    return np.eye(len(matrix)), np.inf
