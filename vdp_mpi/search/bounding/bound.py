"""Lower bounds from the Hamiltonian (1.4). For any co-state λ, with ψ(j) = Σ over k > j of λ(k)·W[k, j], put

    H(j, x, u) = Φ(j, x, u) − λ(j)·x + ψ(j)·g(j, x, u),     m(j) ≤ H(j, ·, ·) on X(j) and the levels.

Every continuation of a history at point q then costs at least Σ over j ≥ q of λ(j)·(what is known of x(j)) + m(j).
That is linear in the node, so several co-states are one matrix product. Choosing λ needs no rigour; m(j) does.
"""

import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats
from ...discrete import Discrete
from ...errors import Stopped
from ...kernels import Block, Layout
from ..incumbent import TOLERANCE
from .ranges import ROUND_OFF, Cells, Ranges, reachable_ranges

MAX_MATRIX = 8e6  # entries of W; past that only λ = 0 is used
SAMPLES = 4e4


@dataclass(frozen=True)
class Bound:
    """It holds for the histories that cost no more than `ceiling`. The first co-state is 0: the cost so far."""

    prices: Floats = field(compare=False)
    """λ: co-states × states × points."""
    least: Floats = field(compare=False)
    """m, less an allowance for round-off: co-states × points."""
    ceiling: float
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @staticmethod
    def constant(discrete: Discrete, value: float, ceiling: float = np.inf) -> "Bound":
        return Bound(np.zeros((1, *discrete.x0.shape)), np.full((1, discrete.grid.last + 1), value), ceiling)

    @np.errstate(all="ignore")
    def at_root(self, discrete: Discrete) -> Floats:
        return (self.prices * discrete.x0).sum(axis=(1, 2)) + self.least.sum(axis=1)


class NodeBound:
    def __init__(self, bound: Bound, layout: Layout) -> None:
        self._slopes, constants = layout.priced(bound.prices[1:])
        ahead = np.cumsum(bound.least[:, ::-1], axis=1)[:, :: -layout.per_stage].T
        self._plain, self._offsets = ahead[:, 0], ahead[:, 1:] + constants

    def below(self, block: Block, cutoff: float) -> Any:
        """The nodes that may still cost less than the cutoff."""
        i = block.stage
        keep = block.so_far + self._plain[i] < cutoff  # false for an inadmissible history, even as inf - inf
        if len(self._offsets[i]):
            ahead = self._slopes[i] @ block.nodes
            ahead += self._offsets[i][:, None]
            keep &= ~(block.so_far + ahead.max(axis=0) >= cutoff)
        return np.flatnonzero(keep)


class _Dual:
    """The slopes of H in z = (x, g), as a linear function of λ."""

    def __init__(self, discrete: Discrete) -> None:
        self.discrete, points = discrete, discrete.grid.last + 1
        self.states = len(discrete.x0)
        self.usable = points**2 * len(discrete.terms) <= MAX_MATRIX
        self.matrices = {term.weights: np.zeros((points, points)) for term in discrete.terms if self.usable}
        for number, matrix in self.matrices.items():
            for q in range(points - 1):
                matrix[q + 1 :, q] = discrete.by_pair[number].column(q)
            self.usable &= bool(np.isfinite(matrix).all())

    def slopes(self, prices: Floats) -> Floats:
        """Co-states × z × points."""
        terms = self.discrete.terms
        psi = [prices[:, t.state] @ self.matrices[t.weights] if self.usable else 0 * prices[:, 0] for t in terms]
        return np.concatenate([-prices, np.stack(psi, axis=1)], axis=1)

    def residual(self, z: Floats, known: Floats) -> Floats:
        """known + W·g − x, the gradient of the bound in λ."""
        result = known - z[:, : self.states]
        for k, term in enumerate(self.discrete.terms):
            result[:, term.state] += z[:, self.states + k] @ self.matrices[term.weights].T
        return result

    def bound(self, prices: Floats, ranges: Ranges, ceiling: float) -> Bound:
        if ranges.cells is None:
            return Bound.constant(self.discrete, np.inf, ceiling)
        slopes = self.slopes(prices)
        least = np.array([cells.lowest(slopes[:, :, q]).min(axis=1) for q, cells in enumerate(ranges.cells)]).T
        sizes = np.array([np.maximum(np.abs(c.low), np.abs(c.high)).max(axis=1) for c in ranges.cells]).T
        least -= 10 * ROUND_OFF * (np.abs(least) + np.where(slopes == 0, 0.0, np.abs(slopes) * sizes).sum(axis=1))
        return Bound(prices, np.fmax(least, -np.inf), ceiling)


