"""The best relaxed control, by a primal-dual interior point method with exact second derivatives.

It needs neither SciPy nor a compiled kernel, so it can start at once. It finds a local minimum.
"""

import math
from collections.abc import Iterator

import numpy as np

from ... import clock
from ...arrays import Floats
from ...discrete import Discrete
from .model import Model, costs, model, positive_factor
from .relaxed import Relaxed

MAX_UNKNOWNS = 700  # beyond that, neighbouring stages share their controls
MAX_NUMBERS = 6e6  # in a batch of the simulator
MAX_PRODUCTS = 4e8  # in its sums over the past: under a second for each model
FEW_UNKNOWNS = 200  # this many are worth waiting for
FIRST_BARRIER = 0.05  # of the size of the cost, over all the sides
ACCURACY = 2e-6  # of the size of the cost: rounding gives away more than this
WEAKEST = 1.0
STRONGEST = 1e4
STIFFENING = 10
SETTLED = 0.03  # they stiffen once a model foresees less than this share of the cost, over their strength
TO_SIDE = 0.995
LENGTHS = np.append(0.6 ** np.array([0, 1, 2, 3, 5, 8, 12]), 0)
STEPS_ON_MODEL = 3  # at most, before it is built anew: a step costs far less than a model
BLOCK = 50
MAX_MODELS = 60


