"""Starts for a multistart: the best of a random sample of histories, one for each basin that it shows.

The very best of a sample all lie in the widest basin. So this uses nearest-better clustering: a good history that is
far from every better one probably has a basin of its own.
"""

import numpy as np

from ...arrays import Ints
from ...kernels import costs_of
from ..jobs import checkpoint
from .local_search import LocalSearch
from .penalties import energy_kernel

BATCHES, BATCH = 4, 2048  # in the sample
GOOD = 128  # the best of it, which are clustered


def basins(local: LocalSearch) -> Ints:
    """Return stages × histories: the best of a new sample, and then other good ones, the most isolated first."""
    kernel, discrete = energy_kernel(local.kernel)[0], local.kernel.discrete
    batches, costs = [], []
    for _ in range(BATCHES):
        batches.append(local.moves.anywhere(discrete.steps, min(BATCH, local.largest_batch // BATCHES)))
        costs.append(costs_of(kernel, batches[-1]))
        checkpoint()
    good = np.hstack(batches)[:, np.argsort(np.concatenate(costs), kind="stable")[:GOOD]]
    levels = discrete.levels / np.maximum(np.ptp(discrete.levels, axis=1, keepdims=True), 1e-300)
    controls = (levels - levels.mean(axis=1, keepdims=True))[:, good].reshape(-1, good.shape[1])
    squares = (controls**2).sum(axis=0)
    distances = squares[:, None] + squares - 2 * controls.T @ controls
    distances[np.triu_indices(len(squares))] = np.inf
    return good[:, np.argsort(-distances.min(axis=1), kind="stable")]
