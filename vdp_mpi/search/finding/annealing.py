"""Simulated annealing of a population of histories, whose neighbours the kernel simulates in batches.

In each round every chain goes to one of its neighbours, or stays, with a chance in proportion to exp(−energy / T). The
temperature T is steered so that a given share of the uphill moves would be accepted, which needs no scale of the costs.
As that share falls, the worst chains are dropped, and the rest try more neighbours each.

The energy is the cost plus a weight times the violation of the constraints. A chain's weight rises while it breaks one
and falls while it does not, so the chain moves along the boundary, from both sides.
"""

import math

import numpy as np

from ... import clock
from ...arrays import Floats
from ...kernels.tree import History
from ..incumbent import Incumbent, to_beat
from ..jobs import checkpoint
from .local_search import LocalSearch
from .penalties import costs_from, energy_kernel, weighted_root
from .sampling import basins

BATCH = 384  # neighbours in a round, over all the chains
ROUNDS = 30  # the most rounds for each stage and unit of work, so that a small problem ends early
CHAINS = 32, 4  # the number of chains at the start of a whole cooling, and at its end
ACCEPTANCE = 0.4, 0.003  # the share of uphill moves to accept at the start, and at the end
STEERING = 0.1  # the logarithm of the temperature rises by at most this in a round
WEIGHT_STEP = 1.15  # a weight is multiplied or divided by this in each round
ROUND = 2.5e-4, 1e-9  # a round's own work: a fixed part, and a part for each entry of its candidates


def _between(ends: tuple[float, float], progress: float) -> float:
    """Interpolate geometrically between the two ends."""
    return float(ends[0] * (ends[1] / ends[0]) ** progress)


class Annealing:
    """One population of chains. It offers the admissible histories that it finds to `local`."""

    def __init__(self, local: LocalSearch, start: History = (), weight: float = 1.0) -> None:
        """Begin all chains with this weight, at `start` or else in the basins of a random sample."""
        self._local, self._rng, self._temperature = local, local.rng, 0.0
        self._kernel, self._weight_row = energy_kernel(local.kernel)
        starts = local.moves.within_rules(np.array(start)[:, None]) if start else basins(local, weight)
        self._histories = starts[:, np.arange(CHAINS[0]) % starts.shape[1]].astype(np.int32)
        self._energies = np.zeros(CHAINS[0])
        self._roots = np.tile(weighted_root(local.kernel, weight), CHAINS[0])

    def cool(self, work: float, begin: float = 0.0) -> Incumbent:
        """Run the schedule from `begin`, a share of it, to its end, and return the best chain.

        That takes about this much work, or less if the problem is small.
        """
        start, rounds, progress = clock.spent(), 0, 0.0
        most_rounds = work * ROUNDS * len(self._histories)
        while progress < 1:
            place = begin + (1 - begin) * progress
            kept = np.argsort(self._energies, kind="stable")[: round(_between(CHAINS, place))]
            self._histories, self._roots = self._histories[:, kept], self._roots[:, kept]
            self._move(_between(ACCEPTANCE, place))
            self._report()
            rounds += 1
            progress = max((clock.spent() - start) / work, rounds / most_rounds)
        return self._local.offer(tuple(self._histories[:, self._energies.argmin()].tolist()))

    def _move(self, acceptance: float) -> None:
        """Run one round: each chain draws its next history from among its neighbours and itself."""
        histories, chains = self._histories, np.arange(self._histories.shape[1])
        each = max(min(BATCH, self._local.largest_batch) // len(chains), 2)
        parents = chains.repeat(each)
        first, tails = self._local.moves.neighbours(histories, parents)
        checkpoint(ROUND[0] + ROUND[1] * tails.size)
        tails[:, ::each] = histories[first:]  # a chain's first candidate is to stay
        is_tried = (tails != histories[first:].repeat(each, axis=1)).any(axis=0)
        is_tried[::each] = True
        energies = np.full((len(chains), each), np.inf)
        energies.ravel()[is_tried] = costs_from(
            self._kernel, self._roots, histories[:first], parents[is_tried], tails[:, is_tried]
        )
        self._steer(energies, acceptance)
        noisy = energies - self._temperature * self._rng.gumbel(size=energies.shape)  # the Gumbel-max trick
        chosen = np.where(energies.min(axis=1) < np.inf, noisy.argmin(axis=1), 1)
        histories[first:], self._energies = tails[:, each * chains + chosen], energies[chains, chosen]

    def _steer(self, energies: Floats, acceptance: float) -> None:
        """Move the temperature towards that at which this share of the uphill moves would be accepted."""
        rises = energies - energies[:, :1]
        rises = rises[(rises > 1e-12 * np.abs(energies[:, :1])) & (rises < np.inf)]
        if len(rises):
            self._temperature = self._temperature or float(np.sort(rises)[int(acceptance * len(rises))])
            accepted = np.exp(-rises / self._temperature).mean()
            self._temperature *= math.exp(STEERING * max(1 - accepted / acceptance, -3))

    def _report(self) -> None:
        """Offer the best chain if it is admissible and better than all before, and adapt the weights."""
        kernel, histories, costs = self._local.kernel, self._histories, self._energies
        if self._weight_row is not None:
            parents = np.zeros(len(costs), int)
            costs = costs_from(kernel, kernel.layout.root[:, None], histories[:0, :1], parents, histories)
            weights = self._roots[self._weight_row] * np.where(costs < np.inf, 1 / WEIGHT_STEP, WEIGHT_STEP)
            self._roots[self._weight_row] = weights.clip(1e-6, 1e9)
        if costs.min() < to_beat(self._local.best.cost):
            self._local.best_among(histories[:, [costs.argmin()]], self._local.best)
