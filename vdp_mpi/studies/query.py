"""Feedback for a system with memory: V(i, β) and the best continuation of any history β."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import formula as fm
from ..analysis.earlier_versions import VERSIONS, changed_since
from ..analysis.round_off import refuse_breach
from ..arrays import Floats
from ..discrete import Discrete, PointTables, Simulator, broken_rule, lower
from ..errors import ProblemError
from ..kernels.tree import History
from ..parallel import Team
from ..problem import Problem, fixed
from ..progress import Reporter
from ..run.controls import control_values, level_numbers, split_unknowns
from ..run.install import install_kernel
from ..run.record import Answer, Record
from ..search import Incumbent, Instance, Knowledge, Limit, Search
from ..sweep import continuation

PROVEN_WITHIN = 1e-7


def query(team: Team, result: Record, raw_history: Any, time_limit: float, reporter: Reporter) -> Answer:
    limit, problem = Limit(time_limit), result._problem()
    unknowns, raw_history = split_unknowns(problem, raw_history, "history")
    of_the_run, problem = problem, fixed(problem, {name: _as_meant(problem, name, x) for name, x in unknowns.items()})
    is_another_branch = problem is not of_the_run
    values = control_values(problem, raw_history, "history")
    if values.shape[1] > problem.steps:
        raise ProblemError(
            f"history: it has {values.shape[1]} values.\nGive at most {problem.steps}, one for each step."
        )
    history, discrete = level_numbers(problem, values), lower(problem)
    is_dead_end = discrete.rules.modes_along(history)[-1] < 0
    if is_dead_end and (rule := broken_rule(problem, discrete.levels[:, list(history)])):
        raise ProblemError(f"history: it breaks {rule}.\nOnly histories that keep the rules have a value.")
    if is_another_branch or _is_outdated(result, problem, discrete, reporter):  # the run says nothing of it
        result = replace(result, status="unknown", method="search", cost=None, controls={})
    if result.status == "infeasible" or is_dead_end:
        value = math.inf
        whole = history
        bound = math.inf
        proven = True
    elif result.method == "full":
        value, whole = _from_store(team, result, discrete, history, reporter)
        bound, proven = value, True
    else:
        known = _by_search(team, result, problem, discrete, history, limit, reporter)
        (value, whole), bound = known.best, min(known.floor, known.best.cost)
        proven = known.proven or _close(known)
    if value == math.inf:
        reporter.warn(*_broken_on_the_way(discrete, history))
    else:
        refuse_breach(problem, Simulator(discrete)(discrete.held(np.array(whole))))
    rest = discrete.levels[:, list(whole[len(history) :] if value < math.inf else ())]
    names = [control.name for control in problem.controls]
    control = {name: float(row[0]) for name, row in zip(names, rest) if len(row)}
    return Answer(value, control, dict(zip(names, rest)), proven, bound, problem.chosen)


def _broken_on_the_way(discrete: Discrete, history: History) -> Iterator[str]:
    """What the history breaks before any later choice has a say."""
    padded = np.array([*history, *[0] * (discrete.steps - len(history))])
    failure = Simulator(discrete)(discrete.held(padded)).first_failure()
    is_whole = len(history) == discrete.steps
    if failure and (is_whole or failure.point < len(history) * discrete.grid.per_stage):
        yield f"This history is stopped at t = {discrete.grid.times[failure.point]:g} by {failure.cause}."


def _as_meant(problem: Problem, name: str, value: float) -> float:
    """A level may be given to six digits, as the summary shows it."""
    levels = next(unknown.levels for unknown in problem.unknowns if unknown.name == name)
    nearest = float(levels[np.abs(levels - value).argmin()])
    return nearest if math.isclose(value, nearest, rel_tol=5e-6) else value


def _is_outdated(result: Record, problem: Problem, discrete: Discrete, reporter: Reporter) -> bool:
    if result._archive is None:
        return False
    rule = result._archive.comparison_rule()
    winners = [level_numbers(problem, np.array(list(result.controls.values())))] if result.controls else []
    if place := changed_since(rule, problem, discrete, winners):
        reporter.warn(
            f"Version {VERSIONS[rule]} made this run, and could misjudge {place}. "
            "This answer comes from a new search. Solve the problem again to replace the run."
        )
    return bool(place)


def _install(team: Team, result: Record, discrete: Discrete, reporter: Reporter) -> None:
    install_kernel(team, discrete, "auto" if result.backend == "c" else result.backend, reporter)


def _from_store(
    team: Team, result: Record, discrete: Discrete, history: History, reporter: Reporter
) -> tuple[float, History]:
    archive, deepest = result._archive, len(result.stages) - 1
    if archive is None:
        raise ProblemError("This run was stopped before its end.\nSolve it again with the same out= to finish it.")
    _install(team, result, discrete, reporter)
    value, whole = team.ask([0], partial(continuation, archive, deepest, history))[0]
    if value != math.inf:  # version 1.0 wrote no checksums, but a value and a policy must fit each other
        costs = _costs_from(discrete, whole, len(history))
        if not abs(costs.sum() - value) <= 1e-7 * np.abs(costs).sum() + 1e-14:
            raise archive.damaged(f"it holds V = {value:.9g}, and its policy costs {costs.sum():.9g}")
    return value, whole


def _by_search(
    team: Team,
    result: Record,
    problem: Problem,
    discrete: Discrete,
    history: History,
    limit: Limit,
    reporter: Reporter,
) -> Knowledge:
    best = level_numbers(problem, np.array(list(result.controls.values()))) if result.controls else ()
    known = Knowledge()
    if result.cost is not None and best[: len(history)] == history:  # the run's bound holds for this subtree too
        value = float(_costs_from(discrete, best, len(history)).sum())
        gap = math.inf if result.lower_bound is None else result.cost - result.lower_bound
        known = Knowledge(Incumbent(value, best), value - gap)
    if not _close(known):
        forced = _after(discrete, history)
        _install(team, result, forced, reporter)
        search = Search(team, Instance(team.worker.kernel, team.size), reporter, known.saved())
        search.run(limit)
        known = search.known
    return known


def _close(known: Knowledge) -> bool:
    """A run's proof has a tolerance on the whole cost, which serves for V unless V is a tiny part of that."""
    return known.best.cost - known.floor <= PROVEN_WITHIN * abs(known.best.cost) < math.inf


def _after(discrete: Discrete, history: History) -> Discrete:
    """The problem whose optimum is V: it starts with this history, and that costs nothing."""
    tables = PointTables(discrete.grid.last + 1, discrete.by_point)
    factor = tables.unshared(1.0, np.arange(len(history) * discrete.grid.per_stage, discrete.grid.last + 1))
    return replace(
        discrete,
        kinds=tuple(replace(kind, cost=fm.apply("*", factor, kind.cost)) for kind in discrete.kinds),
        by_point=tables.by_point,
        rules=discrete.rules.starting_with(history),
    )


def _costs_from(discrete: Discrete, history: History, stage: int) -> Floats:
    return Simulator(discrete)(discrete.held(np.array(history))).costs()[stage * discrete.grid.per_stage :]
