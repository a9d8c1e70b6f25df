"""A formula that singles out an instant, as t == 1.3 does, is lost on a grid with no point there. It is refused."""

import numpy as np

from .. import formula as fm
from ..arrays import Bools, Floats
from ..discrete import Grid
from ..formula import Expr, S
from ..problem import Formula, Problem
from .edges import changes, parts_in_time
from .refinement import sampled_times

NEAR = 1e-7  # of the horizon


@np.errstate(all="ignore")
def refuse_lost_instants(problem: Problem, grid: Grid) -> None:
    elapsed = grid.positions * grid.dt
    at_decisions = [problem.step_cost, *(state.next for state in problem.states if state.next)]
    for formulas, samples in (
        (problem.constraints, elapsed[:: grid.per_step]),
        (at_decisions, elapsed[:: grid.per_stage]),
        ([problem.running_cost, *problem.dynamics], sampled_times(grid) if grid.is_implicit else elapsed),
    ):
        for formula in formulas:
            instants = _instants(formula, problem)
            following = np.searchsorted(samples, instants - NEAR * problem.horizon).clip(max=len(samples) - 1)
            if len(lost := instants[np.abs(samples[following] - instants) > NEAR * problem.horizon]):
                time = f"{problem.start + float(f'{lost.min():.7g}'):.10g}"
                cause = f"it singles out t = {time}, where it is never evaluated"
                cure = f'Put it in "events", as {{"at": {time}, ...}} with "constraints", a "cost" or a "jump".'
                raise formula.place.error(cause, cure)


def _instants(formula: Formula, problem: Problem) -> Floats:
    """Counted from the start. One that only guards a singular point, as in where(t != 1, 1/(t - 1), 0), is left out."""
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
    """One that the user wrote, and not that inside mod or sign. Where a table passes a value is not singled out."""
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
