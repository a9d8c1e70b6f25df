"""The co-state (1.3) and the Hamiltonian (1.4) of the discrete problem, so its gradients are exact:

    λ(q) = ∂Φ/∂x(q) + Σ over terms, Σ over p > q of λ(p)·W[p, q]·∂g/∂x(q)
    H(q, x, u) = Φ(q, x, u) + Σ over terms, Σ over p > q of λ(p)·W[p, q]·g(p, q, x, u)

λ(q) is the paper's ψ(t)·dt, and λ at the last point is ∇F0. A lagged value adds its part to the point it came from.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..formula import Program, Symbol
from .form import Term
from .linearised import Linearised, slopes_of
from .simulate import Trajectory, finite


@dataclass(frozen=True, eq=False)
class Costate:
    """The total derivatives of the cost J along one path."""

    x: Floats
    """λ = dJ/dx(p), of shape (states, points)."""
    u: Floats
    """dJ/du(p), of shape (controls, points)."""
    psi: Floats
    """Σ over p > q of λ(p)·W[p, q], of shape (terms, points)."""


def _against_later_points(
    path: Trajectory, program: Program, q: int, weights: Floats, levels: Floats | None = None
) -> list[Floats]:
    """Return Σ over p > q of weights(p)·formula(p, q) for each formula, which depends on the outer point p too."""
    values = program.on(lambda symbol: path.value_of(symbol, q, levels))
    used = weights != 0
    shape = (len(weights), *(() if levels is None else levels.shape[1:]))
    return [weights[used] @ np.broadcast_to(value, shape)[used] for value in values]


def next_point_slopes(path: Trajectory, term: Term, q: int) -> list[tuple[Symbol, float]]:
    """Return each state that g reads with no lag, together with W[q+1, q]·∂g/∂x(q)."""
    weight = path.discrete.by_pair[term.weights].nearest[q]
    found = []
    for symbol, slope in zip(*slopes_of(term.g)):
        if symbol.kind == "state" and not symbol.lag:
            value = Program([slope]).on(lambda read: np.ravel(path.value_of(read, q))[0])[0]
            found.append((symbol, weight * value))
    return found


@np.errstate(all="ignore")
def costate(path: Trajectory, lagged_only: bool = False, linearised: Linearised | None = None) -> Costate:
    """Solve the adjoint equation backwards along a path, and return the derivatives of the cost.

    With `lagged_only`, dJ/du counts only what a control does through its lags, which the Hamiltonian leaves out. A
    caller that has linearised the dynamics along this path may hand that in.
    """
    discrete = path.discrete
    gradient = {"state": np.zeros(path.x.shape), "control": np.zeros(path.u.shape)}
    for number, kind in enumerate(discrete.kinds):
        points = discrete.points_of(number)
        symbols, slopes = slopes_of(kind.cost, lagged_only)
        for symbol, slope in zip(symbols, finite(path.evaluate(slopes, points))):
            np.add.at(gradient[symbol.kind][symbol.number], np.maximum(points - symbol.lag, 0), slope)
    return Costate(*(linearised or Linearised(path, lagged_only)).adjoint(gradient["state"], gradient["control"]))


@np.errstate(all="ignore")
def hamiltonian(path: Trajectory, adjoint: Costate, levels: Floats) -> Floats:
    """Return H along the path for each of these levels, in an array of shape (points before T, levels)."""
    discrete, inner = path.discrete, np.arange(path.discrete.grid.last)
    result = np.zeros((len(inner), levels.shape[1]))
    for number, kind in enumerate(discrete.kinds[:-1]):
        points = discrete.points_of(number)
        result[points] = path.evaluate([kind.cost], points, levels)[0]
    for term, psi in zip(discrete.terms, adjoint.psi):
        if term.g.uses("pair"):
            program = Program([term.g])
            for q in range(len(inner)):
                weights = adjoint.x[term.state, q + 1 :] * discrete.by_pair[term.weights].column(q)
                result[q] += _against_later_points(path, program, q, weights, levels)[0]
        else:
            result += psi[:, None] * path.evaluate([term.g], inner, levels)[0]
    return result
