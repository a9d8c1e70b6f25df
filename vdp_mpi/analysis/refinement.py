"""Finer and finer grids for one problem, cut at the edges of its formulas as far as time allows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import formula as fm
from ..arrays import Floats, distinct
from ..discrete import Grid, Simulator, Trajectory, accurate_grid, lower
from ..discrete.memory import memories_of
from ..problem import Problem, limits
from ..problem.margins import without_margins
from .edges import SAME_TIME, Edges, Missed

FEW_CUTS = 6  # this many can be repeated in every step, which keeps convolutions cheap and lags exact
CUT_BUDGET = 1.5  # seconds of `work` that the first four grids may take with their cuts


def sampled_times(grid: Grid) -> Floats:
    """Return the times at which the integrands are taken, and T, counted from the start."""
    return np.append(grid.positions[:-1][grid.lasting] + 0.5 * grid.is_implicit, grid.positions[-1]) * grid.dt


def ramped_controls(problem: Problem) -> list[int]:
    """Return the numbers of the controls that the replay ramps by (4.1): those with a range and a max_rate.

    A ramp passes through every value between its ends. So a control is held if a rule counts or times its switches,
    or if a constraint may leave gaps in its range, as `u == 0 or u >= 0.5` does.
    """
    parts = fm.nodes(condition.expr for condition in problem.constraints)
    with_gaps = [part for part in parts if part.op in ("or", "not") or (part.op == "within" and part.only("control"))]
    confined = {symbol.number for part in with_gaps for symbol in part.symbols if symbol.kind == "control"}
    confined |= {k for k, control in enumerate(problem.controls) if control.may_change is not None}
    return [
        k
        for k, control in enumerate(problem.controls)
        if control.span and control.max_rate is not None and not control.counts_switches and k not in confined
    ]


def more_substeps(problem: Problem) -> str:
    """Return the advice to shorten the integration steps, in a form that this problem can follow."""
    if 2 * problem.steps * problem.substeps > limits.INTEGRATION_STEPS:
        return f'"steps" × "substeps" is at most {limits.INTEGRATION_STEPS:,}, so shorten the horizon'
    return f'Set "substeps" above {problem.substeps}' if problem.finds_substeps else 'Raise "substeps"'


class Refinement:
    def __init__(self, problem: Problem) -> None:
        problem = without_margins(problem)
        self.problem, self.edges = problem, Edges(problem)
        parts = fm.nodes(formula.expr for formula in problem.formulas)
        self.lags = [part.args[1] for part in parts if part.op == "delayed"]
        """The lags that are no whole number of steps."""
        self.coarsest = _first_substeps(problem)
        self._cuts = np.array([[0.0, 1.0]])
        pulses = self.edges.around(self.missed(self.coarsest))
        every = distinct(np.append(self.edges.times, pulses))
        self.cut_at_every_edge = self._cut_at(every)
        if not self.cut_at_every_edge:
            self._cut_at(pulses)

    def levels(self) -> Iterator[int]:
        """Yield the `substeps` of each grid in turn."""
        return (self.coarsest << k for k in range(30))

    def grid(self, substeps: int) -> Grid:
        """Return the grid with these substeps. A cut grid halves its pieces, so a narrow one is refined too."""
        problem, parts = self.problem, substeps // self.coarsest
        if self._cuts.shape[1] == 2 or substeps % self.coarsest:
            return accurate_grid(problem, substeps)
        inner = self._cuts[:, :-1, None] + np.diff(self._cuts)[:, :, None] * np.arange(parts) / parts
        cuts = np.column_stack([inner.reshape(len(inner), -1), self._cuts[:, -1]])
        return replace(accurate_grid(problem, self.coarsest), cuts=cuts)

    def missed(self, substeps: int) -> list[Missed]:
        return self.edges.missed(sampled_times(self.grid(substeps)))

    def path(self, controls: Floats, substeps: int) -> Trajectory:
        """Simulate on a finer grid. A ramped control keeps its last value in the last step, and others are held."""
        grid = self.grid(substeps)
        u = np.repeat(controls, grid.per_stage, axis=1)
        for k in ramped_controls(self.problem):
            u[k] = np.interp(grid.positions[:-1] / grid.substeps, np.arange(grid.steps), controls[k])
        return Simulator(lower(self.problem, grid))(u)

    def work(self, substeps: int) -> float:
        """Estimate the seconds for one path. No clock is read, so that a replay gives the same figures each time."""
        grid = self.grid(substeps)
        terms = [term for state in self.problem.all_states for term in state.terms]
        each_point = 8e-6 + 3e-7 * len(fm.nodes(term.integrand.expr for term in terms))
        each_point *= 10 if self.problem.solves_equations else 1
        each_point += 2e-5 * sum(not state.terms for state in self.problem.all_states)
        each_pair = 0.0
        columns = grid.per_step if grid.repeats else grid.last / 2
        for term in terms:
            kernel = term.kernel_of_lag
            for outer, g in fm.factor(term.integrand.expr):
                each_point += 4e-6
                each_pair += 2e-9 * len(fm.nodes([g])) if g.uses("t") else 2e-10
                if not all(fm.in_terms_of_lag(part).only("t-s") for part in (kernel, outer)):
                    each_pair += 1e-7
                elif kernel.symbols or outer.symbols or term.order != 1:
                    each_point += columns * 2e-7
        each_point += columns * 4e-8 + 4e-7 * sum(memory.cells for memory in memories_of(self.problem))
        each_pair += 3e-7 * sum(_spread(lag, self.problem) for lag in self.lags)
        return grid.last * each_point + grid.last**2 * each_pair

    def _cut_at(self, times: Floats) -> bool:
        """Cut the steps at these times, and return whether that could be done within the budget."""
        count = self.problem.steps * self.coarsest
        step, share = np.divmod(times / self.problem.horizon * count, 1)
        inside = np.abs(share - 0.5) < 0.5 - SAME_TIME * count
        if self.grid(self.coarsest).is_implicit or not all(lag.only("s") for lag in self.lags):
            return not inside.any()
        step, share = step[inside].astype(int), share[inside]
        uncut, ordered = self._cuts, np.sort(share)
        apart = ordered[np.diff(ordered, prepend=-1) > SAME_TIME * count]
        if len(apart) <= FEW_CUTS:
            self._cuts = np.concatenate([[0], apart, [1]])[None]
        elif (most := np.bincount(step).max()) * count < 10_000:
            self._cuts = np.array([_padded(share[step == k], most) for k in range(count)])
        else:
            return False
        if len(apart) and sum(self.work(self.coarsest << k) for k in range(4)) > CUT_BUDGET:
            self._cuts = uncut
            return False
        return True


def _spread(lag: fm.Expr, problem: Problem) -> float:
    """Return the share of the horizon over which a lag ranges."""
    low, high, _ = fm.enclose(lag, {fm.S: fm.Interval(np.float64(problem.start), np.float64(problem.end))})
    return float(np.fmin((high - low) / problem.horizon, 1))


def _padded(shares: Floats, count: int) -> Floats:
    """Return 0, these cuts and 1, with the longest piece halved until there are `count` cuts."""
    ends = np.concatenate([[0], shares, [1]])
    while len(ends) < count + 2:
        k = np.diff(ends).argmax()
        ends = np.insert(ends, k + 1, (ends[k] + ends[k + 1]) / 2)
    return ends


def _first_substeps(problem: Problem) -> int:
    """Return the problem's own substeps, or fewer on a long grid if the lags allow, but at least 16 steps in all."""
    least = problem.least_substeps
    fitting = range(least, min(problem.substeps, 128 // problem.steps) + 1, least)
    substeps = max((count for count in fitting if problem.substeps % count == 0), default=least)
    while substeps * problem.steps < 16:
        substeps *= 2
    return substeps
