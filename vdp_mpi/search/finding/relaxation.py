"""A local minimum of the relaxation in `relaxed.py`, by a primal-dual interior point method:

    minimise  cost(v) + strength · penalties(v)   subject to   slack = normals·v + offsets > 0  in each block of stages.

Each outer iteration builds a *model*, the exact second-order expansion of that sum. It takes a few Newton steps on the
model with a logarithmic barrier, and then a line search on the true cost. A shift of the Hessian, as in the
Levenberg-Marquardt method, stands in for a trust region. It needs neither SciPy nor a compiled kernel, so it can start
at once.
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

MAX_VARIABLES = 700  # beyond that, neighbouring stages share their controls
MAX_NUMBERS = 6e6  # the most numbers in the sensitivities of one quadratic model
MAX_PRODUCTS = 4e8  # the most products in its sums over the past, which then take under a second
FEW_VARIABLES = 200  # this many variables are allowed however many products they take
FIRST_BARRIER = 0.05  # the first duality gap, as a share of the size of the cost
ACCURACY = 2e-6  # the last duality gap, likewise; rounding to levels loses more than this
WEAKEST, STRONGEST = 1.0, 1e4  # the first and the last strength of the penalties
STIFFENING = 10  # the factor by which the strength rises
SETTLED = 0.03  # it rises once strength × a model's predicted gain is below this share of the cost
TO_BOUNDARY = 0.995  # the fraction-to-the-boundary rule: a step goes at most this share of the way
LENGTHS = (1, 0.55, 0.25, 0.08, 0.02, 0.002, 0)  # the step lengths that the line search tries
STEPS_ON_MODEL = 3  # Newton steps on one model, since a step costs far less than a model
PANEL = 50  # rows at a time in a triangular solve
MAX_MODELS = 60


class RelaxationSolver:
    """The iterate of the method. Consecutive stages form *blocks* that share their controls, if they are too many."""

    def __init__(self, problem: Relaxed, most_variables: float = MAX_VARIABLES) -> None:
        self.problem = problem
        discrete, controls = problem.discrete, problem.coordinates.shape[1]
        variables = min(most_variables, _affordable_variables(discrete, controls))
        self.block_of = np.arange(discrete.steps) // math.ceil(discrete.steps * controls / max(variables, controls))
        self.v = np.tile(problem.middle, (self.block_of[-1] + 1, 1))
        """The relaxed controls, of shape (blocks, controls)."""
        self.model: Quadratic | None = None
        """The quadratic model of the cost at `v`."""
        self.duals = np.zeros(0)
        """The multiplier of each slack."""
        self._shift = 0.0
        self._simulator = Simulator(discrete)

    @property
    def is_unblocked(self) -> bool:
        """Whether each stage has controls of its own."""
        return len(self.v) == len(self.block_of)

    def start_at(self, coordinates: Floats) -> None:
        """Start near these relaxed controls, which have a row for each stage, but strictly inside their bounds."""
        sums = np.zeros(self.v.shape)
        np.add.at(sums, self.block_of, np.where(np.isnan(coordinates), self.problem.middle, coordinates))
        self.v = 0.8 * sums / np.bincount(self.block_of)[:, None] + 0.2 * self.problem.middle

    def slack(self, v: Floats) -> Floats:
        return v @ self.problem.normals.T + self.problem.offsets

    def with_barrier(self, hessian: Floats, v: Floats, duals: Floats) -> Floats:
        """Return the Hessian plus that of the barrier, which is Σ (dual/slack)·normal·normalᵀ in each block."""
        matrix, blocks, normals = hessian.copy(), np.arange(len(v)), self.problem.normals
        barrier = np.einsum("bs,sk,sm->bkm", duals / self.slack(v), normals, normals)
        matrix.reshape(*v.shape, *v.shape)[blocks, :, blocks] += barrier
        return matrix

    def descend(self) -> Iterator[None]:
        """Run the method. It yields after building each model, so that the caller can round `v` or stop."""
        problem, scale = self.problem, self.problem.scale
        self.duals = FIRST_BARRIER * scale / self.slack(self.v).size / self.slack(self.v)
        gain = math.inf  # the fall in the cost that the last model predicted
        strength, path = WEAKEST, self._path(self.v)
        for _ in range(MAX_MODELS):
            gap = float((self.duals * self.slack(self.v)).sum())
            # A penalty that is stiff too soon leaves a narrow, curved valley to creep along.
            if gain * strength < SETTLED * scale:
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
            path = self._line_search(path, step, duals, barrier, gain)

    def _path(self, v: Floats) -> Trajectory:
        return self._simulator.stepwise(v[self.block_of].T)

    def _line_search(self, path: Trajectory, step: Floats, duals: Floats, barrier: float, gain: float) -> Trajectory:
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
        """Take a few primal-dual Newton steps on the model.

        Returns the change in v, the duals and the barrier weight.
        """
        v, duals, normals = self.v, self.duals, self.problem.normals
        for _ in range(STEPS_ON_MODEL):
            slack = self.slack(v)
            barrier = max(0.3 * (duals * slack).mean(), least_gap / slack.size)
            clock.spend(4e-4 + 3e-6 * v.size + 1e-8 * v.size**2)
            matrix = self.with_barrier(found.hessian, v, duals)
            factor, shift = positive_factor(matrix, 1e-4 * np.abs(found.hessian).max() + 1e-300, self._shift)
            self._shift = shift
            moved = (v - self.v).ravel()
            slope = found.gradient + found.hessian @ moved + shift * moved - (barrier / slack @ normals).ravel()
            step = -_solve(factor, slope).reshape(v.shape)
            widening = step @ normals.T
            rise = (barrier - duals * widening) / slack - duals
            v = v + step * min(1, TO_BOUNDARY / max((-widening / slack).max(), 1e-9))
            duals = duals + rise * min(1, TO_BOUNDARY / max((-rise / duals).max(), 1e-9))
        return v - self.v, duals, barrier


def _affordable_variables(discrete: Discrete, controls: int) -> float:
    """Return how many variables a model may have. Each adds one direction to the sensitivities."""
    points = discrete.grid.last
    with_memory = sum(discrete.by_pair[term.weights].ratio is None for term in discrete.terms)
    by_time = MAX_PRODUCTS / max(with_memory * points**2 / 2, 1)
    by_memory = MAX_NUMBERS / (len(discrete.x0) + controls) / points
    return min(by_memory, max(by_time, FEW_VARIABLES))


def positive_factor(matrix: Floats, least: float, first_try: float = 0.0) -> tuple[Floats, float]:
    """Return the Cholesky factor of matrix + shift·I, and the shift, which grows until that is positive definite."""
    shift = first_try
    while shift < 1e300:
        clock.spend(len(matrix) ** 2 * (6e-9 + 1.5e-11 * len(matrix)))
        try:
            return np.asarray(np.linalg.cholesky(matrix + shift * np.eye(len(matrix))), float), shift
        except np.linalg.LinAlgError:
            shift = max(4 * shift, least)
    return np.eye(len(matrix)), np.inf


def _solve(factor: Floats, right: Floats) -> Floats:
    """Solve factor·factorᵀ·x = right. NumPy has no triangular solver, so this substitutes a panel of rows at a time."""
    x, parts = right.copy(), [slice(start, start + PANEL) for start in range(0, len(right), PANEL)]
    for part in parts:
        x[part] = np.linalg.solve(factor[part, part], x[part] - factor[part, : part.start] @ x[: part.start])
    for part in reversed(parts):
        x[part] = np.linalg.solve(factor[part, part].T, x[part] - x[part.stop :] @ factor[part.stop :, part])
    return x
