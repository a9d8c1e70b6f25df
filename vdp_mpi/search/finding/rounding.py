"""From relaxed controls back to levels, and the changes of levels that a second-order model recommends."""

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ...discrete import Rules
from ...discrete.quadratic import Quadratic
from ...kernels import NodeBlock
from ...kernels.tree import History
from .local_search import best_of
from .relaxation import RelaxationSolver, positive_factor

SUM_UP_BEAM = 48  # the width of the beam in sum-up rounding
NEIGHBOURS = 4  # other levels tried at each stage
SETS, MOST_MOVES = 200, 6  # the sets of changes that are kept of each size, and the most changes in a set


class OwedScore:
    """Sum-up rounding as the score of a beam: it keeps the running sum of (wanted − taken) small.

    `coordinates` has a row for each level, and `wanted` has a row in the same space for each stage.
    """

    def __init__(self, coordinates: Floats, wanted: Floats) -> None:
        self._coordinates, self._wanted = np.nan_to_num(coordinates, nan=1e3), np.nan_to_num(wanted, posinf=0, neginf=0)
        self._owed = np.zeros((1, coordinates.shape[1]))
        self._scores = np.zeros(1)

    def of_moves(self, stage: int, parents: Ints, levels: Ints) -> Floats:
        """Return the scores of a stage's moves. `parents` has indices into the moves of the previous call."""
        self._owed = self._owed[parents] + self._wanted[stage] - self._coordinates[levels]
        self._scores = self._scores[parents] + (self._owed**2).sum(axis=1)
        return self._scores

    def __call__(self, block: NodeBlock) -> Floats:
        """Score a block of a kernel's beam. A node that has broken a constraint gets inf."""
        return np.where(block.so_far < np.inf, self.of_moves(block.stage - 1, block.parents, block.levels), np.inf)


def summed_up(rules: Rules, coordinates: Floats, wanted: Floats) -> History:
    """Return the sum-up rounding of `wanted`, by a beam that keeps only the rules, and so needs no kernel."""
    owed, modes, kept = OwedScore(coordinates, wanted), np.zeros(1, int), np.zeros(1, int)
    trail: list[tuple[Ints, Ints]] = []
    width = int(np.clip(2**14 // rules.degree.max(), 1, SUM_UP_BEAM))
    for stage in range(len(wanted)):
        parents, taken, modes = rules.moves(modes)
        clock.spend(5e-5 + 2e-7 * len(parents))
        score = owed.of_moves(stage, kept[parents], taken)
        kept = best_of(score, modes, width)
        modes = modes[kept]
        trail.append((parents[kept], taken[kept]))
    node, history = score[kept].argmin(), []
    for parents, taken in reversed(trail):
        history.append(int(taken[node]))
        node = parents[node]
    return tuple(reversed(history))


class ModelScore:
    """Scores a beam's nodes by the quadratic model, minimised over the relaxed controls of the later stages.

    The Hessian holds the penalties, so this looks after the end state and the constraints. It is factored as LᵀL with L
    lower triangular, and a stage's rows of L·(v − v*) are then known once that stage is.
    """

    def __init__(self, relaxation: RelaxationSolver) -> None:
        assert relaxation.model
        v, hessian = relaxation.v, relaxation.model.hessian
        self._count = v.shape[1]
        matrix = relaxation.with_barrier(hessian, v, relaxation.duals)  # so a control at its limit is not counted on
        factor, _ = positive_factor(matrix[::-1, ::-1], 1e-9 * np.abs(np.diag(hessian)).mean() + 1e-300)
        self._factor = factor.T[::-1, ::-1]
        self._changes = relaxation.problem.coordinates - v[:, None]
        self._rows = np.zeros((1, len(self._factor)))
        """For each node of the last block's parents: the rows of L·(v − v*) from their stage on, so far."""
        self._scores = np.zeros(1)
        self._parents: Ints = np.zeros(1, int)

    def __call__(self, block: NodeBlock) -> Floats:
        """Score a block. This must be called on each block of the beam in turn."""
        stage, count = block.stage - 1, self._count
        kept, parents = np.unique(block.parents, return_inverse=True)
        if stage:  # only now is it known which nodes of the stage before were kept
            assert block.above
            taken = self._changes[stage - 1, block.above.levels[kept]]
            self._rows = self._rows[self._parents[kept], count:] + taken @ self._columns(stage - 1)[count:].T
        self._parents = parents
        rows = self._rows[parents, :count] + self._changes[stage, block.levels] @ self._columns(stage)[:count].T
        self._scores = self._scores[block.parents] + (rows**2).sum(axis=1) / 2
        return np.where((block.so_far < np.inf) & np.isfinite(self._scores), self._scores, np.inf)

    def _columns(self, stage: int) -> Floats:
        first = stage * self._count
        return self._factor[first:, first : first + self._count]


def recommended(model: Quadratic, coordinates: Floats, history: Ints) -> Ints:
    """Return the neighbours of a history that the quadratic model predicts to be cheapest, as columns, best first.

    Each differs from it in a few stages. The model sees when two changes that each spoil the end state cancel there.
    """
    steps, count = len(history), coordinates.shape[1]
    distance = np.nan_to_num(np.abs(coordinates - coordinates[history][:, None]).sum(axis=2), nan=np.inf)
    nearest = np.argsort(np.where(distance > 0, distance, np.inf), axis=1)[:, : min(NEIGHBOURS, len(coordinates) - 1)]
    stage, level = np.arange(steps).repeat(nearest.shape[1]), nearest.ravel()
    changes: Floats = np.zeros((len(stage), steps, count))
    changes[np.arange(len(stage)), stage] = np.nan_to_num(coordinates[level] - coordinates[history[stage]])
    changes = changes.reshape(len(stage), -1)
    clock.spend(4e-3 + len(changes) * (2e-5 + 8e-11 * changes.shape[1] * (len(changes) + changes.shape[1])))
    cross = changes @ model.hessian @ changes.T
    single = changes @ model.gradient + np.diag(cross) / 2
    cross[stage[:, None] == stage] = np.inf
    sets, values = np.arange(len(stage))[:, None], single
    found = [(sets, values)]
    for _ in range(MOST_MOVES - 1):
        grown = (values[:, None] + single + cross[sets].sum(axis=1)).ravel()
        best = np.argpartition(grown, min(2 * SETS, len(grown) - 1))[: 2 * SETS]
        best = best[grown[best] < np.inf]
        sets, first = np.unique(
            np.sort(np.column_stack([sets[best // len(stage)], best % len(stage)])), return_index=True, axis=0
        )
        values = grown[best[first]]
        found.append((sets, values))
    candidates = []
    for sets, _ in found:
        own = np.repeat(history[:, None], len(sets), axis=1)
        own[stage[sets], np.arange(len(sets))[:, None]] = level[sets]
        candidates.append(own)
    return np.hstack(candidates)[:, np.argsort(np.concatenate([values for _, values in found]))]
