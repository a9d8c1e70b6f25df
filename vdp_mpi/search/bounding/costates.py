"""Tuning linear prices: the co-state that raises the bound most, by L-BFGS on a soft minimum over the samples."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...arrays import Floats
from ...errors import Stopped
from .coordinates import Coordinates, Ranges
from .prices import Prices
from .samples import Samples

SOFTNESS = 0.3, 0.03  # the temperatures, as shares of the gap at each point


@np.errstate(all="ignore")
def tuned_costate(
    coordinates: Coordinates,
    ranges: Ranges,
    samples: Samples,
    starts: list[Floats],
    gap: float,
    check: Callable[[], None],
) -> Prices:
    from scipy.optimize import minimize

    discrete, states, points = coordinates.discrete, coordinates.states, coordinates.points
    bounded = np.logical_and.accumulate(np.maximum(np.abs(ranges.low), np.abs(ranges.high)).max(axis=0) < 1e100)
    width = (ranges.high - ranges.low)[:states]
    width = np.maximum(width, 1e-3 * np.median(width, axis=1)[:, None])
    unit = np.where(bounded & (width > 0) & coordinates.priced[:, :states].T, gap / points / width, 0.0)

    def objective(scaled: Floats, temperature: float) -> tuple[float, Floats]:
        check()
        costate = scaled.reshape(unit.shape) * unit
        values = samples.cost - (Prices.of_costate(coordinates, costate).linear[:, None] @ samples.z)[:, 0]
        least = values.min(axis=1)
        weights = np.exp((least[:, None] - values) / temperature)
        total = weights.sum(axis=1)
        value = (costate * discrete.x0).sum() + (least - temperature * np.log(total)).sum()
        z = (samples.z @ weights[..., None])[..., 0].T / total
        residual = discrete.x0 - z[:states]
        for k, term in enumerate(discrete.terms, states):
            if unit[term.state].any():
                residual[term.state] += coordinates.matrices[term.weights] @ z[k]
        return -value / gap * points, -np.where(unit > 0, residual * unit, 0.0).ravel() / gap * points

    def as_prices(scaled: Floats) -> Prices:
        return Prices.of_costate(coordinates, np.nan_to_num(scaled.reshape(unit.shape) * unit, posinf=0, neginf=0))

    def estimate(scaled: Floats) -> float:
        prices = as_prices(scaled)
        known = (prices.linear[:, :states].T * discrete.x0).sum()
        return float(np.fmax(known + (samples.cost - prices.at(samples.z)).min(axis=1).sum(), -np.inf))

    tried = [np.where(unit > 0, start / unit, 0.0).ravel() for start in starts]
    scaled = max(tried, key=estimate)
    with suppress(Stopped):
        for softness in SOFTNESS:
            temperature = softness * gap / points
            samples.exchange(as_prices(scaled), temperature)
            options = {"maxiter": 150, "maxcor": 20, "ftol": 1e-7}
            scaled = minimize(objective, scaled, (temperature,), "L-BFGS-B", True, options=options).x
            tried.append(scaled)
    return as_prices(max(tried, key=estimate))
