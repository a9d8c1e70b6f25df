"""The covariance of features over all segments, in a form whose equations are solved one segment at a time.

The features f of different segments are correlated only through a few *carried* numbers s, so the matrix is
semiseparable. Each segment describes itself by

    [ D  O ]     D = Cov(f, f),                     the mean of f, given s, is O·s,
    [ B  Φ ]     B = Cov(the next s, f),   the mean of the next s, given s, is Φ·s.

Carrying fewer numbers leaves the matrix positive semidefinite. That only makes Newton's step less exact.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Floats, Ints, sums_by
from ..jobs import checkpoint
from .paths import Flows
from .resolvent import FLOP
from .riccati import Whitened, cholesky, divided

MOST_PRODUCTS = 64  # of two elements of ξ, that are carried
MOST_MODES = 48  # of the rules, that are carried
WEAKEST = 1e-7  # a product is not carried if it explains less than this of the later features


class Link(NamedTuple):
    """One segment's D, O, B and Φ. Only the lower triangle of D counts."""

    own: Floats
    from_carried: Floats
    to_carried: Floats
    onward: Floats


def of_gaussian(
    segments: Sequence[Whitened], features: Sequence[Ints], variance: float, with_products: bool
) -> Iterator[Link]:
    """Yield the links of a Gaussian with covariance `variance`·H⁻¹, by Isserlis's theorem.

    Each segment's features are products e(a)·e(b), given as two rows of indices into (1, y less its mean).
    """
    turns, carried = _most_telling(segments, with_products)
    for k, ((output, onward, known), own) in enumerate(zip(segments, features)):
        count, later = len(output), len(onward)
        both = np.vstack([np.sqrt(variance) * output, turns[k + 1].T @ onward])
        joint = np.zeros((1 + count + later, 1 + count + known))
        joint[0, 0] = 1.0
        joint[1:, 1 : 1 + count], joint[1:, 1 + count :] = both @ both[:count].T, both[:, :known] @ turns[k]
        rows, columns = (np.hstack([own, np.where(pairs, pairs + count, 0)]) for pairs in (carried[k + 1], carried[k]))
        first, second = joint[rows[0]], joint[rows[1]]
        size, (of_rows, of_columns) = own.shape[1], (_norms(pairs) for pairs in (carried[k + 1], carried[k]))
        matrix = first.take(columns[0], 1) * second.take(columns[1], 1)
        matrix += first.take(columns[1], 1) * second.take(columns[0], 1)
        matrix[size:] /= of_rows[:, None]
        matrix[:, size:] /= of_columns
        clock.spend(1e-4 + 4e-9 * matrix.size + 3 * FLOP * both.size * count)
        yield Link(matrix[:size, :size], matrix[:size, size:], matrix[size:, :size], matrix[size:, size:])


def _norms(pairs: Ints) -> Floats:
    """Return the standard deviation of each product of two independent standard normal numbers, or of one squared."""
    return np.where(pairs[0] == pairs[1], np.sqrt(2.0), 1.0)


def _most_telling(segments: Sequence[Whitened], with_products: bool) -> tuple[list[Floats], list[Ints]]:
    """Turn each ξ to the axes of its observability Gramian, and choose the products of (1, ξ) that are carried."""
    gramian = np.zeros((0, 0))
    turns, carried = [gramian], [np.zeros((2, 0), int)]
    for output, onward, known in reversed(segments):
        clock.spend(1e-4 + 1e-7 * known**2)
        seen = output[:, :known] / (np.linalg.norm(output, axis=1, keepdims=True) + 1e-150)
        gramian = seen.T @ seen + onward[:, :known].T @ gramian @ onward[:, :known]
        values, vectors = np.linalg.eigh(gramian)
        pairs = np.array(np.triu_indices(known if with_products else 0))
        worth = values[pairs].prod(axis=0)
        best = np.argsort(-worth, kind="stable")[: min(MOST_PRODUCTS, np.count_nonzero(worth > WEAKEST))]
        turns.append(vectors)
        carried.append(np.hstack([[np.zeros(known, int), 1 + np.arange(known)], 1 + pairs[:, best]]))
    return turns[::-1], carried[::-1]


