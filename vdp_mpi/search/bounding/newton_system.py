"""Newton's system for the central path of `newton.py`.

At each point of a block let e be y less its value at the dual mean. The unknowns are the coefficients of the *features*
e(a) and e(a)·e(b). Those of the products are piecewise linear in time, between knots, when there would otherwise be too
many. With C = A·H⁻¹·Aᵀ, minus the Hessian is the sum of three matrices:

- that of the convex part: C for the e(a), and C ⊗ (A·Σ·Aᵀ), made symmetric, for the products;
- the covariance of the features over the samples of each group, divided by τ;
- the covariance of the groups' mean features over the paths through the rules, divided by τ.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.blas import dtrmm

from ... import clock
from ...arrays import Floats, Ints
from .dual import Dual
from .gaussians import WEIGHT
from .lure import Block, LureForm
from .multipliers import Multipliers
from .paths import soft_minimum
from .resolvent import FLOP, MOST_NUMBERS
from .samples import Nodes

CAUTION = 0.5  # the weight, in Newton's matrix, of samples that are not yet near the minimum


class Family:
    """A block at all its points. Its features are numbered feature by feature, and within each by point."""

    def __init__(self, block: Block, rows: Floats, with_products: bool) -> None:
        self.block, self.rows = block, rows
        self.points, self.parts = rows.shape[:2]
        self.first, self.second = np.triu_indices(self.parts if with_products else 0)
        self.features = self.parts + len(self.first)
        self.hats: Floats | None = None
        """Points × knots; None if every point is a knot."""

    @property
    def knots(self) -> int:
        return self.points if self.hats is None else self.hats.shape[1]

    def basis(self) -> sparse.spmatrix:
        """Its features × its unknowns."""
        hats = sparse.identity(self.points) if self.hats is None else sparse.csr_matrix(self.hats)
        return sparse.block_diag([sparse.identity(self.points * self.parts), *[hats] * len(self.first)])


class _ByKey(NamedTuple):
    values: Floats
    """Stages × keys × the features that a stage has: their mean for that key, less their mean for all."""
    features: Ints
    """Stages × those features: their numbers."""


class NewtonSystem:
    def __init__(self, form: LureForm, families: list[Family], unknowns: int) -> None:
        self.form, self.families = form, families
        self.has_products = unknowns > 0
        self._tuned = [(k, family) for k, family in enumerate(families) if family.parts]
        share = unknowns / max(sum(family.points * len(family.first) for family in families), 1)
        for family in families:
            family.hats = _hats(form, family.block.points, share)
        own = [family for _, family in self._tuned]
        self.basis = sparse.block_diag([family.basis() for family in own], "csr")
        self._features = [0, *accumulate(family.points * family.features for family in own)]
        self._unknowns = [
            0,
            *accumulate(family.points * family.parts + family.knots * len(family.first) for family in own),
        ]
        self._basis_by_stage: list[tuple[Ints, Floats]] = []
        self._rows = np.vstack([family.rows.transpose(1, 0, 2).reshape(-1, form.size) for family in own])[:, 1:]

    def direction(
        self,
        multipliers: list[Multipliers],
        factor: Floats,
        best: Floats,
        dual: Dual,
        nodes: list[Nodes],
        costs: Floats,
        temperature: float,
        ridge: float,
    ) -> tuple[list[Multipliers], float]:
        """Return Newton's step for each family, and its gain. `costs` is the soft minima, as stages × keys.

        `factor` is the lower Cholesky factor of H, and `best` is (1, v*).
        """
        automaton = self.form.automaton
        moves = np.exp(-automaton.reduced_costs(costs, temperature) / temperature)
        keys = np.vstack(
            [moves @ (automaton.key[:, None] == np.arange(len(automaton.level))), np.eye(1, costs.shape[1])]
        )
        roots = self._roots(factor)
        gradients, local, means = [], [], []
        for (k, family), root in zip(self._tuned, roots):
            own = _Moments(
                family, multipliers[k], family.rows @ dual.mean, nodes[k], keys[self._stages(family)], temperature
            )
            gradient, hessian = own.gradient(family.rows @ (best - dual.mean), root, ridge), own.hessian(ridge)
            gradients.append(gradient.T.ravel())
            local.append(_by_feature(hessian))
            means.append(own.of_groups)
        matrix = self._convex_part(roots, dual.root)
        by_key = self._by_key(means)
        near = sparse.block_diag(local, "csr") + self._within_stages(by_key, keys[:-1] / temperature)
        near = (self.basis.T @ near @ self.basis).tocoo()
        clock.spend(2e-3 + 1e-7 * near.nnz)
        matrix[near.row, near.col] += near.data
        if automaton.modes > 1 and len(moves) * automaton.modes * max(len(matrix), len(automaton.key)) < MOST_NUMBERS:
            between = self._between_stages(by_key, moves) / temperature
            matrix += between
            matrix += between.T
        gradient = self.basis.T @ np.concatenate(gradients)
        step = _solve(matrix, gradient)
        return self._as_multipliers(self.basis @ step, multipliers, dual.mean), float(gradient @ step)

    def _stages(self, family: Family) -> Ints:
        return family.block.points // self.form.discrete.grid.per_stage

    def _roots(self, factor: Floats) -> list[Floats]:
        """Return, for each family, parts × points × v: rows whose products are C."""
        clock.spend((FLOP * len(factor) + 4e-9) * self._rows.size)
        return self._by_family(linalg.solve_triangular(factor, self._rows.T, lower=True, check_finite=False).T)

    def _by_family(self, rows: Floats) -> list[Floats]:
        ends = list(accumulate(family.points * family.parts for _, family in self._tuned))
        return [own.reshape(each.parts, each.points, -1) for own, (_, each) in zip(np.split(rows, ends), self._tuned)]

    def _convex_part(self, roots: list[Floats], spread: Floats) -> Floats:
        """Only its upper triangle is filled."""
        matrix = np.zeros((self._unknowns[-1], self._unknowns[-1]))
        clock.spend(1e-9 * matrix.size + (FLOP * len(spread) + 4e-9) * self._rows.size * self.has_products)
        of_spread = self._by_family(dtrmm(1.0, spread, self._rows.T, lower=1, trans_a=1).T) if self.has_products else []
        for i, (_, family) in enumerate(self._tuned):
            for j, (_, other) in list(enumerate(self._tuned))[i:]:
                own = matrix[self._unknowns[i] : self._unknowns[i + 1], self._unknowns[j] : self._unknowns[j + 1]]
                inverse = _products(roots[i], roots[j])
                rows, columns = inverse.shape
                own[:rows, :columns] = inverse
                if self.has_products:
                    _fourth_moments(own[rows:, columns:], inverse, _products(of_spread[i], of_spread[j]), family, other)
        return matrix

    @cached_property
    def _in_stages(self) -> list[tuple[int, Ints, Ints]]:
        """For each family and place in a stage at which it tells keys apart: its points there, and their stages."""
        found: list[tuple[int, Ints, Ints]] = []
        grid = self.form.discrete.grid
        for number, (_, family) in enumerate(self._tuned):
            points = family.block.points
            for place in np.unique(points % grid.per_stage) if family.block.groups > 1 else ():
                own = np.flatnonzero((points % grid.per_stage == place) & (points < grid.last))
                found.append((number, own, points[own] // grid.per_stage))
        return found

    def _by_key(self, means: list[Floats]) -> _ByKey:
        """`means` is points × features × groups for each family."""
        steps, keys = self.form.discrete.steps, len(self.form.automaton.level)
        values, features = [np.zeros((steps, keys, 0))], [np.zeros((steps, 0), int)]
        for number, own, stages in self._in_stages:
            family = self._tuned[number][1]
            values.append(np.zeros((steps, keys, family.features)))
            values[-1][stages] = means[number][own].transpose(0, 2, 1)[:, family.block.group_of_key]
            features.append(np.zeros((steps, family.features), int))
            features[-1][stages] = self._features[number] + np.arange(family.features) * family.points + own[:, None]
        return _ByKey(np.concatenate(values, axis=2), np.hstack(features))

    def _within_stages(self, by_key: _ByKey, weights: Floats) -> sparse.spmatrix:
        values, features = by_key
        blocks = (values * weights[..., None]).transpose(0, 2, 1) @ values
        clock.spend(2e-4 + 6e-9 * values.size + 1e-7 * blocks.size)
        rows, columns = np.broadcast_arrays(features[..., None], features[:, None])
        return sparse.csr_matrix((blocks.ravel(), (rows.ravel(), columns.ravel())), (self._features[-1],) * 2)

    def _between_stages(self, by_key: _ByKey, moves: Floats) -> Floats:
        """Return the covariances of the unknowns' features at each stage with those at all later ones."""
        automaton, (values, features) = self.form.automaton, by_key
        modes, stages, count = automaton.modes, np.arange(len(moves))[:, None], self._unknowns[-1]

        def gathered(rows: Ints, columns: Ints, width: int) -> Floats:
            found = np.zeros((len(moves), modes, width))
            np.add.at(found, (stages, rows, columns), moves)
            return found

        onward = gathered(automaton.source, automaton.target, modes)
        chances = onward.sum(axis=2, keepdims=True) + 1e-200
        arriving = gathered(automaton.target, automaton.key, values.shape[1]) @ values
        leaving = gathered(automaton.source, automaton.key, values.shape[1]) @ values / chances
        self._basis_by_stage = self._basis_by_stage or [_dense_columns(self.basis[own]) for own in features]
        between = np.zeros((count, count))
        ahead = np.zeros((modes, count))  # the mean of all later features, from each mode
        for i, (unknowns, basis) in reversed(list(enumerate(self._basis_by_stage))):
            between[unknowns] += (arriving[i] @ basis).T @ ahead
            ahead = onward[i] / chances[i] @ ahead
            ahead[:, unknowns] += leaving[i] @ basis
            clock.spend(4e-5 + count * (modes + len(unknowns)) * (1e-9 + 2 * FLOP * modes))
        clock.spend(4e-9 * between.size)
        return between

    def _as_multipliers(self, step: Floats, multipliers: list[Multipliers], mean: Floats) -> list[Multipliers]:
        changes = list(multipliers)
        for (k, family), own in zip(self._tuned, np.split(step, self._features[1:])):
            own = own.reshape(family.features, family.points).T
            quadratic = np.zeros((family.points, family.parts, family.parts))
            quadratic[:, family.first, family.second] = own[:, family.parts :]
            quadratic += quadratic.transpose(0, 2, 1).copy()
            linear = own[:, : family.parts] - np.einsum("jab,jb->ja", quadratic, family.rows @ mean)
            changes[k] = replace(multipliers[k], linear=linear, quadratic=quadratic)
        return changes


