"""Feedback for a system with memory: V(i, β) and the best continuation of any history β.

V is the optimum of the problem that remains after β. A run may know it already, if β is a node of its tree.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..analysis.round_off import refuse_breach
from ..arrays import Floats
from ..discrete import Discrete, Simulator, broken_rule, lower, path_of
from ..errors import ProblemError
from ..feedback.logbook import Logbook
from ..feedback.passing import after, read_measured
from ..feedback.remainder import remainder
from ..kernels.tree import History
from ..older.meaning import VERSIONS, changed_since
from ..parallel import Team
from ..problem import Problem, fixed
from ..problem.families import ByName
from ..progress import Reporter
from ..run.controls import control_values, level_numbers, split_unknowns
from ..run.install import install_kernel
from ..run.methods import SOLVERS, Searching
from ..run.record import Answer, Record
from ..search import Instance, Limit, Search
from ..sweep import continuation

PROVEN_WITHIN = 1e-7


class _Found(NamedTuple):
    value: float
    rest: History
    bound: float
    proven: bool = True


_NO_WAY_ON = _Found(math.inf, (), math.inf)


def query(team: Team, result: Record, history: Any, measured: Any, time_limit: float, reporter: Reporter) -> Answer:
    """Return the best continuation of a history, and its value.

    One on the levels, with nothing measured, is a node of the tree, and is judged as the run judged it.
    Any other is taken to have happened, so that only its continuation can be inadmissible.
    """
    limit, of_the_run = Limit(time_limit), result._problem()
    unknowns, history = split_unknowns(of_the_run, history, "history")
    problem = fixed(of_the_run, {name: _as_meant(of_the_run, name, x) for name, x in unknowns.items()})
    values, measured = control_values(problem, history, "history"), read_measured(problem, measured)
    if values.shape[1] > problem.steps:
        raise ProblemError(
            f"history: it has {values.shape[1]} values.\nGive at most {problem.steps}, one for each step."
        )
    node, discrete, found = None if measured else level_numbers(problem, values), lower(problem), None
    if problem is not of_the_run or _is_outdated(result, problem, discrete, reporter):  # the run says nothing of it
        result = replace(result, status="unknown", method=Searching.method, cost=None, controls={})
    if node is not None:
        values = discrete.levels[:, list(node)]
        found = _known_to_run(team, result, problem, discrete, node, reporter)
    if found is None and values.shape[1] == problem.steps:
        found = _at_end(discrete, values, measured)
    elif found is None:
        log = after(problem, Logbook.at_start(problem), values).measuring(measured)
        is_given = node is None or (not node and bool(problem.present and problem.present.is_given))
        found = _by_search(team, result, remainder(problem, log, problem.steps - log.steps, is_given), limit, reporter)
    rest = ByName(zip((control.name for control in problem.controls), discrete.levels[:, list(found.rest)]))
    control = {name: float(row[0]) for name, row in rest.items() if len(row)}
    return Answer(found.value, control, rest, found.proven, found.bound, problem.chosen)


def _known_to_run(
    team: Team, result: Record, problem: Problem, discrete: Discrete, node: History, reporter: Reporter
) -> _Found | None:
    is_dead_end = discrete.rules.modes_along(node)[-1] < 0
    if is_dead_end and (rule := broken_rule(problem, discrete.levels[:, list(node)])):
        raise ProblemError(f"history: it breaks {rule}.\nOnly histories that keep the rules have a value.")
    if _is_stopped(discrete, node, reporter) or is_dead_end or result.status == "infeasible":
        return _NO_WAY_ON
    if SOLVERS[result.method].stores_values:
        value, whole = _from_store(team, result, discrete, node, reporter)
        if value == math.inf:
            return _NO_WAY_ON
        refuse_breach(problem, path_of(discrete, whole))
        return _Found(value, whole[len(node) :], value)
    best = _winner(result, problem)
    if result.cost is None or result.lower_bound is None or best[: len(node)] != node:
        return None
    value = float(_costs_from(discrete, best, len(node)).sum())
    bound = value - (result.cost - result.lower_bound)  # the run's bound holds for this subtree too
    return _Found(value, best[len(node) :], bound) if _is_close(value, bound) else None


def _is_stopped(discrete: Discrete, node: History, reporter: Reporter) -> bool:
    """Return whether the history is inadmissible before any later choice has a say, and warn of it."""
    path = path_of(discrete, [*node, *[0] * (discrete.steps - len(node))])
    failure, present = path.first_failure(), len(node) * discrete.grid.per_stage
    if failure and (
        failure.point < present or len(node) == discrete.steps or not np.isfinite(path.x[:, present]).all()
    ):
        reporter.warn(f"This history is stopped at t = {discrete.grid.times[failure.point]:g} by {failure.cause}.")
        return True
    return False


def _winner(result: Record, problem: Problem) -> History:
    return (level_numbers(problem, np.array(list(result.controls.values()))) if result.controls else None) or ()


def _as_meant(problem: Problem, name: str, value: float) -> float:
    """Return the level that a value stands for. It may be given to six digits, as the summary shows it."""
    levels = next(unknown.levels for unknown in problem.unknowns if unknown.name == name)
    nearest = float(levels[np.abs(levels - value).argmin()])
    return nearest if math.isclose(value, nearest, rel_tol=5e-6) else value


def _is_outdated(result: Record, problem: Problem, discrete: Discrete, reporter: Reporter) -> bool:
    if result._archive is None:
        return False
    rule = result._archive.comparison_rule()
    winners = [_winner(result, problem)] if result.controls else []
    if place := changed_since(rule, problem, discrete, winners):
        reporter.warn(
            f"Version {VERSIONS[rule]} made this run, and could misjudge {place}. "
            "This answer comes from a new search. Solve the problem again to replace the run."
        )
    return bool(place)


def _backend(result: Record) -> str:
    return "auto" if result.backend == "c" else result.backend


def _from_store(
    team: Team, result: Record, discrete: Discrete, history: History, reporter: Reporter
) -> tuple[float, History]:
    archive, deepest = result._archive, len(result.stages) - 1
    if archive is None:
        raise ProblemError("This run was stopped before its end.\nSolve it again with the same out= to finish it.")
    install_kernel(team, discrete, _backend(result), reporter)
    value, whole = team.ask([0], partial(continuation, archive, deepest, history))[0]
    if value != math.inf:  # version 1.0 wrote no checksums, but a value and a policy must fit each other
        costs = _costs_from(discrete, whole, len(history))
        if not abs(costs.sum() - value) <= 1e-7 * np.abs(costs).sum() + 1e-14:
            raise archive.damaged(f"it holds V = {value:.9g}, and its policy costs {costs.sum():.9g}")
    return value, whole


def _at_end(discrete: Discrete, values: Floats, measured: dict[int, float]) -> _Found:
    path = Simulator(discrete).stepwise(values)
    path.x[list(measured), -1] = list(measured.values())
    value = float(path.costs()[-1])
    return _Found(value, (), value) if math.isfinite(value) else _NO_WAY_ON


def _by_search(team: Team, result: Record, rest: Problem, limit: Limit, reporter: Reporter) -> _Found:
    """Search the problem that remains, starting from the end of the run's own control."""
    discrete = lower(rest)
    guess = np.array(list(result.controls.values()))[:, -rest.steps :] if result.controls else None
    install_kernel(team, discrete, _backend(result), reporter, at_once=True)
    search = Search(team, Instance(team.worker.kernel, guess=guess), reporter)
    search.run(limit)
    (value, history), floor = search.known.best, search.known.floor
    if value < math.inf:
        refuse_breach(rest, path_of(discrete, history))
    proven = search.known.proven or _is_close(value, floor)
    return _Found(value, history if value < math.inf else (), min(floor, value), proven)


def _is_close(value: float, bound: float) -> bool:
    """Whether the bound proves the value.

    A run's proof has a tolerance on the whole cost, which serves for V unless V is a tiny part of that.
    """
    return value - bound <= PROVEN_WITHIN * abs(value) < math.inf


def _costs_from(discrete: Discrete, history: History, stage: int) -> Floats:
    return path_of(discrete, history).costs()[stage * discrete.grid.per_stage :]
