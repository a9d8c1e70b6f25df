"""`plan`: what a sweep would take, before anyone spends an allocation on it."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..analysis.instants import refuse_lost_instants
from ..discrete import Discrete, count_histories, lower
from ..kernels import Layout
from ..parallel import Team
from ..problem import Problem
from ..progress import Reporter
from ..run.install import install_kernel
from ..run.methods import choose_method, time_limit
from ..run.options import Options
from ..search import reachable_ranges
from ..sweep import Schedule, StageRow
from ..sweep.calibrate import Rates, calibrate
from ..sweep.forecast import forecast, our_operations, paper_operations, steps_within, useful_ranks

MOST_POINTS = 5000  # for which the ranges are worked out


@dataclass(frozen=True)
class Plan:
    method: str
    ranks: int
    histories: int
    seconds: float
    """Of the sweep; for a search, which has no forecast, its time limit."""
    full_seconds: float
    stages: list[StageRow]
    memory_per_rank: float
    disk: int
    steps_in_an_hour: int
    useful_ranks: int
    bottleneck: str
    operations: dict[str, int]
    ranges: dict[str, tuple[float, float]] | None
    """X_rel of each state; None where the intervals show that no history is admissible."""


def measure(team: Team, problem: Problem, options: Options, ranks: int, reporter: Reporter) -> tuple[Schedule, Rates]:
    discrete = lower(problem)
    refuse_lost_instants(problem, discrete.grid)
    histories = count_histories(discrete.rules, problem.steps)
    if not histories[-1]:
        cause = "no history keeps their rules"
        raise (problem.place / "controls").error(cause, "Change `before`, the levels or the rules.")
    backend = install_kernel(team, discrete, options.backend, reporter)
    schedule = Schedule(discrete, histories, options.store_limit, ranks, options.grain, backend)
    return schedule, team.ask([0], partial(calibrate, schedule, options.out or Path()))[0]


def plan(team: Team, problem: Problem, options: Options, ranks: int, reporter: Reporter) -> Plan:
    return plan_from(problem, options, *measure(team, problem, options, ranks, reporter))


def plan_from(problem: Problem, options: Options, schedule: Schedule, rates: Rates) -> Plan:
    ranks = schedule.ranks
    discrete = schedule.discrete
    histories = schedule.histories
    found = forecast(schedule, rates)
    method = choose_method(options.method, problem, histories, ranks)
    printed, corrected = paper_operations(discrete.rules.level_count, problem.steps)
    return Plan(
        method,
        ranks,
        histories[-1],
        found.seconds if method == "full" else time_limit(options, method),
        found.seconds,
        found.stages,
        rates.memory,
        schedule.store_bytes + found.log,
        steps_within(3600, schedule, rates),
        useful_ranks(schedule, rates),
        found.bottleneck,
        {"paper": printed, "paper_corrected": corrected, "ours": our_operations(Layout(discrete), histories)},
        _ranges(problem, discrete),
    )


def _ranges(problem: Problem, discrete: Discrete) -> dict[str, tuple[float, float]] | None:
    if discrete.grid.last > MOST_POINTS:
        return {state.name: (-math.inf, math.inf) for state in problem.states}
    reach = reachable_ranges(discrete)
    if reach is None:
        return None
    return {state.name: (float(low.min()), float(high.max())) for state, low, high in zip(problem.states, *reach[:2])}
