"""Theorem 4.1: run a control on the continuous problem, on finer and finer grids."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..discrete import Trajectory, worst_miss
from ..errors import ProblemError, Stopped
from ..problem import Problem
from ..problem.margins import can_be_tightened, conditions_of
from ..progress import with_error
from .refinement import Refinement, more_substeps, ramped_controls

# Budgets, in seconds of Refinement.work: once there is a good answer, a rough one, and none.
USUAL = 0.25
WHILE_ROUGH = 1.2
LONGEST = 3.0
ROUGH = 5e-3  # an error above this share of the cost is worth more work


@dataclass(frozen=True)
class Replay:
    """A control's cost on the continuous problem.

    `cost` and `error` are None, with a `reason`, where the refinement does not settle. A `reason` beside a cost says
    why the refinement ended early.
    """

    cost: float | None
    error: float | None
    worst_violation: float | None
    reason: str | None = None
    violated: str | None = None
    """The constraint and the time of the worst violation, where that is more than the replay's own error."""
    substeps: int | None = None
    """The substeps of the finest grid."""


def settled(values: list[float], smooth: bool) -> tuple[float, float] | None:
    """Return the limit and its error, from values at halved steps, or None if they do not converge."""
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
    if smooth and len(ratios) == 2 and ratios.min() > 1.8:  # not yet at its order, but shrinking at least as h does
        rest = changes[-1] / (min(ratios.min(), 4) - 1)
        return float(values[-1] + changes[-1] / (ratios[-1] - 1)), float(2 * abs(rest) + noise)
    if abs(changes[-1]) <= max(0.8 * np.abs(changes[:-1]).max(), noise):
        return values[-1], float(2 * (np.abs(changes[::-1]) / 2.0 ** np.arange(len(changes))).max() + noise)
    return None


def _is_smooth(refinement: Refinement) -> bool:
    """Whether no jump falls inside a step. If one does, the error goes up and down as the steps shrink."""
    problem = refinement.problem
    for part in fm.nodes(formula.expr for formula in [*problem.dynamics, problem.running_cost]):
        if part.op == "delayed" and part.args[0].uses("control"):
            return False
        if fm.may_jump(part) or part.op == "call":
            cut = refinement.cut_at_every_edge and part.op != "call" and part.symbols == {fm.S}
            if part.uses("s", "t", "state") and not cut:
                return False
    return True


def _budget(answer: Replay, grids: int, scale: float) -> float:
    if answer.error is None or grids < 4:
        return LONGEST
    return WHILE_ROUGH if answer.error > ROUGH * scale else USUAL


def no_replay(reason: str) -> Replay:
    return Replay(None, None, None, reason)


def replay(refinement: Refinement, path: Trajectory) -> Replay:
    """Replay the control of a path on the problem's own grid. At a limit of the clock, return the estimate so far."""
    if not refinement.problem.is_continuous:
        return Replay(float(path.costs().sum()), 0.0, 0.0)
    answer = no_replay("the grid is too long to refine within a few seconds")
    try:
        with np.errstate(all="ignore"):
            for estimate in _estimates(refinement, path.u[:, :: path.discrete.grid.per_stage]):
                if estimate.substeps and (missed := refinement.missed(estimate.substeps)):
                    answer = no_replay(f"{missed[0].key} has more narrow pulses than there was time to resolve")
                else:
                    answer = estimate
    except Stopped as stop:
        return replace(answer, reason=stop.in_a_clause)
    return answer


def _estimates(refinement: Refinement, controls: Floats) -> Iterator[Replay]:
    """Yield each new verdict that a finer grid brings, as far as the budget of work goes."""
    smooth = _is_smooth(refinement)
    costs: list[float] = []
    spent = scale = last_violation = 0.0
    answer = no_replay("")
    for substeps in refinement.levels():
        spent += refinement.work(substeps)
        if spent > _budget(answer, len(costs), scale):
            return
        try:
            path = refinement.path(controls, substeps)
        except ProblemError as error:
            if answer.cost is None:
                yield no_replay(f"{error.headline} {error.cure}".rstrip("."))
            return
        cost, scale = float(path.costs().sum()), float(np.abs(path.costs()).sum())
        if not (math.isfinite(cost) and np.isfinite(path.x).all()):
            bad = np.append(np.flatnonzero(~np.isfinite(path.x.sum(axis=0) + path.costs())), -1)[0]
            costs = []
            yield (
                answer := no_replay(f"a state or the cost is not finite from t = {path.discrete.grid.times[bad]:.4g}")
            )
            spent += USUAL  # give up sooner on a blow-up
            continue
        if costs and abs(costs[-1]) > 100 * scale > 0:  # the coarser grids were unstable, and say nothing
            costs = []
            yield (answer := no_replay("the equation needs shorter steps than there was time for"))
        costs.append(cost)
        miss = worst_miss(path)
        worst = miss.amount
        if found := settled(costs, smooth):
            real = worst > 3 * abs(worst - last_violation) + 1e-9 * np.abs(path.x).max(initial=0)
            yield (answer := Replay(*found, worst, None, miss.where if real else None, substeps))
            if smooth and len(costs) > 3 and found[1] <= 1e-6 * abs(cost):
                return
        elif len(costs) > 2:
            yield (answer := no_replay(f"its cost does not settle: {costs[-2]:.6g}, then {cost:.6g}"))
        last_violation = worst


def replay_warning(found: Replay, whose: str) -> list[str]:
    """Return a warning if the replay has no figure, or was cut short."""
    if found.cost is None:
        return [f"{whose.capitalize()} could not be replayed on the continuous problem: {found.reason}."]
    return [f"The replay of {whose} is coarser than usual: {found.reason}."] if found.reason else []


def grid_warning(problem: Problem, cost: float, scale: float, found: Replay) -> list[str]:
    """Warn of a grid that misleads. `scale` is the sum of |Φ|, which means something when the cost is near 0."""
    finer = _finer(problem)
    if found.cost is None or found.error is None:
        return []
    if abs(found.cost - cost) > 0.05 * max(scale, abs(found.cost)) + found.error:
        return [
            f"The grid misleads: this control costs {found.cost:.6g} on the continuous problem, not {cost:.6g}. {finer}"
        ]
    if found.error > 0.2 * max(scale, abs(found.cost)) > 0:
        check = 'To check the cost on the grid, see whether it changes with "substeps".'
        return [f"The replay is too rough to confirm the cost: {with_error(found.cost, found.error)}. {check}"]
    return []


def violation_warning(problem: Problem, found: Replay, whose: str, may_tighten: bool = False) -> list[str]:
    """Return a warning if the replay breaks a constraint. With `may_tighten` it names --tighten, if that could help."""
    if not found.violated:
        return []
    broken, cure = f"{found.violated}, by {found.worst_violation:.3g}", _finer(problem)
    conditions = [each for each in conditions_of(problem) if found.violated.startswith(each.label)]
    if may_tighten and any(map(can_be_tightened, conditions)):
        smaller = f"To make the miss smaller, {cure[0].lower()}{cure[1:]}"
        cure = f"--tighten would solve again with a margin that covers the miss. {smaller}"
    return [f"On the continuous problem {whose} breaks {broken}. {cure}"]


def _finer(problem: Problem) -> str:
    cure = more_substeps(problem)
    if problem.scheme == "euler":
        cure += ', or set "scheme": "midpoint"'
    if ramped_controls(problem):
        cure += '; and raise "steps", since the replay ramps a control with max_rate that the grid holds'
    return f"{cure}."
