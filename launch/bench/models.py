"""The four large problems as a user of IPOPT would write them down: with a matrix of weights, and no vdp-mpi.

    x(p) = x(0) + Σ over q < p of W[p, q]·slope(x(q), u(q))

The slope is linear in u. Formulas here take numbers and vectors of CasADi alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Model:
    horizon: float
    initial: list[float]
    by_lag: np.ndarray
    """W[p, q] for p - q = 1 to the number of steps."""
    levels: list[float]
    level_costs: list[float]
    """The running cost of each level. A relaxed control pays their mixture."""
    slope: Callable[[list[Any], Any], list[Any]]
    target: Callable[[np.ndarray], Any]
    """The running cost of each state is its squared distance from this function of time."""
    terminal_weight: float = 0.0
    """Of each state's square at T."""

    @property
    def steps(self) -> int:
        return len(self.by_lag)

    @property
    def h(self) -> float:
        return self.horizon / self.steps

    @property
    def has_memory(self) -> bool:
        return not np.allclose(self.by_lag, self.h, rtol=1e-12, atol=0)

    def weights(self) -> np.ndarray:
        """Return the lower triangular matrix that takes the slopes at points 0 to N - 1 to the states at 1 to N."""
        index = np.arange(self.steps)
        return np.tril(self.by_lag[index[:, None] - index])

    def targets(self) -> np.ndarray:
        return np.broadcast_to(self.target(self.h * np.arange(self.steps)), self.steps).astype(float)

    def cost(self, history: list[int]) -> float:
        """Simulate the control that has these numbers of levels."""
        x = np.tile(np.array(self.initial, float)[:, None], self.steps + 1)
        slopes = np.zeros((len(x), self.steps))
        for q, level in enumerate(history):
            slopes[:, q] = self.slope(list(x[:, q]), self.levels[level])
            x[:, q + 1] += slopes[:, : q + 1] @ self.by_lag[q::-1]
        running = ((x[:, :-1] - self.targets()) ** 2).sum() + np.take(self.level_costs, history).sum()
        return float(self.h * running + self.terminal_weight * (x[:, -1] ** 2).sum())


def _caputo(order: float, horizon: float, steps: int) -> np.ndarray:
    return np.diff(np.linspace(0, horizon, steps + 1) ** order) / math.gamma(order + 1)


def fishing(steps: int, order: float = 1) -> Model:
    def slope(x: list[Any], u: Any) -> list[Any]:
        prey, predator = x
        return [prey - prey * predator - 0.4 * prey * u, prey * predator - predator - 0.2 * predator * u]

    return Model(12, [0.5, 0.7], _caputo(order, 12, steps), [0, 1], [0, 0], slope, lambda t: 1)


def heater(steps: int) -> Model:
    def slope(x: list[Any], u: Any) -> list[Any]:
        return [2 * u - 0.5 * x[0] - 0.3 * x[0] ** 4]

    return Model(3, [0], _caputo(0.5, 3, steps), [0, 1], [0, 0.05], slope, lambda t: 0.7 + 0.3 * np.sin(3 * t))


def oscillator(steps: int) -> Model:
    def slope(x: list[Any], u: Any) -> list[Any]:
        return [u + x[0] - x[0] ** 3]

    lags = np.linspace(0, 4, steps + 1)[1:]
    by_lag = lags[0] * np.cos(2 * lags) / (1 + lags)
    return Model(4, [0.5], by_lag, [-1, 0, 1], [0.1, 0, 0.1], slope, lambda t: 0.5 * np.sin(2 * t), 1.0)


MODELS: dict[str, Callable[[int], Model]] = {
    "fishing": fishing,
    "fractional fishing": lambda steps: fishing(steps, 0.85),
    "heater": heater,
    "oscillator": oscillator,
}