class _Moments:
    """Of a family's features over its samples."""

    def __init__(
        self, family: Family, multipliers: Multipliers, mean: Floats, nodes: Nodes, keys: Floats, temperature: float
    ) -> None:
        """`keys` is points × keys: the Gibbs weight of each."""
        self.family, self.multipliers, self.temperature = family, multipliers, temperature
        self._pull, rest = nodes.pull, nodes.rest
        self.groups = keys @ (family.block.group_of_key[:, None] == np.arange(family.block.groups))
        slack = np.nan_to_num(
            (rest - soft_minimum(rest, temperature)[..., None]) / temperature, nan=np.inf, posinf=np.inf
        )
        within = np.exp(-slack)
        self.weights = (within * self.groups[..., None]).reshape(len(rest), -1)
        e = multipliers.scaled(nodes.z) - mean[..., None]
        self.features = np.concatenate([e, e[:, family.first] * e[:, family.second]], axis=1)
        clock.spend(3e-4 + 8e-9 * self.features.size + 3e-8 * rest.size)
        self.of_groups = np.einsum("jfgs,jgs->jfg", self.features.reshape(len(e), -1, *rest.shape[1:]), within)
        self.mean = np.einsum("jfg,jg->jf", self.of_groups, self.groups)
        self.of_groups -= self.mean[..., None]
        self.features -= self.mean[..., None]
        if nodes.pull is not None:
            centred = self.features.reshape(len(e), -1, *rest.shape[1:]) - self.of_groups[..., None]
            self._spread = (centred * np.sqrt(within)[:, None]).reshape(self.features.shape)
        self.slack = (slack - np.log(self.groups + 1e-300)[..., None]).reshape(len(e), -1)
        self._doubled = np.where(family.first == family.second, 2.0, 1.0)

    def gradient(self, offset: Floats, root: Floats, ridge: float) -> Floats:
        family, quadratic = self.family, self.multipliers.quadratic
        assert quadratic is not None
        own = root.transpose(1, 0, 2) @ root.transpose(1, 2, 0)
        gradient = -self.mean - (0.0 if self._pull is None else self.features @ self._pull)
        gradient[:, : family.parts] += offset
        gradient[:, family.parts :] += (self.temperature * own - ridge * quadratic)[:, family.first, family.second]
        return gradient

    def hessian(self, ridge: float) -> Floats:
        """The covariance within the groups. A soft minimum does not feel a sample until a step has gone far past it,
        so each also gets the weight of a logarithmic barrier, which keeps steps within the slack."""
        least = self.slack.min(axis=1, keepdims=True)
        weights = self.weights + (self._pull is None) * CAUTION * np.exp(-least) / (1 + self.slack - least) ** 2
        hessian = (self.features * weights[:, None]) @ self.features.transpose(0, 2, 1)
        hessian -= (self.of_groups * self.groups[:, None]) @ self.of_groups.transpose(0, 2, 1)
        if self._pull is not None:
            hessian += WEIGHT * self._spread @ self._spread.transpose(0, 2, 1)
        products = np.arange(self.family.parts, self.family.features)
        hessian /= self.temperature
        hessian[:, products, products] += ridge * self._doubled
        return hessian


