"""Theorem 4.1: run a control on the continuous problem, by the midpoint scheme on finer and finer grids."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..discrete import Discrete, Simulator, Trajectory, lower, violation
from ..discrete.grid import Grid
from ..errors import ProblemError
from ..problem import Problem
from ..problem.schemes import SCHEMES

# Budgets, in seconds of the model in _work. A model and not a clock, so that a replay gives the same figures each time.
USUAL, LONGEST = 0.25, 3.0
_JUMPS = ("<", "<=", "within", "floor", "ceil", "sign", "mod", "call")


@dataclass(frozen=True)
class Replay:
    """`cost` and `error` are None, with a `reason`, where the refinement does not settle."""

    cost: float | None
    error: float | None
    worst_violation: float | None
    reason: str | None = None
    violated: str | None = None
    """The constraint and the time of the worst violation, where that is more than the replay's own error."""
    substeps: int | None = None
    """Of the finest grid."""


def refined(problem: Problem, controls: Floats, substeps: int) -> Trajectory:
    """A control with max_rate is interpolated by (4.1), and keeps its last value in the last step. Others are held."""
    grid = Grid(problem.horizon, problem.steps, substeps, SCHEMES["midpoint"])
    u = np.repeat(controls, grid.per_stage, axis=1)
    for k, control in enumerate(problem.controls):
        if control.max_rate is not None:
            u[k] = np.interp(np.arange(u.shape[1]) / grid.per_stage, np.arange(problem.steps), controls[k])
    return Simulator(lower(problem, grid, u))(u)


def settled(values: list[float]) -> tuple[float, float] | None:
    """The limit and its error, from values at halved steps; None if they do not converge."""
    if len(values) < 3:
        return None
    changes = np.diff(values)[-4:]
    noise = 1e-12 * max(map(abs, values))
    with np.errstate(all="ignore"):
        ratios = (changes[:-1] / changes[1:])[-2:]
    if np.abs(changes[-2:]).max() > noise and ratios.min() > 1.2 and ratios.max() < min(1.25 * ratios.min(), 20):
        limits = values[-len(ratios) :] + changes[-len(ratios) :] / (ratios - 1)  # Richardson, at the observed order
        doubt = np.ptp(limits) if len(ratios) > 1 else abs(changes[-1])
        return float(limits[-1]), float(abs(limits[-1] - values[-1]) + doubt + noise)
    if abs(changes[-1]) <= max(0.8 * np.abs(changes[:-1]).max(), noise):
        return values[-1], float(2 * (np.abs(changes[::-1]) / 2.0 ** np.arange(len(changes))).max() + noise)
    return None


def _work(discrete: Discrete, substeps: int) -> float:
    points = 2 * discrete.steps * substeps
    linear = 4e-6 * (2 + len(discrete.terms)) + 3e-7 * len(fm.nodes(term.g for term in discrete.terms))
    quadratic = sum(2e-9 * len(fm.nodes([term.g])) if term.g.uses("pair") else 2e-10 for term in discrete.terms)
    quadratic += sum(1e-7 for table in discrete.by_pair if len(table.data) > 2 * discrete.grid.last)
    return points * linear + points**2 * quadratic


