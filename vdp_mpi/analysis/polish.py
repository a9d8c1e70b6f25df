"""Free the min/max controls from their levels, by a gradient method. The outcome is a local optimum, never a proof."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..discrete import Discrete, Simulator, Trajectory, broken_rule, costate, margins
from ..errors import Stopped
from ..problem import Problem

SECONDS = 30.0
MAX_JACOBIAN = 2e7  # numbers in the batch that gives the constraints' derivatives


class _Variables:
    """One number in [0, 1] for each step; or for each run between two switches, where switches are counted or paid."""

    def __init__(self, problem: Problem, start: Floats) -> None:
        self.start, self.owner = start, np.full(start.shape, -1)
        earlier = {fm.S: problem.start - problem.h}
        self.before = [None if c.before is None else fm.evaluate(c.before.expr, earlier) for c in problem.controls]
        self.reach = [np.inf if c.max_rate is None else c.max_rate * problem.h for c in problem.controls]
        paid = {
            s.number
            for e in fm.nodes([problem.step_cost.expr])
            if e.op == "within"
            for s in e.symbols
            if s.kind == "control"
        }
        spans: list[tuple[float, float]] = []
        for k, control in enumerate(problem.controls):
            if control.span and control.span[0] < control.span[1] and self.reach[k]:
                new = np.ones(problem.steps, bool)
                if control.counts_switches or k in paid:
                    new = ~np.isclose(
                        start[k],
                        np.append(np.array(self.before[k], float), start[k, :-1]),
                        1e-9,
                        1e-12,
                    )
                self.owner[k] = np.where(np.cumsum(new) > 0, len(spans) + np.cumsum(new) - 1, -1)
                spans += [control.span] * int(new.sum())
        self.low, self.high = np.array(spans).reshape(-1, 2).T
        self.free = self.owner >= 0

    def initial(self) -> Floats:
        values = np.zeros(len(self.low))
        values[self.owner[self.free]] = self.start[self.free]
        return (values - self.low) / (self.high - self.low)

    def controls(self, z: Floats) -> Floats:
        """Controls × steps; a further axis of z is a batch."""
        values = (self.low * (1 - z.T) + self.high * z.T).T
        controls = np.multiply.outer(self.start, np.ones(z.shape[1:]))
        controls[self.free] = values[self.owner[self.free]]
        return controls

    def gradient(self, by_step: Floats) -> Floats:
        return np.bincount(self.owner[self.free], by_step[self.free], len(self.low)) * (self.high - self.low)

    def rate_margins(self, controls: Floats) -> list[Floats]:
        found = []
        for row, before, reach, free in zip(controls, self.before, self.reach, self.free):
            if reach < np.inf and free.any():
                moves = np.diff(row, axis=0) if before is None else np.diff(row, axis=0, prepend=before)
                found += [1 - moves / reach, 1 + moves / reach]
        return found


class _Polisher:
    def __init__(
        self, problem: Problem, discrete: Discrete, start: Floats, admissible: bool, stopped: Callable[[], bool]
    ) -> None:
        self.problem = problem
        self.variables = _Variables(problem, start)
        self.simulator = Simulator(discrete)
        self.stopped = stopped
        self.deadline = time.monotonic() + SECONDS
        path = self.path(start)
        self.best, self.best_cost = start, path.cost() if admissible else np.inf
        self._first_cost = float(np.nan_to_num(path.costs().sum()))
        self.unit = problem.steps / (float(np.abs(path.costs()).sum()) or 1.0)
        self.conditions = [
            (margin, equal, points, np.abs(np.nan_to_num(path.evaluate([margin, *margin.args], points))).max() or 1.0)
            for condition, points in path.conditions()
            for margin, equal in margins(condition.holds)
        ]
        self._last: tuple[bytes, Any] = (b"", None)

    def path(self, controls: Floats) -> Trajectory:
        return self.simulator(np.repeat(controls, self.simulator.discrete.grid.per_stage, axis=1))

    def objective(self, z: Floats) -> tuple[float, Floats]:
        """Also keeps the best admissible control that it is ever asked about."""
        if self.stopped() or time.monotonic() > self.deadline:
            raise Stopped
        controls = self.variables.controls(np.clip(z, 0, 1))
        path = self.path(controls)
        if not np.isfinite(cost := path.costs().sum()):
            return self._first_cost * self.unit + 10 * len(controls[0]), np.zeros(len(z))
        in_rate = all(margin.min(initial=0) >= -5e-10 for margin in self.variables.rate_margins(controls))
        if cost < self.best_cost and in_rate and path.cost() < np.inf and not broken_rule(self.problem, controls):
            self.best, self.best_cost = controls, cost
        by_step = costate(path).u.reshape(*controls.shape, -1).sum(axis=2)
        return cost * self.unit, self.variables.gradient(by_step) * self.unit

    def margins(self, z: Floats, equalities: bool) -> tuple[Floats, Floats]:
        """Values and Jacobian, from one batch of controls that each differ in one variable."""
        if self._last[0] != z.tobytes():
            step = np.where(z < 0.5, 1e-7, -1e-7)
            controls = self.variables.controls(np.column_stack([z, z[:, None] + np.diag(step)]))
            rows: dict[bool, list[Floats]] = {False: self.variables.rate_margins(controls), True: []}
            if self.conditions:
                path = self.path(controls)
                for margin, equal, points, size in self.conditions:
                    rows[equal].append(np.nan_to_num(path.evaluate([margin], points)[0] / size, nan=-1.0))
            tables = {key: np.concatenate([np.zeros((0, len(z) + 1)), *parts]) for key, parts in rows.items()}
            self._last = z.tobytes(), {key: (t[:, 0], (t[:, 1:] - t[:, :1]) / step) for key, t in tables.items()}
        return self._last[1][equalities]

    def minimise(self, z: Floats, safety: float) -> Floats:
        from scipy.optimize import minimize

        constraints = [
            {
                "type": "eq" if equal else "ineq",
                "fun": lambda z, equal=equal: self.margins(z, equal)[0] - (0 if equal else safety),
                "jac": lambda z, equal=equal: self.margins(z, equal)[1],
            }
            for equal in (False, True)
            if (self.conditions or min(self.variables.reach) < np.inf) and len(self.margins(z, equal)[0])
        ]
        method = "SLSQP" if constraints else "L-BFGS-B"
        options = {"maxiter": 500, "ftol": 1e-12}
        return minimize(
            self.objective, z, (), method, True, bounds=[(0, 1)] * len(z), constraints=constraints, options=options
        ).x

    def onto_equalities(self, z: Floats) -> Floats:
        """The optimiser meets them to 1e-10, and admissible means to round-off. Newton's least steps do the rest."""
        for _ in range(4 if any(equal for _, equal, _, _ in self.conditions) else 0):
            misses, slopes = self.margins(z, True)
            inner = (z > 1e-7) & (z < 1 - 1e-7)
            z = z.copy()
            z[inner] -= np.linalg.lstsq(slopes[:, inner], misses, rcond=None)[0]
            self.objective(z)
        return z


def polish(
    problem: Problem, discrete: Discrete, start: Floats, admissible: bool, stopped: Callable[[], bool]
) -> tuple[Floats | None, str | None]:
    """Admissible controls that cost no more than `start`, if any are found; and why, if they are no better."""
    kept = start if admissible else None
    with np.errstate(all="ignore"), warnings.catch_warnings(), suppress(Stopped, np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        polisher = _Polisher(problem, discrete, start, admissible, stopped)
        z = polisher.variables.initial()
        if not len(z):
            return kept, "no control has min and max"
        if (polisher.conditions or min(polisher.variables.reach) < np.inf) and len(z) * discrete.x0.size > MAX_JACOBIAN:
            return kept, "the problem is too large to polish within its constraints"
        for safety in 0, 1e-8, 1e-5:  # the optimiser may end a little outside a constraint; then aim inside it
            z = polisher.onto_equalities(polisher.minimise(z, safety))
            if polisher.objective(z)[0] >= polisher.best_cost * polisher.unit - 1e-7:
                break
    if polisher.best is not start:
        return polisher.best, None
    return kept, f"no {'better ' if admissible else ''}admissible control was found nearby"
