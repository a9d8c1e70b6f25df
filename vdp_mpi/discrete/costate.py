"""The co-state (1.3) and the Hamiltonian (1.4) of the discrete problem, so its gradients are exact:

    λ(q) = ∂Φ/∂x(q) + Σ over terms, Σ over p > q of λ(p)·W[p, q]·∂g/∂x(q)
    H(q, x, u) = Φ(q, x, u) + Σ over terms, Σ over p > q of λ(p)·W[p, q]·g(p, q, x, u)

λ(q) is the paper's ψ(t)·dt, and λ at the last point is ∇F0. A lagged value adds its part to the point it came from.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .. import clock
from ..arrays import Floats
from ..formula import Expr, Program, Symbol, differentiate
from .form import Term
from .simulate import Trajectory, finite


@dataclass(frozen=True, eq=False)
class Costate:
    x: Floats
    """λ = dJ/dx(p): states × points."""
    u: Floats
    """dJ/du(p): controls × points."""
    psi: Floats
    """Σ over p > q of λ(p)·W[p, q]: terms × points."""


@lru_cache(maxsize=256)
def _slopes(expr: Expr, lagged_only: bool = False) -> tuple[list[Symbol], list[Expr]]:
    symbols = [symbol for symbol in sorted(expr.symbols) if symbol.kind in ("state", "control")]
    if lagged_only:
        symbols = [symbol for symbol in symbols if symbol.kind == "state" or symbol.lag]
    return symbols, [differentiate(expr, symbol) for symbol in symbols]


def _against_later_points(
    path: Trajectory, program: Program, q: int, weights: Floats, levels: Floats | None = None
) -> Any:
    """Σ over p of weights(p)·formula(p, q), for formulas that keep their p."""
    values = program.on(lambda symbol: path.value_of(symbol, q, levels))
    used = weights != 0
    shape = (len(weights), *(() if levels is None else levels.shape[1:]))
    return [weights[used] @ np.broadcast_to(value, shape)[used] for value in values]


def next_point_slopes(path: Trajectory, term: Term, q: int) -> list[tuple[Symbol, float]]:
    """W[q+1, q]·∂g/∂x(q), for each state that g takes with no lag."""
    weight = path.discrete.by_pair[term.weights].nearest[q]
    found = []
    for symbol, slope in zip(*_slopes(term.g)):
        if symbol.kind == "state" and not symbol.lag:
            value = Program([slope]).on(lambda read: np.ravel(path.value_of(read, q))[0])[0]
            found.append((symbol, weight * value))
    return found


@np.errstate(all="ignore")
def costate(path: Trajectory, lagged_only: bool = False) -> Costate:
    """With `lagged_only`, dJ/du counts only what a control does through its lags, which the Hamiltonian leaves out."""
    discrete = path.discrete
    inner = np.arange(discrete.grid.last)
    gradient = {"state": np.zeros(path.x.shape), "control": np.zeros(path.u.shape)}
    for number, kind in enumerate(discrete.kinds):
        points = discrete.points_of(number)
        (symbols, slopes) = _slopes(kind.cost, lagged_only)
        for symbol, slope in zip(symbols, finite(path.evaluate(slopes, points))):
            np.add.at(gradient[symbol.kind][symbol.number], np.maximum(points - symbol.lag, 0), slope)
    psi, terms = np.zeros((len(discrete.terms), len(inner))), []
    for term in discrete.terms:
        symbols, slopes = _slopes(term.g, lagged_only)
        known = Program(slopes) if term.g.uses("pair") else finite(path.evaluate(slopes, inner)).T.tolist()
        targets = [(gradient[symbol.kind][symbol.number], symbol.lag) for symbol in symbols]
        terms.append((gradient["state"][term.state], discrete.by_pair[term.weights], targets, known))
    for q in range(len(inner) - 1, -1, -1):
        clock.spend(len(terms) * (4e-6 + 3e-10 * len(inner)))
        for k, (prices, weights, targets, known) in enumerate(terms):
            psi[k, q] = price = prices[q + 1 :].dot(weights.column(q))
            if isinstance(known, Program):
                parts = _against_later_points(path, known, q, prices[q + 1 :] * weights.column(q))
                parts = finite(np.array(parts))
            else:
                parts = [price * slope for slope in known[q]]
            for (row, lag), part in zip(targets, parts):
                row[q - lag if q > lag else 0] += part
    return Costate(gradient["state"], gradient["control"], psi)


@np.errstate(all="ignore")
def hamiltonian(path: Trajectory, prices: Costate, levels: Floats) -> Floats:
    """H along the trajectory, for each of these levels: points before T × levels."""
    discrete, inner = path.discrete, np.arange(path.discrete.grid.last)
    result = np.zeros((len(inner), levels.shape[1]))
    for number, kind in enumerate(discrete.kinds[:-1]):
        points = discrete.points_of(number)
        result[points] = path.evaluate([kind.cost], points, levels)[0]
    for term, psi in zip(discrete.terms, prices.psi):
        if term.g.uses("pair"):
            program = Program([term.g])
            for q in range(len(inner)):
                weights = prices.x[term.state, q + 1 :] * discrete.by_pair[term.weights].column(q)
                result[q] += _against_later_points(path, program, q, weights, levels)[0]
        else:
            result += psi[:, None] * path.evaluate([term.g], inner, levels)[0]
    return result
