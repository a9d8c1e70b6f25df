"""The polish as a nonlinear program: minimise cost(z) over 0 ≤ z ≤ 1, where each margin(z) is ≥ 0, or = 0.

z holds the variables of the controls, and then those of the unknowns. The margins are those of the rate limits, and
then those of each condition at each of its points. Cost and margins are scaled to be near 1 for each step.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..discrete import Discrete, Simulator, Trajectory, broken_rule, costate, lower, margins
from ..errors import ProblemError
from ..formula import Expr, Symbol
from ..problem import Problem
from .round_off import breach
from .variables import ControlVariables, UnknownVariables

NUDGE = 1e-7
LARGEST_MARGIN = 1e6  # keeps a penalty finite where a state overflows


class OtherProblem(Exception):
    """Some values of the unknowns give no problem, or one with other conditions. The message says which."""


class _Case:
    """The problem for one value of each unknown."""

    def __init__(self, variables: ControlVariables, discrete: Discrete) -> None:
        self.variables, self.problem = variables, variables.problem
        self.path = Simulator(discrete).stepwise


@dataclass(frozen=True, eq=False)
class Iterate:
    """One value of z, simulated. `cost` is inf where the cost is not finite."""

    z: Floats
    case: _Case
    controls: Floats
    path: Trajectory
    cost: float
    margins: Floats

    def is_admissible(self) -> bool:
        path = self.path
        return path.cost() < np.inf and not broken_rule(self.case.problem, self.controls) and not breach(path)


def _margins(path: Trajectory) -> Iterator[tuple[Expr, bool, Ints]]:
    for condition, points in path.conditions():
        for margin, equal in margins(condition.holds):
            yield margin, equal, points


def _size(path: Trajectory, margin: Expr, points: Ints) -> float:
    """Return the size of a margin's two sides. Where both are 0 but for round-off, it is taken along the whole path."""
    allowances = {each.allowance: fm.ZERO for each in path.discrete.comparisons if each.allowance.symbols}
    sides = [fm.rewrite(side, allowances.get) for side in (margin, *margin.args)]
    here, anywhere = (
        float(np.abs(np.nan_to_num(path.evaluate(sides, where), posinf=0, neginf=0)).max())
        for where in (points, np.arange(path.discrete.grid.last))
    )
    return (here if here > 1e-9 * anywhere else anywhere) or 1.0


