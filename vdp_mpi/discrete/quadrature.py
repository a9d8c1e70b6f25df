"""Integrals of a kernel over many cells at once. SciPy's quad takes one at a time, so it gets only the hard ones."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Floats

Integrand = Callable[[Floats, Floats], Floats]
"""A function of the outer time t and the lag t - s."""

ACCURACY = 1e-10
CHUNK = 2**13
MAX_HARD_CELLS = 2_000


def _rules() -> tuple[Floats, Floats, Floats]:
    """Return the Gauss and the Lobatto nodes on [0, 1] in one array, and the weights of each rule over that array.

    Lobatto's rule has nodes at the ends, so it shows a jump that Gauss's would miss.
    """
    gauss, gauss_weights = legendre.leggauss(6)
    polynomial = legendre.Legendre.basis(6)
    lobatto = np.concatenate([[-1], polynomial.deriv().roots().real, [1]])
    lobatto_weights = 2 / (42 * polynomial(lobatto) ** 2)
    lobatto[[0, -1]] *= 1 - 1e-11  # never at s = t
    nodes = (np.concatenate([gauss, lobatto]) + 1) / 2
    return nodes, np.append(gauss_weights, np.zeros(7)) / 2, np.append(np.zeros(6), lobatto_weights) / 2


_NODES, _GAUSS, _LOBATTO = _rules()


def _bisect(kernel: Integrand, t: Floats, low: Floats, high: Floats, depth: int) -> Floats:
    """Integrate adaptively, halving every piece on which the two rules differ.

    A cell that has not converged after `depth` halvings gives NaN.
    """
    result = np.zeros(len(t))
    cell = np.arange(len(t))
    size = np.zeros(len(t))
    for level in range(depth + 1):
        width = high - low
        values = kernel(t[cell, None], low[:, None] + width[:, None] * _NODES) + np.zeros((len(cell), len(_NODES)))
        estimate, other = values @ _GAUSS * width, values @ _LOBATTO * width
        open_size = np.bincount(cell, np.abs(values) @ _GAUSS * width, len(t))
        unsettled = np.abs(estimate - other) > ACCURACY * (size + open_size)[cell] + 1e-300
        if level == depth or np.count_nonzero(unsettled) > 64 * CHUNK:
            estimate[unsettled], unsettled[:] = np.nan, False
        estimate[~np.isfinite(other)] = np.nan
        result += np.bincount(cell[~unsettled], estimate[~unsettled], len(t))
        size += np.bincount(cell[~unsettled], np.abs(estimate[~unsettled]), len(t))
        if not unsettled.any():
            break
        cell = cell[unsettled]
        low = low[unsettled]
        high = high[unsettled]
        middle = (low + high) / 2
        cell = np.tile(cell, 2)
        low = np.append(low, middle)
        high = np.append(middle, high)
    return result


def _from_zero(kernel: Integrand, t: Floats, high: Floats) -> Floats:
    """Integrate from lag 0 by substituting lag = exp(y), which turns a weak singularity into a decaying tail."""

    def stretched(time: Floats, y: Floats) -> Floats:
        return kernel(time, np.exp(y)) * np.exp(y)

    edges = np.log(high)[:, None] - np.array([600, 500, 250, 120, 60, 30, 16, 8, 4, 2, 1, 0])
    pieces = _bisect(stretched, np.repeat(t, edges.shape[1] - 1), edges[:, :-1].ravel(), edges[:, 1:].ravel(), 45)
    pieces = pieces.reshape(len(t), -1)
    return np.where(np.abs(pieces[:, 0]) <= ACCURACY * np.abs(pieces).sum(axis=1), pieces.sum(axis=1), np.nan)


def _extrapolate(kernel: Integrand, t: float, low: float, high: float) -> float:
    """Integrate one cell with QUADPACK, and return NaN if its error estimate is too large."""
    from scipy import integrate

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value, error, _, *trouble = integrate.quad(
            lambda lag: kernel(np.array(t, float), np.array(lag, float)),
            low,
            high,
            epsabs=0,
            epsrel=1e-9,
            limit=200,
            full_output=1,
        )
    diverges = trouble and "divergent" in trouble[0]
    return float(value) if error <= 1e-8 * abs(value) and not diverges else np.nan


def integrate(kernel: Integrand, t: Floats, low: Floats, high: Floats) -> Floats:
    """Return ∫ kernel(t, lag) over each cell of lags. The first NaN marks a cell that cannot be integrated."""
    result = np.full(len(t), np.nan)
    hard_cells = 0
    with np.errstate(all="ignore"):
        for start in range(0, len(t), CHUNK):
            cells = np.arange(start, min(start + CHUNK, len(t)))
            inner, first = cells[low[cells] > 0], cells[low[cells] == 0]
            result[inner] = _bisect(kernel, t[inner], low[inner], high[inner], 45)
            result[first] = _bisect(kernel, t[first], low[first], high[first], 3)
            if len(first := first[~np.isfinite(result[first])]):
                result[first] = _from_zero(kernel, t[first], high[first])
            for k in cells[~np.isfinite(result[cells])]:
                hard_cells += 1
                result[k] = _extrapolate(kernel, t[k], low[k], high[k]) if hard_cells <= MAX_HARD_CELLS else np.nan
                if not np.isfinite(result[k]):
                    result[k:] = np.nan
                    return result
    return result