def _raise(dual: _Dual, ranges: Ranges, start: Floats, gap: float, check: Callable[[], None]) -> Floats:
    """Co-states that raise the bound, by L-BFGS on a soft minimum over samples of the cells."""
    from scipy.optimize import minimize

    assert ranges.cells
    discrete, points = dual.discrete, len(ranges.cells)
    picks = [np.linspace(0, len(c.cost) - 1, int(np.clip(SAMPLES / points, 32, 600))).astype(int) for c in ranges.cells]
    cost = np.array([cells.cost[pick] for cells, pick in zip(ranges.cells, picks)])
    z = np.array([(cells.low[:, pick] + cells.high[:, pick]) / 2 for cells, pick in zip(ranges.cells, picks)])
    bounded = np.logical_and.accumulate([np.abs([c.low, c.high]).max() < 1e100 for c in ranges.cells])
    width = np.maximum(ranges.high - ranges.low, 1e-3 * np.median((ranges.high - ranges.low), axis=1)[:, None])
    unit = np.where(bounded & (width > 0), gap / points / width, 0.0)
    unit[[term.state for term in discrete.terms if term.g.uses("pair")]] = 0  # ψ·g needs a g without p
    z[~bounded], cost[~np.isfinite(cost)] = 0, 0

    def objective(scaled: Floats, softness: float) -> tuple[float, Floats]:
        check()
        prices = (scaled.reshape(unit.shape) * unit)[None]
        values = cost + np.einsum("zp,pzs->ps", dual.slopes(prices)[0], z)
        least = values.min(axis=1)
        weights = np.exp((least[:, None] - values) / softness)
        total = weights.sum(axis=1)
        value = (prices * discrete.x0).sum() + (least - softness * np.log(total)).sum()
        gradient = dual.residual((np.einsum("pzs,ps->zp", z, weights) / total)[None], discrete.x0) * unit
        return -value / gap * points, -gradient.ravel() / gap * points

    scaled, found = np.where(unit > 0, start / unit, 0.0).ravel(), []
    with suppress(Stopped):
        for softness in 0.3, 0.03:
            options = {"maxiter": 150, "maxcor": 20, "ftol": 1e-7}
            scaled = minimize(objective, scaled, (softness * gap / points,), "L-BFGS-B", True, options=options).x
            found.append(np.nan_to_num(scaled.reshape(unit.shape) * unit, posinf=0, neginf=0))
    return np.array(found).reshape(-1, *unit.shape)


@np.errstate(all="ignore")
def tighten(discrete: Discrete, ceiling: float, seconds: float, with_prices: bool, stop: Any) -> Bound:
    """Narrow the ranges and raise the bound in turn, for as long as that pays and time allows."""
    deadline, dual = time.monotonic() + seconds, _Dual(discrete)

    def check() -> None:
        if stop[0] or time.monotonic() > deadline:
            raise Stopped

    bound = _anywhere(discrete)
    ranges = None
    value = -np.inf
    ceiling += TOLERANCE * abs(ceiling)
    with suppress(Stopped):
        for turn in range(8 if with_prices else 1):
            budget = 4e4 if not with_prices else min(1e5 * 2**turn, 1.2e6)
            ranges = reachable_ranges(discrete, budget, ranges, _keeper(dual, bound, ceiling), check)
            bound = dual.bound(bound.prices, ranges, ceiling)
            gap = min(ceiling - bound.at_root(discrete).max(), abs(ceiling) + 1) if ceiling < np.inf else 1.0
            if ranges.cells is None or not (gap > 0 and with_prices and dual.usable):
                break
            tried = np.concatenate([bound.prices, _raise(dual, ranges, bound.prices[-1], gap, check)])
            values = dual.bound(tried, ranges, ceiling).at_root(discrete)
            bound = dual.bound(tried[sorted({0, int(values.argmax())})], ranges, ceiling)
            if turn > 2 and not values.max() - value > 0.03 * gap:
                break
            value = values.max()
    return bound


def _anywhere(discrete: Discrete) -> Bound:
    """λ = 0 with no range known: what each Φ is at least, whatever the states are."""
    least = np.zeros((1, discrete.grid.last + 1))
    ranges = {fm.Symbol("control", k): fm.Interval(row.min(), row.max()) for k, row in enumerate(discrete.levels)}
    for number, kind in enumerate(discrete.kinds):
        points = discrete.points_of(number)
        tables = {fm.Symbol("point", k): fm.point(row[points]) for k, row in enumerate(discrete.by_point)}
        least[0, points] = fm.enclose(kind.cost, ranges | tables).low
    return Bound(np.zeros((1, *discrete.x0.shape)), least - 10 * ROUND_OFF * np.abs(least), np.inf)


def _keeper(dual: _Dual, bound: Bound, ceiling: float) -> Callable[[int, Cells], Bools]:
    """J = B + Σ (H − m), and no term is negative. So a cell is out once its own term exceeds ceiling − B."""
    slopes = dual.slopes(bound.prices)
    room = ceiling - bound.at_root(dual.discrete) + 10 * ROUND_OFF * np.abs(bound.least).sum(axis=1)

    def worth_keeping(q: int, cells: Cells) -> Bools:
        # m is less its allowance, which makes H − m larger. So H must lose one of its own.
        lowest = cells.lowest(slopes[:, :, q]) - 10 * ROUND_OFF * cells.size(slopes[:, :, q])
        return ~(lowest - bound.least[:, q, None] > room[:, None]).any(axis=0)

    return worth_keeping
