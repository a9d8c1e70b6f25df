"""Relax the levels to weights, descend with the co-state, and round back within the rules.

The weights mix each level's g and Φ, which is what a control that chatters between levels achieves. Relaxing u itself
solves another problem, and rounds worse.
"""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...discrete import Discrete, Simulator, Trajectory, costate, hamiltonian, margins, soften
from ...errors import Stopped
from ...kernels.tree import History
from .local_search import best_of

MAX_LEVELS = 24
ROUNDING_BEAM = 48


class Relaxation:
    def __init__(self, discrete: Discrete, stop: Any) -> None:
        self.discrete, self.stop = discrete, stop
        allowed = np.array(list(discrete.rules.reachable(discrete.steps)))
        spread = np.linspace(0, allowed.shape[1] - 1, MAX_LEVELS).round().astype(int)
        self.chosen = np.union1d(spread, allowed.argmax(axis=1))
        self.allowed = allowed[:, self.chosen]
        self.levels = discrete.levels[:, self.chosen]
        self.weights = self.allowed / 2.0
        self.prices = np.zeros(discrete.x0.shape)

    def start_at(self, history: History) -> None:
        nearest = np.abs(self.chosen - np.array(history)[:, None]).argmin(axis=1)
        self.weights = self.allowed * (0.1 / len(self.chosen) + 0.8 * np.eye(len(self.chosen))[nearest])

    def start_anywhere(self, rng: np.random.Generator) -> None:
        pieces = rng.integers(1, 7)
        weights = rng.random((pieces, len(self.chosen))) ** 3 + 0.02
        self.weights = self.allowed * weights[np.arange(len(self.allowed)) * pieces // len(self.allowed)] / 1.02

    def _path(self, simulator: Simulator, weights: Floats) -> Trajectory:
        mix = np.repeat(weights / weights.sum(axis=1, keepdims=True), self.discrete.grid.per_stage, axis=0)
        return simulator(self.levels @ mix.T, mix, self.levels)

    @np.errstate(all="ignore")
    def descend(self, seconds: float) -> None:
        """Constraints become penalties that stiffen."""
        path = self._path(Simulator(self.discrete), self.weights)
        scale = float(np.abs(np.nan_to_num(path.costs(), posinf=0, neginf=0)).sum()) or 1.0
        sizes: dict[str, float] = {}
        for condition, points in path.conditions():
            values = np.abs(
                path.evaluate([margin for margin, _ in margins(condition.holds)], points, self.levels[:, :1])
            )
            sizes[condition.label] = max(sizes.get(condition.label, 0), values[np.isfinite(values)].max(initial=0))
        strengths = [1e1, 1e3] if sizes else [0]
        for strength in strengths:
            soft = soften(
                self.discrete, {label: strength * scale / (size or 1.0) ** 2 for label, size in sizes.items()}, 2
            )
            self._minimise(Simulator(soft), scale, time.monotonic() + seconds / len(strengths))

    def _minimise(self, simulator: Simulator, scale: float, deadline: float) -> None:
        from scipy.optimize import Bounds, minimize

        shape, best = self.allowed.shape, np.inf
        unit = shape[0] / scale

        def objective(flat: Floats) -> tuple[float, Floats]:
            nonlocal best
            if self.stop[0] or time.monotonic() > deadline:
                raise Stopped
            weights = flat.reshape(shape) + 1e-12 * self.allowed
            path = self._path(simulator, weights)
            if not np.isfinite((cost := path.costs().sum()) + path.x.sum()):
                return (10 * (abs(best) + scale) if best < np.inf else 0) * unit, np.zeros(len(flat))
            prices = costate(path)
            by_point = hamiltonian(path, prices, self.levels) + prices.u.T @ self.levels
            slopes = np.nan_to_num(by_point.reshape(shape[0], -1, shape[1]).sum(axis=1), posinf=0, neginf=0)
            total = weights.sum(axis=1, keepdims=True)
            if cost < best:
                best = cost
                self.weights = weights
                self.prices = prices.x
            return cost * unit, (
                (slopes - (slopes * weights).sum(axis=1, keepdims=True) / total) / total
            ).ravel() * unit

        with suppress(Stopped):
            bounds = Bounds(0, 1.0 * self.allowed.ravel())
            options = {"ftol": 1e-8, "gtol": 1e-5, "maxcor": 20}
            minimize(
                objective, np.minimum(self.weights, 1).ravel(), (), "L-BFGS-B", True, bounds=bounds, options=options
            )

    def rounded(self) -> History:
        """Sum-up rounding, which keeps the running sum of (taken − wanted) small; as a beam, for the rules' sake."""
        rules, levels = self.discrete.rules, self.discrete.levels
        mix = self.weights / self.weights.sum(axis=1, keepdims=True)
        by_value = not rules.free or len(self.chosen) < rules.level_count
        marks = (levels / np.maximum(np.ptp(levels, axis=1), 1e-300)[:, None]).T if by_value else np.eye(mix.shape[1])
        modes = np.zeros(1, int)
        owed = np.zeros((1, marks.shape[1]))
        score = np.zeros(1)
        trail: list[tuple[Ints, Ints]] = []
        width = int(np.clip(2**14 // rules.degree.max(), 1, ROUNDING_BEAM))
        for wanted in mix @ marks[self.chosen]:
            parents, taken, modes = rules.moves(modes)
            owed = owed[parents] + wanted - marks[taken]
            score = score[parents] + (owed**2).sum(axis=1)
            kept = best_of(score, modes, width)
            modes = modes[kept]
            owed = owed[kept]
            score = score[kept]
            trail.append((parents[kept], taken[kept]))
        node, history = score.argmin(), []
        for parents, taken in reversed(trail):
            history.append(int(taken[node]))
            node = parents[node]
        return tuple(reversed(history))