class Relaxation:
    def __init__(self, problem: Relaxed, most_unknowns: float = MAX_UNKNOWNS) -> None:
        self.problem = problem
        discrete, controls = problem.discrete, problem.marks.shape[1]
        unknowns = min(most_unknowns, _affordable_unknowns(discrete, controls))
        self.block_of = np.arange(discrete.steps) // math.ceil(discrete.steps * controls / max(unknowns, controls))
        self.v = np.tile(problem.middle, (self.block_of[-1] + 1, 1))
        """Blocks × controls."""
        self.model: Model | None = None
        """At `v`."""
        self.duals = np.zeros(0)
        self._shift = 0.0

    @property
    def is_whole(self) -> bool:
        """Whether each stage has controls of its own."""
        return len(self.v) == len(self.block_of)

    def start_at(self, marks: Floats) -> None:
        """Near these controls of each stage."""
        sums = np.zeros(self.v.shape)
        np.add.at(sums, self.block_of, np.where(np.isnan(marks), self.problem.middle, marks))
        self.v = 0.8 * sums / np.bincount(self.block_of)[:, None] + 0.2 * self.problem.middle

    def start_anywhere(self, rng: np.random.Generator) -> None:
        marks, pieces = self.problem.marks[~np.isnan(self.problem.marks[:, 0])], rng.integers(1, 7)
        weights = rng.random((pieces, len(marks))) ** 6 + 1e-3
        mixes = weights / weights.sum(axis=1, keepdims=True) @ marks
        self.start_at(mixes[np.arange(len(self.block_of)) * pieces // len(self.block_of)])

    def slack(self, v: Floats) -> Floats:
        return v @ self.problem.sides.T + self.problem.ends

    def curvature(self, weights: Floats) -> Floats:
        """Σ weight·side·sideᵀ for each block."""
        return np.einsum("bs,sk,sm->bkm", weights, self.problem.sides, self.problem.sides)

    def descend(self) -> Iterator[None]:
        """It yields with each new model, which is then that of `v`."""
        problem, scale = self.problem, self.problem.scale
        self.duals = FIRST_BARRIER * scale / self.slack(self.v).size / self.slack(self.v)
        gain = math.inf  # that the last model foresaw
        strength = WEAKEST
        for _ in range(MAX_MODELS):
            gap = float((self.duals * self.slack(self.v)).sum())
            if (
                gain * strength < SETTLED * scale
            ):  # a stiff penalty too soon leaves a narrow, curved valley to creep along
                strength = min(STIFFENING * strength, STRONGEST)
            discrete = problem.with_strength(strength)
            self.model = model(discrete, self.block_of, self.v)
            if not math.isfinite(self.model.cost):
                self.model = None
                return
            scale = min(scale, 3 * abs(self.model.cost) + 1e-4 * problem.scale)
            yield
            step, duals, barrier = self._steps_on(self.model, max(ACCURACY * scale, 0.01 * min(gain, gap)))
            gain = abs(float(self.model.gradient @ step.ravel()))
            if max(gap, gain / 5) < 2 * ACCURACY * scale and (strength == STRONGEST or not problem.has_penalties):
                return
            self._go(discrete, step, duals, barrier, gain)

    def _go(self, discrete: Discrete, step: Floats, duals: Floats, barrier: float, gain: float) -> None:
        """As far along the step as is best. All the lengths are tried in one batch."""
        trials = self.v[..., None] + step[..., None] * LENGTHS
        slack = np.array([self.slack(trial) for trial in trials.transpose(2, 0, 1)])
        best = int((costs(discrete, self.block_of, trials) - barrier * np.log(slack).sum(axis=(1, 2))).argmin())
        self.v = trials[..., best]
        self.duals = self.duals + max(LENGTHS[best], 0.1) * (duals - self.duals)
        if LENGTHS[best] > 0.5:
            self._shift /= 8
        else:  # a model that misleads is trusted less far
            self._shift = max(4 * self._shift, gain / (step**2).sum() / 4)

    def _steps_on(self, found: Model, least_gap: float) -> tuple[Floats, Floats, float]:
        """The change in v, the new duals, and the last barrier."""
        v = self.v
        duals = self.duals
        sides = self.problem.sides
        blocks = np.arange(len(v))
        for _ in range(STEPS_ON_MODEL):
            slack = self.slack(v)
            barrier = max(0.3 * (duals * slack).mean(), least_gap / slack.size)
            clock.spend(4e-4 + 3e-6 * v.size + 1e-8 * v.size**2)
            matrix = found.hessian.copy()
            matrix.reshape(*v.shape, *v.shape)[blocks, :, blocks] += self.curvature(duals / slack)
            factor, shift = positive_factor(matrix, 1e-4 * np.abs(found.hessian).max() + 1e-300, self._shift)
            self._shift = shift
            moved = (v - self.v).ravel()
            slope = found.gradient + found.hessian @ moved + shift * moved - (barrier / slack @ sides).ravel()
            step = -_solve(factor, slope).reshape(v.shape)
            widening = step @ sides.T
            rise = (barrier - duals * widening) / slack - duals
            v = v + step * min(1, TO_SIDE / max((-widening / slack).max(), 1e-9))
            duals = duals + rise * min(1, TO_SIDE / max((-rise / duals).max(), 1e-9))
        return v - self.v, duals, barrier


def _affordable_unknowns(discrete: Discrete, controls: int) -> float:
    """Each is one more history in the batch that a model simulates."""
    points = discrete.grid.last
    with_memory = sum(discrete.by_pair[term.weights].ratio is None for term in discrete.terms)
    by_time = MAX_PRODUCTS / max(with_memory * points**2 / 2, 1)
    by_memory = MAX_NUMBERS / (len(discrete.x0) + controls) / points
    return min(by_memory, max(by_time, FEW_UNKNOWNS))


def _solve(factor: Floats, right: Floats) -> Floats:
    """With factor·factorᵀ. NumPy has no triangular solver, so this goes block by block."""
    x, parts = right.copy(), [slice(start, start + BLOCK) for start in range(0, len(right), BLOCK)]
    for part in parts:
        x[part] = np.linalg.solve(factor[part, part], x[part] - factor[part, : part.start] @ x[: part.start])
    for part in reversed(parts):
        x[part] = np.linalg.solve(factor[part, part].T, x[part] - x[part.stop :] @ factor[part.stop :, part])
    return x
