"""Tuning linear multipliers: the co-state that raises the bound most, by L-BFGS on a soft minimum over the samples.

For a linear problem, HiGHS proposes the exact one.
"""

import numpy as np

from ...arrays import Floats
from ..jobs import checkpoint
from .cells import enclosure_of
from .coordinates import Coordinates, Ranges
from .multipliers import Multipliers
from .samples import Samples

SOFTNESS = 0.3, 0.03  # the temperatures, as shares of the gap at each point
MAX_PROGRAM, PROGRAM_WORK = (
    4e5,
    1.0,
)  # entries of W in a linear programme; and the most work, since it cannot be stopped
PIVOT = 2e-5, 2e-9  # the work of one, and of each entry of the programme in it
LARGEST_MULTIPLIER = 1e6  # units, for samples among which no history is admissible


@np.errstate(all="ignore")
def tuned_costate(
    coordinates: Coordinates,
    ranges: Ranges,
    samples: Samples,
    starts: list[Floats],
    gap: float,
) -> Multipliers:
    from scipy.optimize import minimize

    discrete = coordinates.discrete
    states = coordinates.states
    points = coordinates.points
    unit = _units(coordinates, ranges, gap)

    def objective(scaled: Floats, temperature: float) -> tuple[float, Floats]:
        checkpoint(2e-4 + 1.2e-8 * samples.cost.size + 1.5e-9 * (samples.z.size + points**2 * coordinates.terms))
        costate = scaled.reshape(unit.shape) * unit
        values = samples.cost - (Multipliers.of_costate(coordinates, costate).linear[:, None] @ samples.z)[:, 0]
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

    def as_multipliers(scaled: Floats) -> Multipliers:
        return Multipliers.of_costate(coordinates, np.nan_to_num(scaled.reshape(unit.shape) * unit, posinf=0, neginf=0))

    def estimate(scaled: Floats) -> float:
        multipliers = as_multipliers(scaled)
        known = (multipliers.linear[:, :states].T * discrete.x0).sum()
        return float(np.fmax(known + (samples.cost - multipliers.at(samples.z)).min(axis=1).sum(), -np.inf))

    if is_linear(coordinates) and points**2 * coordinates.terms <= MAX_PROGRAM:
        corners = Samples(coordinates, ranges, None, samples.incumbent)
        if (exact := _by_linear_programming(coordinates, corners, unit)) is not None:
            starts = [*starts, exact]
    tried = [np.where(unit > 0, start / unit, 0.0).ravel() for start in starts]
    scaled = max(tried, key=estimate)
    for softness in SOFTNESS:
        temperature = softness * gap / points
        samples.exchange(as_multipliers(scaled), temperature)
        options = {"maxiter": 150, "maxcor": 20, "ftol": 1e-7}
        scaled = minimize(objective, scaled, (temperature,), "L-BFGS-B", True, options=options).x
        tried.append(scaled)
    return as_multipliers(max(tried, key=estimate))


def _units(coordinates: Coordinates, ranges: Ranges, gap: float) -> Floats:
    """The multiplier at which a state's range is worth a point's share of the gap; 0 where it can have none."""
    states = coordinates.states
    bounded = np.logical_and.accumulate(np.maximum(np.abs(ranges.low), np.abs(ranges.high)).max(axis=0) < 1e100)
    width = (ranges.high - ranges.low)[:states]
    width = np.maximum(width, 1e-3 * np.median(width, axis=1)[:, None])
    return np.where(bounded & (width > 0) & coordinates.dualised[:, :states].T, gap / coordinates.points / width, 0.0)


def is_linear(coordinates: Coordinates) -> bool:
    return all(enclosure_of(coordinates, kind).is_linear for kind in range(len(coordinates.discrete.kinds)))


def _by_linear_programming(coordinates: Coordinates, samples: Samples, unit: Floats) -> Floats | None:
    """The best co-state for these samples. A linear problem has its minima at corners, so it is exact.

    The unknowns are each point's linear multipliers and m(j). Each sample asks that m(j) + q(j) ≤ Φ(j).
    """
    from scipy import optimize, sparse

    discrete, (points, parts, _) = coordinates.discrete, samples.z.shape
    point, sample = np.nonzero(np.isfinite(samples.cost))
    columns = point[:, None] * (parts + 1) + np.arange(parts + 1)
    entries = np.column_stack([samples.z[point, :, sample], np.ones(len(point))])
    rows = sparse.csr_matrix(
        (entries.ravel(), columns.ravel(), np.arange(len(point) + 1) * (parts + 1)), (len(point), points * (parts + 1))
    )
    reach, gain = np.zeros((2, points, parts + 1))
    reach[:, : coordinates.states], gain[:, : coordinates.states] = LARGEST_MULTIPLIER * unit.T, discrete.x0.T
    reach[:, -1], gain[:, -1] = np.inf, 1
    ties = []  # ψ = Wᵀ·λ
    for k, term in enumerate(discrete.terms, coordinates.states):
        if unit[term.state].any():
            reach[:, k] = np.inf
            weights = sparse.kron(coordinates.matrices[term.weights].T, np.eye(1, parts + 1, term.state), "csr")
            ties.append(weights + sparse.kron(sparse.identity(points), np.eye(1, parts + 1, k), "csr"))
    if not ties:
        return None
    pivot = PIVOT[0] + PIVOT[1] * (rows.nnz + sum(tie.nnz for tie in ties))
    found = optimize.linprog(
        -gain.ravel(),
        rows,
        samples.cost[point, sample],
        sparse.vstack(ties),
        np.zeros(len(ties) * points),
        np.column_stack([-reach.ravel(), reach.ravel()]),
        options={"maxiter": int(PROGRAM_WORK / pivot)},
    )
    checkpoint(pivot * found.nit)
    return found.x.reshape(reach.shape)[:, : coordinates.states].T if found.success else None
