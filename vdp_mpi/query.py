"""Feedback for a system with memory: V(i, β) and the best continuation of any history β."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from .discrete import Discrete, Simulator, lower
from .equip import equip
from .errors import ProblemError
from .given import broken_rule, control_values, level_numbers
from .kernels.tree import History
from .parallel import Team
from .progress import Reporter
from .result import Answer, Result
from .search import Search, State
from .sweep import continuation


def query(team: Team, result: Result, given: Any, time_limit: float, reporter: Reporter) -> Answer:
    problem, deadline = result._problem(), time.monotonic() + time_limit
    values = control_values(problem, given, "history")
    if values.shape[1] > problem.steps:
        raise ProblemError(
            f"history: it has {values.shape[1]} values.\nGive at most {problem.steps}, one for each step."
        )
    history, discrete = level_numbers(problem, values), lower(problem)
    if discrete.rules.modes_along(history)[-1] < 0:
        rule = broken_rule(problem, discrete.levels[:, list(history)])
        raise ProblemError(f"history: it breaks {rule}.\nOnly histories that keep the rules have a value.")
    backend = "auto" if result.backend == "c" else result.backend
    if result.status == "infeasible":
        value, whole, bound = math.inf, history, math.inf
    elif result.method == "full":
        if result._archive is None:
            raise ProblemError("This run was stopped before its end.\nSolve it again with the same out= to finish it.")
        equip(team, discrete, backend, reporter)
        task = lambda seat: continuation(seat.kept["kernel"], result._archive, len(result.stages) - 1, history)  # noqa: E731
        value, whole = team.ask([0], task)[0]
        bound = value
    else:
        best = level_numbers(problem, np.array(list(result.controls.values()))) if result.controls else ()
        state = State()
        if best and best[: len(history)] == history:  # the rest of an optimal control is optimal
            floor = -math.inf if result.lower_bound is None else result.lower_bound
            state = State.starting_from(result.cost or 0.0, best, floor)
        if not state.proven:
            forced = replace(discrete, rules=discrete.rules.starting_with(history))
            equip(team, forced, backend, reporter)
            Search(team, forced, reporter, deadline, lambda _: None).run(state)
        whole = state.best.history
        value = _cost_from(discrete, whole, len(history)) if whole else math.inf
        bound = value if state.proven else state.floor - (state.best.cost - value if whole else math.inf)
    rest = discrete.levels[:, list(whole[len(history) :] if value < math.inf else ())]
    names = [control.name for control in problem.controls]
    control = {name: float(row[0]) for name, row in zip(names, rest) if len(row)}
    return Answer(value, control, dict(zip(names, rest)), bound == value, bound)


def _cost_from(discrete: Discrete, history: History, stage: int) -> float:
    return float(Simulator(discrete)(discrete.held(np.array(history))).costs()[stage * discrete.grid.per_stage :].sum())