def _first_substeps(problem: Problem, discrete: Discrete) -> int:
    """The problem's own, or fewer on a long grid, as far as the lags allow."""
    lags = [symbol.lag // len(discrete.grid.nodes) for formula in discrete.formulas for symbol in formula.symbols]
    least = problem.substeps // math.gcd(problem.substeps, *lags)
    fitting = range(least, min(problem.substeps, 128 // problem.steps) + 1, least)
    substeps = max((r for r in fitting if problem.substeps % r == 0), default=least)
    return substeps << max(4 - (substeps * problem.steps).bit_length() + 1, 0)


def _worst_violation(path: Trajectory) -> tuple[float, str | None]:
    worst, where = 0.0, None
    for condition, points in path.conditions():
        amounts = np.nan_to_num(path.evaluate([violation(condition.holds)], points)[0], posinf=1e300)
        if amounts.max() > worst:
            time = path.discrete.grid.times[points[amounts.argmax()]]
            worst, where = float(amounts.max()), f"{condition.label} at t = {time:.6g}"
    return worst, where


@np.errstate(all="ignore")
def replay(problem: Problem, discrete: Discrete, controls: Floats) -> Replay:
    """`controls` is controls × steps."""
    formulas = [*(term.g for term in discrete.terms), *(kind.cost for kind in discrete.kinds)]
    sources = [problem.running_cost.expr, *(term.integrand.expr for state in problem.states for term in state.terms)]
    parts = fm.nodes([*formulas, *sources])
    jumps = any((e.op in _JUMPS and e.uses("s", "t", "state")) or (e.op == "table" and e.data.hold) for e in parts)
    substeps, spent, costs, violations = _first_substeps(problem, discrete), 0.0, list[float](), [0.0]
    answer = Replay(None, None, None, "the grid is too long to refine within a few seconds")
    while (spent := spent + _work(discrete, substeps)) <= (
        USUAL if answer.cost is not None and len(costs) > 3 else LONGEST
    ):
        try:
            path = refined(problem, controls, substeps)
        except ProblemError as error:
            cause, *_, cure = str(error).splitlines()
            return answer if answer.cost is not None else replace(answer, reason=f"{cause} {cure}".rstrip("."))
        cost, scale = float(path.costs().sum()), float(np.abs(path.costs()).sum())
        if math.isfinite(cost) and np.isfinite(path.x).all():
            if costs and abs(costs[-1]) > 100 * scale > 0:  # the coarser grids were unstable, and say nothing
                costs, answer = [], Replay(None, None, None, "the equation needs shorter steps than there was time for")
            costs.append(cost)
            worst, where = _worst_violation(path)
            violations.append(worst)
            if found := settled(costs):
                real = worst > 3 * abs(violations[-1] - violations[-2]) + 1e-9 * np.abs(path.x).max()
                answer = Replay(*found, worst, None, where if real else None, substeps)
                if len(costs) > 3 and found[1] <= 1e-6 * abs(cost) and not jumps:
                    break
            elif len(costs) > 2:
                answer = Replay(None, None, None, f"its cost does not settle: {costs[-2]:.6g}, then {cost:.6g}")
        else:
            bad = np.append(np.flatnonzero(~np.isfinite(path.x.sum(axis=0) + path.costs())), -1)[0]
            reason = f"a state or the cost is not finite from t = {path.discrete.grid.times[bad]:.4g}"
            costs, answer = [], Replay(None, None, None, reason)
            spent += USUAL  # give up sooner on a blow-up
        substeps *= 2
    return answer


def advice(problem: Problem, cost: float, scale: float, found: Replay) -> list[str]:
    """Warnings for a grid that misleads. `scale` is the sum of |Φ|, which means something when the cost is near 0."""
    finer = 'Raise "substeps"' + (', or set "scheme": "midpoint".' if problem.scheme == "euler" else ".")
    if any(control.max_rate is not None for control in problem.controls):
        finer = finer[:-1] + '; and raise "steps", since the replay ramps a control with max_rate that the grid holds.'
    if found.cost is None or found.error is None:
        return [f"The control could not be replayed on the continuous problem: {found.reason}."]
    warnings = []
    if abs(found.cost - cost) > 0.05 * max(scale, abs(found.cost)) + found.error:
        warnings.append(
            f"The grid misleads: this control costs {found.cost:.6g} on the continuous problem, not {cost:.6g}. {finer}"
        )
    elif found.error > 0.2 * max(scale, abs(found.cost)) > 0:
        warnings.append(f"The replay is too rough to confirm the cost: {found.cost:.3g} ± {found.error:.1e}. {finer}")
    if found.violated:
        warnings.append(
            f"On the continuous problem this control breaks {found.violated}, by {found.worst_violation:.3g}. {finer}"
        )
    return warnings
