"""`plan`: what a sweep would take, before anyone spends an allocation on it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ..discrete import count_histories
from ..discrete.probes import probes
from ..discrete.switching import rules_of
from ..kernels import Layout
from ..parallel import Team
from ..problem import Problem, branches
from ..progress import Reporter, plural
from ..run.install import install_kernel
from ..run.methods import choose_solver, lowered
from ..run.options import Options
from ..run.substeps import enough_for
from ..search import reachable_ranges
from ..sweep import StageRow, SweepSchedule
from ..sweep.calibrate import Rates, calibrate
from ..sweep.forecast import forecast, our_operations, paper_operations, steps_within, useful_ranks

MOST_STEPS = 5000  # of integration, in all the branches, for which the ranges are worked out
TRIAL_GRIDS = 4  # "auto" also sweeps one with twice the substeps, and all the coarser ones
BRANCH_SECONDS = 0.05  # to lower one, and to give the ranks its kernel


@dataclass(frozen=True)
class Plan:
    method: str
    ranks: int
    histories: int
    seconds: float
    """The time of the sweep; or for a search, which has no forecast, its time limit."""
    full_seconds: float
    stages: list[StageRow]
    memory_per_rank: float | None
    disk: int
    steps_in_an_hour: int
    useful_ranks: int
    bottleneck: str
    operations: dict[str, int]
    ranges: dict[str, tuple[float, float]] | None
    """X_rel of each state; None where the intervals show that no history is admissible."""


def measure(
    team: Team, problem: Problem, options: Options, ranks: int, reporter: Reporter
) -> tuple[SweepSchedule, Rates]:
    """Return the sweep's schedule and its measured rates, for the largest branch if there are unknowns."""
    discrete = lowered(max(branches(problem), key=history_count))
    histories = count_histories(discrete.rules, problem.steps)
    if not histories[-1]:
        cure = "Change `before`, the levels or the rules."
        raise (problem.place / "controls").error("no history keeps their rules", cure)
    backend = install_kernel(team, discrete, options.backend, reporter)
    schedule = SweepSchedule(discrete, histories, options.store_limit, ranks, options.grain, backend)
    schedule = replace(schedule, store_limit=schedule.worthwhile_limit())
    return schedule, team.ask([0], partial(calibrate, schedule, options.out or Path()))[0]


def history_count(problem: Problem) -> int:
    """Return the number of whole histories in this one branch."""
    return count_histories(rules_of(problem), problem.steps)[-1]


def sweeps_of(problem: Problem) -> tuple[int, float]:
    """Return the histories of all the branches, and how many sweeps of the largest they come to if none is pruned."""
    counts = [history_count(branch) for branch in branches(problem)]
    return sum(counts), sum(counts) / max(*counts, 1)


def plan(team: Team, problem: Problem, options: Options, ranks: int, reporter: Reporter) -> Plan:
    if problem.finds_substeps:
        discrete = lowered(problem)
        problem = enough_for(problem, discrete.levels[:, probes(discrete)[:, -1]])
        reporter.note(f'"auto" is likely to take {plural(problem.substeps, "substep")}, and to try others first.')
    return plan_from(problem, options, *measure(team, problem, options, ranks, reporter))


def plan_from(problem: Problem, options: Options, schedule: SweepSchedule, rates: Rates) -> Plan:
    ranks = schedule.ranks
    discrete = schedule.discrete
    histories = schedule.histories
    found = forecast(schedule, rates)
    total, sweeps = sweeps_of(problem)
    sweeps *= TRIAL_GRIDS if problem.finds_substeps else 1
    seconds = sweeps * (found.seconds + (BRANCH_SECONDS if problem.unknowns else 0))
    solver = choose_solver(options, problem, [count * math.ceil(sweeps) for count in histories], ranks)
    printed, corrected = paper_operations(discrete.rules.level_count, problem.steps)
    return Plan(
        solver.method,
        ranks,
        total,
        min(solver.time_limit(options), (options.work_limit or math.inf) / ranks) if solver.takes_turns else seconds,
        seconds,
        found.stages,
        rates.memory,
        (schedule.store_bytes + found.log) * (2 if sweeps > 1 else 1),
        steps_within(3600 / sweeps, schedule, rates),
        useful_ranks(schedule, rates),
        found.bottleneck,
        {"paper": printed, "paper_corrected": corrected, "ours": our_operations(Layout(discrete), histories)},
        _ranges(problem),
    )


def _ranges(problem: Problem) -> dict[str, tuple[float, float]] | None:
    every = branches(problem)
    if len(every) * problem.steps * problem.substeps > MOST_STEPS:
        return {state.name: (-math.inf, math.inf) for state in problem.states}
    found = [reach for branch in every if (reach := reachable_ranges(lowered(branch)))]
    if not found:
        return None
    return {
        state.name: (
            min(float(reach.low[k].min()) for reach in found),
            max(float(reach.high[k].max()) for reach in found),
        )
        for k, state in enumerate(problem.states)
    }
