"""Newton's system for the central path of `newton.py`.

At each point of a block let e be y less its value at v*. The unknowns are the coefficients of the *features*
e(a) and e(a)·e(b). Minus the Hessian, times τ, is the sum of three covariances of the features:

- over a Gaussian v with covariance τ·H⁻¹;
- over the samples of each group, under their Gibbs weights;
- over the paths through the rules, of the groups' mean features.

The second ties no two points. The others are semiseparable, and `covariances.py` solves with them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ..jobs import checkpoint
from .covariances import Factored, Link, OfPaths, of_gaussian, summed
from .lure import Block, LureForm
from .moments import Moments, products_of
from .multipliers import Multipliers
from .paths import Flows
from .riccati import Riccati, Whitened
from .samples import Nodes
from .state_space import BlockDiagonal, Numbering, StateSpace, first_columns

SEGMENT = 110  # the unknowns in a segment. Shorter ones are spent on calls, and longer ones on their cubes
LIFTS = 1e-11, 1e-8, 1e-5, 1e-2  # of the diagonal, where round-off has left the matrix indefinite


class NewtonSystem:
    """Its blocks come in this order: those that tell levels apart, the other tuned ones, and the convex squares."""

    def __init__(
        self, form: LureForm, blocks: Sequence[Block], scales: Sequence[Multipliers], with_products: bool
    ) -> None:
        self.form, self.has_products = form, with_products
        self.blocks = [block for block in blocks if block.square is None]
        self._products = [products_of(len(block.priced) * with_products) for block in self.blocks]
        widths = [len(block.priced) + own.shape[1] for block, own in zip(self.blocks, self._products)]
        self._unknowns = Numbering(form, self.blocks, widths)
        keyed = sum(block.groups > 1 for block in self.blocks)
        self._keyed = Numbering(form, self.blocks[:keyed], widths[:keyed])
        self._cuts = _cuts(form, self._unknowns.starts)
        self._diagonal = BlockDiagonal(self._unknowns, self._cuts)
        self.space = StateSpace(form, blocks, scales, self._cuts)
        self._features = self._factors_of_features()

    def _factors_of_features(self) -> list[Ints]:
        """Return, for each segment, two rows of indices into its (1, y): the two factors of each feature."""
        factors = np.zeros((2, self._unknowns.starts[-1]), int)
        for unknowns, rows, products in zip(self._unknowns.of_blocks, self.space.numbering.of_blocks, self._products):
            factors[1, unknowns[:, : rows.shape[1]]] = 1 + rows
            factors[:, unknowns[:, rows.shape[1] :]] = 1 + rows[:, products].transpose(1, 0, 2)
        by_segment = np.split(factors, self._unknowns.starts[self._cuts[1:-1]], axis=1)
        return [np.where(own, own - first, 0) for own, first in zip(by_segment, self.space.rows)]

    def moments(
        self,
        multipliers: Sequence[Multipliers],
        means: Sequence[Floats],
        nodes: Sequence[Nodes],
        of_keys: Floats,
        temperature: float,
    ) -> list[Moments]:
        """Return those of each tuned block. `means` has its y at v*, and `of_keys` the keys' Gibbs weights."""
        found = []
        for block, products, own, mean, at in zip(self.blocks, self._products, multipliers, means, nodes):
            checkpoint()
            groups = block.weights_of_groups(of_keys[block.points // self.form.discrete.grid.per_stage])
            found.append(Moments(own.scaled(at.z) - mean[..., None], products, at, groups, temperature))
        return found

    def direction(
        self,
        multipliers: Sequence[Multipliers],
        convex: Riccati,
        means: Sequence[Floats],
        moments: Sequence[Moments],
        flows: Flows,
        temperature: float,
        ridge: float,
        ridges: Sequence[Floats],
    ) -> tuple[list[Multipliers], float]:
        """Return Newton's step for each tuned block, and its gain.

        `ridge` is the objective's. `ridges` has what is added to the matrix for each block's products at each point.
        """
        gaussian, pulls = convex.whitened(), [each.pull() for each in moments]
        for pull, own, (first, second) in zip(pulls, multipliers, self._products):
            assert own.quadratic is not None
            pull[:, own.linear.shape[1] :] += ridge * own.quadratic[:, first, second]
        gradient = temperature * self._means_of_features(gaussian) - self._unknowns.gathered(pulls)
        local, paths = [each.covariance(own) for each, own in zip(moments, ridges)], OfPaths(flows)
        for lift in LIFTS:
            with suppress(np.linalg.LinAlgError):
                links = of_gaussian(gaussian, self._features, temperature, self.has_products)
                matrix = Factored(map(summed, self._diagonal(local), links, self._of_paths(moments, paths)), lift)
                step = temperature * matrix.solve(gradient)
                return self._as_multipliers(step, multipliers, means), float(gradient @ step)
        raise np.linalg.LinAlgError("Newton's matrix is not positive definite")

    def _means_of_features(self, gaussian: Sequence[Whitened]) -> Floats:
        means = []
        for (output, _, _), (first, second) in zip(gaussian, self._features):
            clock.spend(2e-5 + 2e-9 * len(first) * output.shape[1])
            means.append((first > 0) * np.einsum("fa,fa->f", output[first - 1], output[second - 1]))
        return np.concatenate(means)

    def _of_paths(self, moments: Sequence[Moments], paths: OfPaths) -> Iterator[Link]:
        means, starts = np.empty((self._keyed.starts[-1], paths.of_keys.shape[1])), self._unknowns.starts
        for block, numbers, own in zip(self.blocks, self._keyed.of_blocks, moments):
            means[numbers] = own.of_groups[..., block.group_of_key]
        clock.spend(4e-9 * means.size)
        by_stage = np.split(means.T, self._keyed.starts[1:-1], axis=1)
        for first, end in pairwise(self._cuts):
            stages = range(first, min(end, self.form.discrete.steps))
            yield paths.link(starts[end] - starts[first], ((i, starts[i] - starts[first], by_stage[i]) for i in stages))

    def _as_multipliers(
        self, step: Floats, multipliers: Sequence[Multipliers], means: Sequence[Floats]
    ) -> list[Multipliers]:
        changes = []
        for like, own, (first, second), mean in zip(multipliers, self._unknowns.scattered(step), self._products, means):
            points, parts = mean.shape
            quadratic = np.zeros((points, parts, parts))
            quadratic[:, first, second] = own[:, parts:]
            quadratic = quadratic + quadratic.transpose(0, 2, 1)
            linear = own[:, :parts] - np.einsum("jab,jb->ja", quadratic, mean)
            changes.append(replace(like, linear=linear, quadratic=quadratic))
        return changes


def _cuts(form: LureForm, starts: Ints) -> Ints:
    """Return the first stage of each segment, and then the end. Every segment has some of v, and so some unknowns."""
    columns, cuts = first_columns(form), [0]
    for stage in range(1, form.discrete.steps):
        is_full = starts[stage] + starts[stage + 1] - 2 * starts[cuts[-1]] > 2 * SEGMENT
        if is_full and columns[cuts[-1]] < columns[stage] < form.size:
            cuts.append(stage)
    return np.array([*cuts, form.discrete.steps + 1])
