"""The midpoint scheme's half steps, in terms of the states at whole steps.

Constraints hold only at whole steps. A half step of a state with memory reads every earlier g, and those are taken at
half steps, so its range would feed on itself. But the whole steps j determine those g. For any numbers a,

    x(p) − x0(p) = Σ over j of a[p, j]·(x(j) − x0(j)) + Σ over terms, Σ over q < p of R[p, q]·g(q),   R = W − a·W

and a triangular solve picks the a that leave only the latest g of the state's first term.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from .coordinates import Coordinates

MAX_POINTS = 2_001  # the work grows with their cube


class HalfSteps(NamedTuple):
    """Row n of each matrix is for the half step p = 2n + 1, and its columns are all the points."""

    shares: Floats
    """The a above."""
    residuals: dict[int, Floats]
    """The R of each of the state's terms, by its place in z."""


@lru_cache(maxsize=8)
def half_steps(coordinates: Coordinates, state: int) -> HalfSteps | None:
    """Return None for a state without memory, and where the g cannot be solved for."""
    discrete = coordinates.discrete
    terms = {k: term for k, term in enumerate(discrete.terms, coordinates.states) if term.state == state}
    has_memory = any(discrete.by_pair[term.weights].ratio not in (0, 1) for term in terms.values())
    if not has_memory or coordinates.points > MAX_POINTS or not coordinates.dualised[0, state]:
        return None
    weights = {k: coordinates.matrices[term.weights] for k, term in terms.items()}
    first = weights[min(weights)]
    if not np.diag(at_whole_steps := first[2::2, 1::2]).all():
        return None
    from scipy.linalg import solve_triangular

    shares = np.zeros(first[1::2].shape)
    shares[:, 2::2] = solve_triangular(at_whole_steps, first[1::2, 1::2].T, trans="T", lower=True).T
    return HalfSteps(shares, {k: each[1::2] - shares[:, 2::2] @ each[2::2] for k, each in weights.items()})
