"""The semidefinite programme of Bellman's inequalities, by a primal-dual interior point method. It only proposes.

Each node of a graph gets a symmetric matrix P. Each arc has a cost zᵀ·C·z and a map z → A·z, and must keep

    S = C + Aᵀ·P(target)·A − P(source)  positive semidefinite.

The aim is the greatest value at the root. In the dual, each arc has the matrix M of the moments E[z·zᵀ] of the
histories that take it. The steps are those of Helmberg, Kojima and Monteiro, with Mehrotra's corrector. An arc ties one
stage to the next, so Newton's matrix is banded, and a step's work is in proportion to the number of stages.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, sums_by
from ..bounding.resolvent import FLOP
from ..jobs import checkpoint

NOISE = 1e-7  # the variance added to z at each node, without which P is unbounded where no history goes
TO_EDGE = 0.9  # a step goes at most this share of the way to a singular matrix
MOST_STEPS = 60


class ArcMatrices(NamedTuple):
    """Nodes are numbered stage by stage, from the root. The last node stands for the end, and its P is 0."""

    source: Ints
    target: Ints
    cost: Floats
    """C, as arcs × d × d."""
    map: Floats
    """A, likewise."""

    def slack(self, values: Floats) -> Floats:
        """Return S for each arc, given P for each node."""
        return self.cost + _transposed(self.map) @ values[self.target] @ self.map - values[self.source]


def step_work(source: Ints, target: Ints, size: int) -> float:
    """Return the work of one step, for matrices with this many rows."""
    unknowns = size * (size + 1) // 2
    band = unknowns * int((target - source).max() + 1)
    return 2e-3 + len(source) * (6e-6 + 5e-8 * unknowns**2) + unknowns * int(target.max()) * band * (FLOP * band + 2e-9)


class InteriorPoint:
    def __init__(self, arcs: ArcMatrices) -> None:
        self.arcs, size = arcs, arcs.cost.shape[1]
        self._nodes = int(arcs.target.max()) + 1
        rows, columns = np.triu_indices(size)
        self._basis = np.zeros((len(rows), size, size))
        self._basis[np.arange(len(rows)), rows, columns] = self._basis[np.arange(len(rows)), columns, rows] = 1.0
        onward = _transposed(arcs.map)[:, None] @ self._basis @ arcs.map[:, None]
        self._changes = np.concatenate([np.broadcast_to(-self._basis, onward.shape), onward], axis=1)
        """Arcs × unknowns × d × d: how S changes with each unknown of the arc's source, and then of its target."""
        self._unknowns = np.hstack([end[:, None] * len(rows) + np.arange(len(rows)) for end in arcs[:2]])
        self._objective = np.tile(NOISE * ((rows == columns) & (rows > 0)), self._nodes)
        self._objective[0] = 1.0
        self.values = np.zeros((self._nodes, size, size))
        """P for each node."""
        self._moments = np.zeros(arcs.cost.shape) + np.eye(size)
        self._slack = 10 * np.abs(arcs.cost).max() * self._moments

    @property
    def duality_gap(self) -> float:
        return float((self._slack * self._moments).sum())

    def steps(self, margins: Floats) -> Iterator[None]:
        """Yield after each step. S is to exceed `margins`·I, which the caller may change between steps."""
        work = step_work(self.arcs.source, self.arcs.target, self.values.shape[1])
        for _ in range(MOST_STEPS):
            checkpoint(work)
            try:
                self._step(margins)
            except np.linalg.LinAlgError:  # round-off has the last word
                return
            yield

    def _step(self, margins: Floats) -> None:
        from scipy import linalg  # only now, since it is slow to load

        slack, moments, unit = self._slack, self._moments, np.eye(self.values.shape[1])
        residual = self.arcs.slack(self.values) - margins[:, None, None] * unit - slack
        inverse = np.linalg.inv(slack)
        factor = linalg.cholesky_banded(self._newton_matrix(inverse), overwrite_ab=True, lower=True, check_finite=False)
        roots = [np.linalg.inv(np.linalg.cholesky(each)) for each in (slack, moments)]

        def direction(product: Floats) -> tuple[Floats, Floats, Floats]:
            """Return the changes of P, S and M that aim at M·S = product."""
            pull = np.einsum("auij,aij->au", self._changes, (product - moments @ residual) @ inverse)
            right = self._objective + sums_by(self._unknowns.ravel(), pull.ravel())
            solution = linalg.cho_solve_banded((factor, True), right[: factor.shape[1]], check_finite=False)
            step = np.append(solution, np.zeros(len(self._basis))).reshape(self._nodes, -1)
            of_slack = residual + np.einsum("auij,au->aij", self._changes, step.ravel()[self._unknowns])
            of_moments = (product - moments @ of_slack) @ inverse - moments
            return np.tensordot(step, self._basis, 1), of_slack, (of_moments + _transposed(of_moments)) / 2

        _, of_slack, of_moments = direction(0 * slack)
        primal, dual = map(_length, roots, (of_slack, of_moments))
        left = ((slack + primal * of_slack) * (moments + dual * of_moments)).sum()
        aim = (left / self.duality_gap) ** 2 * self.duality_gap / slack[..., 0].size
        of_values, of_slack, of_moments = direction(aim * unit - of_moments @ of_slack)
        primal, dual = map(_length, roots, (of_slack, of_moments))
        self.values = self.values + primal * of_values
        self._slack, self._moments = slack + primal * of_slack, moments + dual * of_moments

    def _newton_matrix(self, inverse: Floats) -> Floats:
        """Return it in LAPACK's lower band form."""
        flat = len(inverse), self._unknowns.shape[1], -1
        pushed = self._moments[:, None] @ self._changes @ inverse[:, None]
        blocks = self._changes.reshape(flat) @ _transposed(pushed.reshape(flat))
        below, beside = np.tril_indices(self._unknowns.shape[1])
        rows, columns = self._unknowns[:, below], self._unknowns[:, beside]
        count, width = self._objective.size, int((rows - columns).max()) + 1
        entries = sums_by((columns * width + rows - columns).ravel(), blocks[:, below, beside].ravel(), count * width)
        band = entries.reshape(count, width)[: -len(self._basis)].T
        band[0] *= 1 + 1e-12
        return band


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def _length(inverse_root: Floats, change: Floats) -> float:
    """Return how far the matrices with these inverse Cholesky factors may move along `change`."""
    least = np.linalg.eigvalsh(inverse_root @ change @ _transposed(inverse_root)).min()
    return min(1.0, TO_EDGE / max(-least, 1e-9))
