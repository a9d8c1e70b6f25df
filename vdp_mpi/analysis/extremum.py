"""The co-state (1.3), the Hamiltonian (1.4) and the extremum condition (1.5) along an answer, step by step."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..discrete import Discrete, Simulator, costate, hamiltonian

MAX_LEVELS = 512


@dataclass(frozen=True)
class Extremum:
    costate: Floats
    """ψ(t), as its mean over each step, of shape (states, steps)."""
    hamiltonian: Floats
    """H at the control taken, as its mean over each step."""
    excess: Floats
    """How far that is above the least H over the levels. (1.5) says 0, where no rule or constraint binds, as h → 0."""


@np.errstate(all="ignore")
def extremum(discrete: Discrete, controls: Floats) -> Extremum:
    grid = discrete.grid
    path = Simulator(discrete).stepwise(controls)
    prices, h = costate(path, lagged_only=True), grid.horizon / grid.steps
    taken, index = np.unique(controls, axis=1, return_inverse=True)
    levels = np.hstack([taken, discrete.levels[:, :: -(-discrete.levels.shape[1] // MAX_LEVELS)]])
    # What a control does later, through its lags, counts to first order.
    values = hamiltonian(path, prices, levels) + prices.u.T @ levels
    by_step = values.reshape(grid.steps, grid.per_stage, -1).sum(axis=1) / h
    own = by_step[np.arange(grid.steps), index.ravel()]
    psi = prices.x[:, :-1].reshape(len(prices.x), grid.steps, -1).sum(axis=2) / h
    return Extremum(psi, own, own - np.fmin.reduce(by_step, axis=1))