def _by_feature(blocks: Floats) -> sparse.spmatrix:
    """Return the matrix over a family's features that has these points × features × features on its diagonal."""
    points, features, _ = blocks.shape
    columns = np.broadcast_to(np.arange(features) * points + np.arange(points)[:, None], (features, points, features))
    starts = np.arange(points * features + 1) * features
    return sparse.csr_matrix((blocks.transpose(1, 0, 2).ravel(), columns.ravel(), starts))


def _dense_columns(matrix: sparse.spmatrix) -> tuple[Ints, Floats]:
    """Return the numbers of its columns that are not all 0, and those columns."""
    used = np.unique(matrix.indices)
    return used, matrix[:, used].toarray()


def _products(left: Floats, right: Floats) -> Floats:
    """Of all the rows of two families."""
    is_symmetric = left is right
    left, right = left.reshape(-1, left.shape[2]), right.reshape(-1, right.shape[2])
    clock.spend((FLOP * left.shape[1] * (2 - is_symmetric) + 3e-9) * len(left) * len(right))
    return left @ right.T


def _fourth_moments(into: Floats, inverse: Floats, covariance: Floats, family: Family, other: Family) -> None:
    """Write the entries for e(a)·e(b) and e(c)·e(d), in terms of the knots."""
    shape = family.parts, family.points, other.parts, other.points
    C, S = (np.ascontiguousarray(each.reshape(shape).transpose(0, 2, 1, 3)) for each in (inverse, covariance))
    for r, (a, b) in enumerate(zip(family.first, family.second)):
        for s, (c, d) in enumerate(zip(other.first, other.second)):
            if other is family and s < r:
                continue
            block = C[a, c] * S[b, d] + S[a, c] * C[b, d]
            if a != b and c != d:
                block = (block + C[a, d] * S[b, c] + S[a, d] * C[b, c]) / 2
            clock.spend(1e-5 + block.size * (4e-9 + 2 * FLOP * family.knots * (family.hats is not None)))
            block = block if family.hats is None else family.hats.T @ block
            block = block if other.hats is None else block @ other.hats
            into[r * family.knots : (r + 1) * family.knots, s * other.knots : (s + 1) * other.knots] = block


