"""Controls as users see them, by name and by value, and as the solver does, by level number."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from .. import formula as fm
from ..analysis.observed import algebraic_along
from ..arrays import Floats
from ..discrete import Trajectory, broken_rule
from ..errors import ProblemError
from ..kernels.tree import History
from ..problem import Problem
from ..problem.families import ByName, entrywise
from ..problem.place import Place, suggest
from .record import Paths


def control_values(problem: Problem, named: Any, what: str) -> Floats:
    """Return an array of shape (controls, steps), from a dict of lists, or from one list if there is one control."""
    names = [control.name for control in problem.controls]
    if isinstance(named, Mapping):
        named = entrywise(named, names, Place(what))
    else:
        if len(names) > 1 and np.size(named):
            raise ProblemError(
                f"{what}: the problem has several controls.\nGive values for each of {', '.join(names)}."
            )
        named = dict.fromkeys(names, named)
    for name in [*named, *names]:
        if name not in names:
            raise ProblemError(f"{what}: there is no control called {name!r}.\n{suggest(str(name), names)}")
        if name not in named:
            raise ProblemError(
                f"{what}: the values of {name} are missing.\nGive values for each of {', '.join(names)}."
            )
    try:
        values = np.array([named[name] for name in names], float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or not np.isfinite(values).all():
        raise ProblemError(f"{what}: these are not lists of numbers.\nGive each control a list, all of one length.")
    return values


def split_unknowns(problem: Problem, named: Any, what: str) -> tuple[dict[str, float], Any]:
    """Return the values of the unknowns that stand among the controls, and the rest."""
    if not isinstance(named, Mapping):
        return {}, named
    unknowns = {}
    for name in problem.chosen.keys() & named.keys():
        value = np.ravel(named[name])
        if len(value) != 1 or value.dtype.kind not in "iuf" or not np.isfinite(value[0]):
            raise ProblemError(f"{what}: {name} is an unknown, which is chosen once.\nGive it one number.")
        unknowns[name] = float(value[0])
    rest = {name: values for name, values in named.items() if name not in unknowns}
    if unknowns and set(rest) <= {""}:  # on the command line, the one control need not be named
        return unknowns, rest.get("", [])
    return unknowns, rest


def level_numbers(problem: Problem, values: Floats) -> History | None:
    """Return None unless every value is a level. It may be cut short, as 0.3333 is for a third."""
    numbers = np.zeros(values.shape[1], int)
    last_digits = 10.0 ** np.vectorize(lambda value: Decimal(str(value)).as_tuple().exponent, [float])(values)
    for control, row, last_digit in zip(problem.controls, values, last_digits):
        levels = control.levels
        nearest = control.nearest_levels(row)
        spacing = control.spacing if control.spacing < np.inf else abs(levels[0]) + 1e-9
        if (np.abs(levels[nearest] - row) > np.clip(0.99 * last_digit, 1e-6 * spacing, 0.01 * spacing)).any():
            return None
        numbers = numbers * len(levels) + nearest
    return tuple(numbers.tolist())


def stage_times(problem: Problem) -> Floats:
    return fm.evenly_spaced(problem.start, problem.end, problem.steps + 1)


def by_name(problem: Problem, path: Trajectory) -> tuple[Paths, Paths]:
    """Return the states and the controls at the stages."""
    stride = path.discrete.grid.per_stage
    states = {state.name: row[::stride].copy() for state, row in zip(problem.states, path.x)}
    states |= algebraic_along(problem, path.u[:, ::stride])
    controls = {control.name: row[::stride].copy() for control, row in zip(problem.controls, path.u)}
    return ByName(states), ByName(controls)


def why_inadmissible(problem: Problem, path: Trajectory) -> str | None:
    """Describe the first rule that is broken, or else the first condition."""
    grid = path.discrete.grid
    if rule := broken_rule(problem, path.u[:, :: grid.per_stage]):
        return rule
    failure = path.first_failure()
    return f"{failure.cause} at t = {grid.times[failure.point]:g}" if failure else None