class NonlinearProgram:
    """The program for one start. `best` is the cheapest admissible point that any optimiser has asked about."""

    def __init__(self, problem: Problem, discrete: Discrete, start: Floats) -> None:
        self._first = first = _Case(ControlVariables(problem, start), discrete)
        self._unknowns = UnknownVariables(problem)
        self._count = len(first.variables.low)
        self._initial = np.append(first.variables.initial(), self._unknowns.initial())
        self._case = lru_cache(maxsize=len(problem.unknowns) + 2)(self._new_case)
        path = first.path(start)
        size = float(np.abs(path.costs()).sum())
        self._unit = problem.steps / (size if 0 < size < np.inf else 1.0)
        self._sizes = [_size(path, margin, points) for margin, _, points in _margins(path)]
        self._rates = sum(map(len, first.variables.rate_margins(start)))
        flags = [np.full(len(points), equal) for _, equal, points in _margins(path)]
        self._lengths = list(map(len, flags))
        self.is_equality = np.concatenate([np.zeros(self._rates, bool), *flags])
        self.start = self._last = self._simulated(self._initial, first, start)
        self.best = self.start if self.start.is_admissible() else None
        self._jacobian: tuple[Iterate, Floats] | None = None

    def at(self, z: Floats) -> Iterate:
        z = np.clip(z, 0, 1)
        if not np.array_equal(z, self._last.z):
            self._last = point = self._iterate(z)
            if point.cost < (self.best.cost if self.best else np.inf) and point.is_admissible():
                self.best = point
        return self._last

    def gradient(self, point: Iterate, weights: Floats | None = None, with_cost: bool = True) -> Floats:
        """Return the gradient of cost + weights·margins, by one pass of the co-state. Unknowns take differences."""
        variables, unit = point.case.variables, self._unit * with_cost
        weights = np.zeros(len(point.margins)) if weights is None else weights
        path = self._with_margins_as_costs(point.path, unit, weights[self._rates :])
        by_step = costate(path).u.reshape(*point.controls.shape, -1).sum(axis=2)
        by_step += variables.rate_gradient(weights[: self._rates])
        by_unknown = [
            ((moved.cost - point.cost if with_cost else 0) + weights @ (moved.margins - point.margins)) / step
            for moved, step in self._with_unknowns_nudged(point)
        ]
        return np.nan_to_num(np.append(variables.gradient(by_step), by_unknown), posinf=0, neginf=0)

    def jacobian(self, point: Iterate) -> Floats:
        """Return margins × variables, from one batch of controls that each differ in one variable."""
        if not self._jacobian or self._jacobian[0] is not point:
            own = point.z[: self._count, None]
            steps = np.where(own[:, 0] < 0.5, NUDGE, -NUDGE)
            controls = point.case.variables.controls(np.hstack([own, own + np.diag(steps)]))
            batch = self._margins_of(point.case, controls, point.case.path(controls) if self._sizes else None)
            columns = [(moved.margins - point.margins) / step for moved, step in self._with_unknowns_nudged(point)]
            self._jacobian = point, np.column_stack([(batch[:, 1:] - batch[:, :1]) / steps, *columns])
        return self._jacobian[1]

    def slope_along(self, point: Iterate, direction: Floats) -> Floats:
        """Return the Jacobian times a vector, by one more simulation."""
        step = NUDGE / (np.abs(direction).max() or 1.0)
        z = point.z + step * direction
        return (self._iterate(z).margins - point.margins) / step

    def _iterate(self, z: Floats) -> Iterate:
        """Simulate z. The controls may lie just beyond their bounds, as in a difference, but not the unknowns."""
        case = self._case(tuple(np.clip(z[self._count :], 0, 1)))
        return self._simulated(z, case, case.variables.controls(z[: self._count]))

    def _simulated(self, z: Floats, case: _Case, controls: Floats) -> Iterate:
        path = case.path(controls)
        cost = float(path.costs().sum()) * self._unit
        return Iterate(
            z, case, controls, path, cost if np.isfinite(cost) else np.inf, self._margins_of(case, controls, path)
        )

    def _margins_of(self, case: _Case, controls: Floats, path: Trajectory | None) -> Floats:
        rows = [np.zeros((0, *controls.shape[2:])), *case.variables.rate_margins(controls)]
        if path:
            own = list(_margins(path))
            if [len(points) for _, _, points in own] != self._lengths:
                raise OtherProblem("change where the conditions are checked")
            rows += [path.evaluate([margin], points)[0] / size for (margin, _, points), size in zip(own, self._sizes)]
        return np.nan_to_num(np.concatenate(rows), nan=-1.0).clip(-LARGEST_MARGIN, LARGEST_MARGIN)

    def _with_margins_as_costs(self, path: Trajectory, unit: float, weights: Floats) -> Trajectory:
        """Return this path in a problem whose cost is unit·Φ + weights·margins. Each margin has a row of weights."""
        discrete = path.discrete
        costs = [fm.apply("*", unit, kind.cost) for kind in discrete.kinds]
        rows = np.zeros((len(self._sizes), discrete.grid.last + 1))
        for k, ((margin, _, points), size) in enumerate(zip(_margins(path), self._sizes, strict=True)):
            rows[k, points], weights = weights[: len(points)] / size, weights[len(points) :]
            weight, kind = fm.variable(Symbol("point", len(discrete.by_point) + k)), discrete.kind_of[points[0]]
            costs[kind] = fm.total([costs[kind], fm.apply("where", weight, fm.apply("*", weight, margin), 0)])
        kinds = tuple(replace(kind, cost=cost) for kind, cost in zip(discrete.kinds, costs))
        return replace(path, discrete=replace(discrete, kinds=kinds, by_point=np.vstack([discrete.by_point, rows])))

    def _new_case(self, unknowns: tuple[float, ...]) -> _Case:
        if unknowns == tuple(self._initial[self._count :]):
            return self._first
        try:
            problem = self._unknowns.problem(np.array(unknowns))
            return _Case(self._first.variables.on(problem), lower(problem))
        except ProblemError as error:
            raise OtherProblem(f"are refused ({error.headline})") from None

    def _with_unknowns_nudged(self, point: Iterate) -> Iterator[tuple[Iterate, float]]:
        """Yield the point with each unknown moved in turn, and by how much."""
        for k in range(self._count, len(point.z)):
            z, step = point.z.copy(), NUDGE if point.z[k] < 0.5 else -NUDGE
            z[k] += step
            yield self._iterate(z), step
