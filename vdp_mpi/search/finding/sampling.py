"""Starts for a multistart: the best of a random sample of histories, one for each basin that it shows.

The very best of a sample all lie in the widest basin. So this uses nearest-better clustering: a good history that is
far from every better one probably has a basin of its own.
"""

import numpy as np

from ...arrays import Ints
from ..jobs import checkpoint
from .local_search import LocalSearch
from .penalties import costs_from, energy_kernel, weighted_root

BATCHES, BATCH = 4, 2048  # the sample has this many batches, of at most this many histories
GOOD = 128  # this many of its best are clustered


def basins(local: LocalSearch, weight: float) -> Ints:
    """Return histories as columns: the best of a new sample, and then other good ones, the most isolated first.

    They are ranked by their cost plus `weight` times their violation of the constraints.
    """
    kernel, discrete = energy_kernel(local.kernel)[0], local.kernel.discrete
    root, batches, costs = weighted_root(local.kernel, weight), [], []
    for _ in range(BATCHES):
        batch = local.moves.anywhere(discrete.steps, min(BATCH, local.largest_batch // BATCHES))
        batches.append(batch)
        costs.append(costs_from(kernel, root, batch[:0, :1], np.zeros(batch.shape[1], int), batch))
        checkpoint()
    good = np.hstack(batches)[:, np.argsort(np.concatenate(costs), kind="stable")[:GOOD]]
    levels = discrete.levels / np.maximum(np.ptp(discrete.levels, axis=1, keepdims=True), 1e-300)
    controls = (levels - levels.mean(axis=1, keepdims=True))[:, good].reshape(-1, good.shape[1])
    squares = (controls**2).sum(axis=0)
    distances = squares[:, None] + squares - 2 * controls.T @ controls
    distances[np.triu_indices(len(squares))] = np.inf
    return good[:, np.argsort(-distances.min(axis=1), kind="stable")]
