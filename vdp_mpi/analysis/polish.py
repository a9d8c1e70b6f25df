"""Free the controls and unknowns with min and max from their levels. The outcome is a local optimum, never a proof."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..discrete import Discrete, Simulator, Trajectory, broken_rule, costate, lower, margins
from ..errors import Stopped
from ..formula import Expr
from ..problem import Problem
from .round_off import breach
from .variables import ControlVariables, UnknownVariables

SECONDS = 30.0
MAX_JACOBIAN = 2e7  # numbers in the batch that gives the constraints' derivatives
NUDGE = 1e-7

Answer = tuple[Problem, Trajectory]
"""The problem has the unknowns' values."""


class _Case:
    """The problem for one value of each unknown."""

    def __init__(self, variables: ControlVariables, discrete: Discrete) -> None:
        self.variables, self.problem = variables, variables.problem
        self.path = Simulator(discrete).stepwise

    def is_admissible(self, controls: Floats, path: Trajectory) -> bool:
        return path.cost() < np.inf and not broken_rule(self.problem, controls) and not breach(path)


def _margins(path: Trajectory) -> Iterator[tuple[Expr, bool, Ints]]:
    for condition, points in path.conditions():
        for margin, equal in margins(condition.holds):
            yield margin, equal, points


class _Polisher:
    """z holds the variables of the controls, and then those of the unknowns."""

    def __init__(self, problem: Problem, discrete: Discrete, start: Floats, stopped: Callable[[], bool]) -> None:
        self._stopped, self._deadline = stopped, time.monotonic() + SECONDS
        self._first = first = _Case(ControlVariables(problem, start), discrete)
        self._unknowns = UnknownVariables(problem)
        self._count = len(first.variables.low)
        self.initial = np.append(first.variables.initial(), self._unknowns.initial())
        self._case = lru_cache(maxsize=len(problem.unknowns) + 2)(self._new_case)
        path = first.path(start)
        self.kept: Answer | None = (problem, path) if first.is_admissible(start, path) else None
        self.best, self.best_cost = self.kept, path.cost() if self.kept else np.inf
        self._first_cost = float(np.nan_to_num(path.costs().sum()))
        self.unit = problem.steps / (float(np.abs(path.costs()).sum()) or 1.0)
        self._sizes = [
            np.abs(np.nan_to_num(path.evaluate([margin, *margin.args], points))).max() or 1.0
            for margin, _, points in _margins(path)
        ]
        self._has_equalities = any(equal for _, equal, _ in _margins(path))
        self.is_constrained = bool(self._sizes) or min(first.variables.reach) < np.inf
        self._last: tuple[bytes, Any] = (b"", None)

    def _new_case(self, unknowns: tuple[float, ...]) -> _Case:
        if unknowns == tuple(self.initial[self._count :]):
            return self._first
        problem = self._unknowns.problem(np.array(unknowns))
        return _Case(self._first.variables.on(problem), lower(problem))

    def _nudged(self, z: Floats) -> Iterator[tuple[_Case, float]]:
        """The case with each unknown moved in turn, and by how much. Slopes in the unknowns are differences."""
        unknowns = z[self._count :]
        for k, step in enumerate(np.where(unknowns < 0.5, NUDGE, -NUDGE)):
            yield self._case(tuple(unknowns + step * np.eye(len(unknowns))[k])), step

    def objective(self, z: Floats) -> tuple[float, Floats]:
        """Also keeps the best admissible control that it is ever asked about."""
        if self._stopped() or time.monotonic() > self._deadline:
            raise Stopped
        z = np.clip(z, 0, 1)
        case, own = self._case(tuple(z[self._count :])), z[: self._count]
        controls = case.variables.controls(own)
        path = case.path(controls)
        if not np.isfinite(cost := path.costs().sum()):
            return self._first_cost * self.unit + 10 * len(controls[0]), np.zeros(len(z))
        if cost < self.best_cost and case.is_admissible(controls, path):
            self.best, self.best_cost = (case.problem, path), cost
        by_step = costate(path).u.reshape(*controls.shape, -1).sum(axis=2)
        moved = [
            (each.path(each.variables.controls(own)).costs().sum() - cost) / step for each, step in self._nudged(z)
        ]
        return cost * self.unit, np.append(case.variables.gradient(by_step), np.nan_to_num(moved)) * self.unit

    def margins(self, z: Floats, equalities: bool) -> tuple[Floats, Floats]:
        """Values and Jacobian, from one batch of controls that each differ in one variable."""
        if self._last[0] != z.tobytes():
            inside = np.clip(z, 0, 1)
            own, steps = z[: self._count, None], np.where(inside < 0.5, NUDGE, -NUDGE)
            batch = np.hstack([own, own + np.diag(steps[: self._count])])
            parts = [self._margins_in(self._case(tuple(inside[self._count :])), batch)]
            parts += [self._margins_in(case, own) for case, _ in self._nudged(inside)]
            tables = {equal: np.hstack([part[equal] for part in parts]) for equal in (False, True)}
            self._last = z.tobytes(), {key: (t[:, 0], (t[:, 1:] - t[:, :1]) / steps) for key, t in tables.items()}
        return self._last[1][equalities]

    def _margins_in(self, case: _Case, batch: Floats) -> dict[bool, Floats]:
        """Those of the inequalities, and of the equalities: each is margins × the batch."""
        controls = case.variables.controls(batch)
        rows: dict[bool, list[Floats]] = {False: case.variables.rate_margins(controls), True: []}
        if self._sizes:
            path = case.path(controls)
            for (margin, equal, points), size in zip(_margins(path), self._sizes, strict=True):
                rows[equal].append(np.nan_to_num(path.evaluate([margin], points)[0] / size, nan=-1.0))
        return {equal: np.concatenate([np.zeros((0, batch.shape[1])), *parts]) for equal, parts in rows.items()}

    def minimise(self, z: Floats, safety: float) -> Floats:
        from scipy.optimize import minimize

        constraints = [
            {
                "type": "eq" if equal else "ineq",
                "fun": lambda z, equal=equal: self.margins(z, equal)[0] - (0 if equal else safety),
                "jac": lambda z, equal=equal: self.margins(z, equal)[1],
            }
            for equal in (False, True)
            if self.is_constrained and len(self.margins(z, equal)[0])
        ]
        method = "SLSQP" if constraints else "L-BFGS-B"
        options = {"maxiter": 500, "ftol": 1e-12}
        return minimize(
            self.objective, z, (), method, True, bounds=[(0, 1)] * len(z), constraints=constraints, options=options
        ).x

    def onto_equalities(self, z: Floats) -> Floats:
        """The optimiser meets them to 1e-10, and admissible means to round-off. Newton's least steps do the rest."""
        for _ in range(4 if self._has_equalities else 0):
            misses, slopes = self.margins(z, True)
            inner = (z > 1e-7) & (z < 1 - 1e-7)
            z = z.copy()
            z[inner] -= np.linalg.lstsq(slopes[:, inner], misses, rcond=None)[0]
            self.objective(z)
        return z


@np.errstate(all="ignore")
def polish(
    problem: Problem, discrete: Discrete, start: Floats, stopped: Callable[[], bool]
) -> tuple[Answer | None, str | None]:
    """An admissible answer that costs no more than `start`, if one is found; and why, if it is no better."""
    polisher = _Polisher(problem, discrete, start, stopped)
    z, kept = polisher.initial, polisher.kept
    if not len(z):
        return kept, "no control or unknown has min and max, and can move"
    if polisher.is_constrained and len(z) * discrete.x0.size > MAX_JACOBIAN:
        return kept, "the problem is too large to polish within its constraints"
    # A ValueError is a singular matrix; or values of the unknowns that make another problem, or none.
    with warnings.catch_warnings(action="ignore"), suppress(Stopped, ValueError):
        for safety in 0, 1e-8, 1e-5:  # the optimiser may end a little outside a constraint; then aim inside it
            z = polisher.onto_equalities(polisher.minimise(z, safety))
            if polisher.objective(z)[0] >= polisher.best_cost * polisher.unit - 1e-7:
                break
    if polisher.best is not kept:
        return polisher.best, None
    return kept, f"no {'better ' if kept else ''}admissible control was found nearby"