def _solve(matrix: Floats, right: Floats) -> Floats:
    """With the upper triangle of a matrix that round-off may have left a little short of positive definite."""
    diagonal = np.abs(np.diag(matrix))
    for lift in 1e-11, 1e-8, 1e-5, 1e-2:
        clock.spend(FLOP * len(matrix) ** 3 / 2.5 + 3e-9 * matrix.size)
        np.fill_diagonal(matrix, diagonal * (1 + lift) + 1e-14 * lift * np.median(diagonal) + 1e-300)
        try:
            factor = linalg.cho_factor(matrix.T, lower=True, check_finite=False)
        except linalg.LinAlgError:
            continue
        return linalg.cho_solve(factor, right, check_finite=False)
    raise linalg.LinAlgError("Newton's matrix is not positive definite")


def _hats(form: LureForm, points: Ints, share: float) -> Floats | None:
    """Points × knots, for this share of the points: piecewise linear in time, and apart for each place in a stage."""
    knots = max(int(share * len(points)), 2)
    if knots >= 0.7 * len(points):
        return None
    places = points % form.discrete.grid.per_stage
    places = places if knots >= 4 * len(np.unique(places)) else 0 * places
    hats = []
    for place in np.unique(places):
        own = places == place
        ranks, count = np.cumsum(own) - 1, max(min(knots * own.sum() // len(points), own.sum()), 1)
        hats += [own * np.interp(ranks, np.linspace(0, ranks[-1], count), row) for row in np.eye(count)]
    return np.array(hats).T