class OfPaths:
    """The covariance over the paths through the rules. The carried numbers say which mode a path is in."""

    def __init__(self, flows: Flows) -> None:
        automaton, moves, _ = self.automaton, self.moves, self.of_keys = flows
        self.modes = min(automaton.modes, MOST_MODES) if automaton.modes > 1 else 0
        np.add.at(
            chances := np.zeros((automaton.modes, len(moves) + 1)), automaton.source, np.pad(moves.T, ((0, 0), (0, 1)))
        )
        self._lumped = np.argsort(np.argsort(-chances.T, axis=1), axis=1).clip(max=MOST_MODES - 1)
        """The number that each mode has at each stage. The least likely modes share the last."""
        clock.spend(1e-4 + 1e-8 * moves.size + 4e-8 * chances.size)

    def link(self, size: int, stages: Iterable[tuple[int, int, Floats]]) -> Link:
        """Return that of a segment with this many features.

        Each of its stages comes with its number, the place of its first feature in the segment, and an array of shape
        (keys, features): the mean of each feature for that key.
        """
        own, from_carried = np.zeros((size, size)), np.zeros((size, self.modes))
        to_carried, onward = np.zeros((self.modes, size)), np.eye(self.modes)
        for stage, first, means in stages:
            clock.spend(1e-5 + 3 * FLOP * means.shape[1] * means.size)
            here = slice(first, first + means.shape[1])
            means = means - self.of_keys[stage] @ means
            own[here, here] = means.T * self.of_keys[stage] @ means
            if self.modes:
                clock.spend(
                    5e-5 + 2e-8 * len(self.automaton.key) + 3 * FLOP * self.modes * (self.modes + means.shape[1]) * size
                )
                transition, leaving, arriving = self._flows(stage)
                leaving = (leaving @ means).T
                own[here, :first], from_carried[here] = leaving @ to_carried[:, :first], leaving @ onward
                to_carried, onward = transition.T @ to_carried, transition.T @ onward
                to_carried[:, here] = arriving @ means
        return Link(own, from_carried, to_carried, onward)

    def _flows(self, stage: int) -> tuple[Floats, Floats, Floats]:
        """Return the chances of the next mode and of the key, given the mode; and the joint ones of the two."""
        automaton, keys = self.automaton, self.of_keys.shape[1]
        source, target = self._lumped[stage, automaton.source], self._lumped[stage + 1, automaton.target]

        def joint(rows: Ints, columns: Ints, width: int) -> Floats:
            return sums_by(rows * width + columns, self.moves[stage], self.modes * width).reshape(-1, width)

        transition = joint(source, target, self.modes)
        chances = transition.sum(axis=1, keepdims=True) + 1e-100
        return transition / chances, joint(source, automaton.key, keys) / chances, joint(target, automaton.key, keys)


def summed(own: Floats, first: Link, second: Link) -> Link:
    """Return the link of the sum of two covariances, and of a matrix `own` that ties this segment to no other."""
    rows, columns = first.onward.shape
    onward = np.zeros(np.add(first.onward.shape, second.onward.shape))
    onward[:rows, :columns], onward[rows:, columns:] = first.onward, second.onward
    own += first.own
    own += second.own
    return Link(
        own,
        np.hstack([first.from_carried, second.from_carried]),
        np.vstack([first.to_carried, second.to_carried]),
        onward,
    )


class Factored:
    """The Cholesky factor of such a matrix, found as Kalman's filter finds its innovations."""

    def __init__(self, links: Iterable[Link], lift: float) -> None:
        """The diagonal is raised by the share `lift`. Raises LinAlgError if that leaves the matrix indefinite."""
        self._steps: list[tuple[Floats, Floats, Floats, Floats]] = []
        explained = None  # the covariance of the part of s that the earlier features predict
        for own, from_carried, to_carried, onward in links:
            size, carried = from_carried.shape
            checkpoint(1e-4 + FLOP * (size**3 + 5 * size * carried * (size + carried) + 4 * carried**3))
            explained = np.zeros((carried, carried)) if explained is None else explained
            diagonal, pulled = own.diagonal(), explained @ from_carried.T
            np.fill_diagonal(own, np.abs(diagonal) * (1 + lift) + 1e-14 * lift * np.median(diagonal) + 1e-300)
            factor = cholesky(own - from_carried @ pulled)
            gain = divided(factor, (to_carried - onward @ pulled).T)
            explained = onward @ explained @ onward.T + gain.T @ gain
            self._steps.append((factor, gain, from_carried, onward))

    def solve(self, right: Floats) -> Floats:
        innovations, first = [], 0
        carried = np.zeros(self._steps[0][2].shape[1])
        for factor, gain, from_carried, onward in self._steps:
            clock.spend(3e-5 + 2e-9 * (factor.size + gain.size + onward.size))
            innovations.append(divided(factor, right[first : first + len(factor)] - from_carried @ carried))
            carried, first = onward @ carried + innovations[-1] @ gain, first + len(factor)
        solution, carried = [], 0 * carried
        for (factor, gain, from_carried, onward), innovation in zip(self._steps[::-1], innovations[::-1]):
            solution.append(divided(factor, innovation - gain @ carried, True))
            carried = carried @ onward + solution[-1] @ from_carried
        return np.concatenate(solution[::-1])
