"""The values that formulas take along one control: the two sides of each constraint, definitions and tables.

Each is lowered as if it were a condition, so it is evaluated just where and as a condition would be.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .. import formula as fm
from ..arrays import Bools, Floats
from ..discrete import Simulator, lower
from ..errors import ProblemError
from ..formula import Expr
from ..problem import Formula, Problem
from ..problem.delays import with_last_controls
from ..problem.misreadings import table_uses

BINDS = 0.03  # of a quantity's range: levels seldom bring it nearer to its limit than this


@dataclass(frozen=True)
class Series:
    times: Floats
    values: Floats


@dataclass(frozen=True)
class Limited:
    """A quantity that a constraint compares, with all that it is compared with."""

    constraint: Formula
    quantity: Series
    limits: list[Floats]

    @property
    @np.errstate(all="ignore")
    def binds(self) -> Bools:
        every = np.array([self.quantity.values, *self.limits])
        span = np.ptp(every[np.isfinite(every)]) if np.isfinite(every).any() else 0
        return np.any(np.abs(every[1:] - every[0]) <= BINDS * span, axis=0)


def _comparisons(condition: Formula) -> dict[Expr, list[Expr]]:
    """Return the limits of each quantity that the condition compares, except in comparisons of time alone."""
    found: dict[Expr, list[Expr]] = {}
    for part in fm.nodes([condition.expr], lambda part: part.op not in ("and", "or", "not")):
        if part.op in ("<", "<=", "within") and not part.only("s"):
            a, b = fm.sides_of(part)
            found.setdefault(a, []).append(b)
    return found


@np.errstate(all="ignore")
def _along(problem: Problem, controls: Floats) -> dict[str, Series]:
    """Return the value of each of the problem's conditions, by its label."""
    present = problem.present and replace(problem.present, is_given=False)  # or the start would have no value
    path = Simulator(lower(replace(problem, present=present))).stepwise(controls)
    grid = path.discrete.grid
    found: dict[str, dict[int, float]] = {}
    for condition, points in path.conditions():
        found.setdefault(condition.label, {}).update(zip(points, path.evaluate([condition.holds], points)[0]))
    return {
        label: Series(grid.times[sorted(own)], np.array([own[p] for p in sorted(own)])) for label, own in found.items()
    }


def constraints_along(problem: Problem, controls: Floats) -> list[Limited]:
    groups: list[tuple[Formula, list[Formula]]] = []

    def sides(conditions: tuple[Formula, ...]) -> tuple[Formula, ...]:
        first = len(groups)
        for condition in conditions:
            for quantity, limits in _comparisons(condition).items():
                # With the condition in each side, all of them are evaluated at T or none is.
                own = [fm.apply("where", condition.expr, side, side) for side in (quantity, *limits)]
                groups.append(
                    (condition, [replace(condition, text=f"{len(groups)} {k}", expr=e) for k, e in enumerate(own)])
                )
        return tuple(side for _, own in groups[first:] for side in own)

    probing = replace(
        problem,
        constraints=sides(problem.constraints),
        events=tuple(replace(event, constraints=sides(event.constraints)) for event in problem.events),
        terminal_constraints=sides(problem.terminal_constraints),
    )
    found = _along(probing, controls) if groups else {}
    return [
        Limited(whole, found[own[0].label], [found[side.label].values for side in own[1:]]) for whole, own in groups
    ]


def definitions_along(problem: Problem, controls: Floats, most: int) -> dict[str, Series]:
    """Return the values of the first `most` definitions. One that lacks some, as beyond its table, is left out."""
    found = {}
    for name, formula in list(problem.definitions.items())[:most]:
        try:
            found[name] = _along(replace(problem, constraints=(formula,)), controls)[formula.label]
        except ProblemError:
            continue
    return found


def algebraic_along(problem: Problem, controls: Floats) -> dict[str, Floats]:
    """Return the algebraic states at the start of each step, and at T. They are NaN where they have no value."""
    if not problem.algebraic:
        return {}
    own = tuple(problem.algebraic.values())
    at_end = tuple(replace(each, text="at T", expr=with_last_controls(each.expr, problem.substeps)) for each in own)
    # Each names a control, so that it is not evaluated at T.
    any_control = fm.variable(fm.Symbol("control"))
    in_steps = tuple(replace(each, expr=fm.apply("where", any_control, each.expr, each.expr)) for each in own)
    found = {name: np.full(problem.steps + 1, np.nan) for name in problem.algebraic}
    for wanted in at_end, ():  # a table may end before T
        with suppress(ProblemError):
            series = _along(replace(problem, constraints=in_steps, terminal_constraints=wanted), controls)
            for values, inner, last in zip(found.values(), in_steps, at_end):
                values[:-1] = series[inner.label].values[:: problem.substeps]
                values[-1] = series[last.label].values[0] if wanted else np.nan
            break
    return found


def tables_of(problem: Problem) -> dict[fm.Table, bool]:
    """Return each of the user's tables that is read, and whether its argument is always the time.

    The problem of a plan also has tables of its own, which hold the steps that have passed.
    """
    found: dict[fm.Table, bool] = {}
    for table, argument in table_uses(problem):
        if table.name in problem.document.get("tables", {}):
            found[table] = found.get(table, True) and argument in (fm.variable(fm.S), fm.variable(fm.T))
    return found
