"""A formula that singles out an instant, as t == 1.3 does, says nothing if it is never evaluated there.

Off the grid, that is refused. At a point of the grid which this formula skips, it gets a warning.
"""

from collections.abc import Iterator

import numpy as np

from .. import formula as fm
from ..arrays import Bools, Floats
from ..discrete import Grid
from ..formula import Expr, S
from ..formula.edges import changes
from ..problem import Formula, Problem
from .edges import parts_in_time
from .refinement import sampled_times

NEAR = 1e-7  # of the horizon


def refuse_lost_instants(problem: Problem, grid: Grid) -> None:
    points = grid.positions[:: grid.per_step] * grid.dt
    for formula, lost in _lost(problem, grid):
        if len(off_grid := _not_among(lost, points, problem)):
            raise formula.place.error(*_cause_and_cure(off_grid, problem))


def skipped_instants(problem: Problem, grid: Grid) -> list[str]:
    return ["{}: {}. {}".format(each.place.key, *_cause_and_cure(lost, problem)) for each, lost in _lost(problem, grid)]


def _cause_and_cure(instants: Floats, problem: Problem) -> tuple[str, str]:
    time = f"{problem.start + round(float(f'{instants.min():.7g}'), 9):.10g}"
    cure = f'Put it in "events", as {{"at": {time}, ...}} with "constraints", a "cost" or a "jump".'
    return f"it singles out t = {time}, where it is never evaluated", cure


def _lost(problem: Problem, grid: Grid) -> Iterator[tuple[Formula, Floats]]:
    elapsed, taken = grid.positions * grid.dt, sampled_times(grid)[:-1]
    checked = [*problem.constraints, *(state.peak_of for state in problem.hidden if state.peak_of)]
    at_decisions = [problem.step_cost, *(state.next for state in problem.states if state.next)]
    for formula, samples in (
        *((each, elapsed[: -1 if each.expr.uses("control") else None : grid.per_step]) for each in checked),
        *((each, elapsed[: -1 : grid.per_stage]) for each in at_decisions),
        *((each, taken) for each in [problem.running_cost, *problem.dynamics]),
        *((each, elapsed[-1:]) for each in problem.terminal_constraints if not problem.hidden),
    ):
        if len(lost := _not_among(_instants(formula, problem), samples, problem)):
            yield formula, lost


def _not_among(instants: Floats, samples: Floats, problem: Problem) -> Floats:
    following = np.searchsorted(samples, instants - NEAR * problem.horizon).clip(max=len(samples) - 1)
    return instants[np.abs(samples[following] - instants) > NEAR * problem.horizon]


@np.errstate(all="ignore")
def _instants(formula: Formula, problem: Problem) -> Floats:
    """Return the instants that a formula singles out, counted from the start.

    One that only guards a singular point, as in where(t != 1, 1/(t - 1), 0), is left out.
    """
    parts = parts_in_time(formula, problem.start)
    found = np.zeros(0)
    for part in filter(_is_equality, parts):
        value, low, _ = part.args
        times = changes(part, problem.horizon)
        found = np.append(found, times[_vanishes(fm.apply("-", value, low), times, problem.horizon)])
    clock = {S: fm.total([fm.constant(problem.start), fm.variable(S)])}
    for part in fm.nodes([formula.expr]) if len(found) else ():
        if part.op in ("/", "log", "log10", "^") and (singular := part.args[part.op == "/"]).symbols == {S}:
            found = found[~_vanishes(fm.substitute(singular, clock), found, problem.horizon)]
    return found


def _is_equality(part: Expr) -> bool:
    """Whether the user wrote this equality, and not mod or sign. Where a table passes a value is not singled out."""
    if part.op != "within":
        return False
    inner = fm.nodes([part])
    kinds = [each.data for each in inner if each.op == "allowance" and each.args[0] is part.args[0]]
    return fm.Kind.JUMP not in kinds and not any(each.op in ("table", "call") for each in inner)


def _vanishes(formula: Expr, times: Floats, horizon: float) -> Bools:
    """Whether it tends to 0 from either side, and does not merely jump past it."""
    offsets = NEAR * horizon * np.array([[1], [100], [-1], [-100]])
    sizes = np.abs(fm.evaluate(formula, {S: times + offsets}))
    return (sizes[::2] < 0.2 * sizes[1::2]).any(axis=0)
