"""The best relaxed control, by a primal-dual interior point method with exact second derivatives.

It needs neither SciPy nor a compiled kernel, so it can start at once. It finds a local minimum.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ... import clock
from ...arrays import Floats
from ...discrete import Discrete, Simulator, Trajectory
from ...discrete.quadratic import Quadratic, quadratic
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
LENGTHS = (1, 0.55, 0.25, 0.08, 0.02, 0.002, 0)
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
        self.model: Quadratic | None = None
        """At `v`."""
        self.duals = np.zeros(0)
        self._shift = 0.0
        self._simulator = Simulator(discrete)

    @property
    def is_whole(self) -> bool:
        """Whether each stage has controls of its own."""
        return len(self.v) == len(self.block_of)

    def start_at(self, marks: Floats) -> None:
        """Near these controls of each stage."""
        sums = np.zeros(self.v.shape)
        np.add.at(sums, self.block_of, np.where(np.isnan(marks), self.problem.middle, marks))
        self.v = 0.8 * sums / np.bincount(self.block_of)[:, None] + 0.2 * self.problem.middle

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
        strength, path = WEAKEST, self._path(self.v)
        for _ in range(MAX_MODELS):
            gap = float((self.duals * self.slack(self.v)).sum())
            if (
                gain * strength < SETTLED * scale
            ):  # a stiff penalty too soon leaves a narrow, curved valley to creep along
                strength = min(STIFFENING * strength, STRONGEST)
            path = replace(path, discrete=problem.with_strength(strength))
            self.model = quadratic(path, np.arange(self.v.size).reshape(self.v.shape)[self.block_of].T)
            if not math.isfinite(self.model.cost):
                self.model = None
                return
            scale = min(scale, 3 * abs(self.model.cost) + 1e-4 * problem.scale)
            yield
            step, duals, barrier = self._steps_on(self.model, max(ACCURACY * scale, 0.01 * min(gain, gap)))
            gain = abs(float(self.model.gradient @ step.ravel()))
            if max(gap, gain / 5) < 2 * ACCURACY * scale and (strength == STRONGEST or not problem.has_penalties):
                return
            path = self._go(path, step, duals, barrier, gain)

    def _path(self, v: Floats) -> Trajectory:
        return self._simulator.stepwise(v[self.block_of].T)

    def _go(self, path: Trajectory, step: Floats, duals: Floats, barrier: float, gain: float) -> Trajectory:
        """Backtrack along the step until the cost with its barrier falls. Returns the path of the new `v`."""

        def merit(v: Floats, trial: Trajectory) -> float:
            total = trial.costs().sum() + 0 * trial.x[:, -1].sum() - barrier * np.log(self.slack(v)).sum()
            return float(total) if np.isfinite(total) else math.inf

        before = merit(self.v, path)
        for length in LENGTHS:
            v = self.v + length * step
            trial = replace(self._path(v), discrete=path.discrete) if length else path
            if merit(v, trial) <= before:
                break
        self.v = v
        self.duals = self.duals + max(length, 0.1) * (duals - self.duals)
        if length > 0.5:
            self._shift /= 8
        else:  # a model that misleads is trusted less far
            self._shift = max(4 * self._shift, gain / (step**2).sum() / 4)
        return trial

    def _steps_on(self, found: Quadratic, least_gap: float) -> tuple[Floats, Floats, float]:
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


def positive_factor(matrix: Floats, least: float, first_try: float = 0.0) -> tuple[Floats, float]:
    """The Cholesky factor of the matrix with its diagonal raised as far as that takes, and by how much."""
    shift = first_try
    while shift < 1e300:
        clock.spend(len(matrix) ** 2 * (6e-9 + 1.5e-11 * len(matrix)))
        try:
            return np.asarray(np.linalg.cholesky(matrix + shift * np.eye(len(matrix))), float), shift
        except np.linalg.LinAlgError:
            shift = max(4 * shift, least)
    return np.eye(len(matrix)), np.inf


def _solve(factor: Floats, right: Floats) -> Floats:
    """With factor·factorᵀ. NumPy has no triangular solver, so this goes block by block."""
    x, parts = right.copy(), [slice(start, start + BLOCK) for start in range(0, len(right), BLOCK)]
    for part in parts:
        x[part] = np.linalg.solve(factor[part, part], x[part] - factor[part, : part.start] @ x[: part.start])
    for part in reversed(parts):
        x[part] = np.linalg.solve(factor[part, part].T, x[part] - x[part.stop :] @ factor[part.stop :, part])
    return x
