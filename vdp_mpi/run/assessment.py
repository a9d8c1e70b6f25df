"""How far to trust what a method found: simulate the control again, replay it, polish it; or say why there is none."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from .. import search
from ..analysis.close_calls import round_off_warning
from ..analysis.edges import missed_warning
from ..analysis.instants import skipped_instants
from ..analysis.nearest import Nearest, miss_report, nearest_miss
from ..analysis.refinement import Refinement, sampled_times
from ..analysis.replay import Replay, grid_warning, no_replay, replay, replay_warning, violation_warning
from ..analysis.round_off import refuse_breach
from ..analysis.stiffness import grid_to_blame, stiffness_warning
from ..arrays import Floats, Ints
from ..discrete import Trajectory, path_of
from ..discrete.probes import probes
from ..parallel.worker import within_limit
from ..progress import Reporter, in_words
from .controls import by_name
from .guard import Guard
from .methods import Attempt, Solver
from .polishing import polished, within_limits
from .record import Paths, Polished

FOR_REPLAY = 0.8  # seconds before the deadline, which the checks must leave to the replay


@dataclass
class Assessment:
    cost: float = math.inf
    states: Paths = field(default_factory=dict)
    controls: Paths = field(default_factory=dict)
    replay: Replay | None = None
    polished: Polished | None = None
    reason: str | None = None
    needs_luck: bool = False


Save = Callable[[Assessment], None]


def assess(solver: Solver, attempt: Attempt, guess: Floats | None, deadline: float, save: Save) -> Assessment:
    """Simulate, check, replay and polish the attempt's control.

    Only the simulation of the control is essential. All else is cut at the deadline, but the polish has its own.
    `save` gets the assessment before the polish, which may be long, and which runs compiled code that is not ours.
    """
    reporter, problem, outcome = solver.reporter, attempt.problem, attempt.outcome
    reporter.warn(*problem.warnings)
    if not outcome.cost > -math.inf:
        raise problem.place.error("the costs add up to more than a double can hold", "Scale them down.")
    if outcome.met_non_finite:
        unsolved = ", or to a step with no solution in reach" if problem.solves_equations else ""
        reporter.warn(
            f"Some histories led to a state or a cost that is not finite{unsolved}, and were left out as inadmissible."
        )
    guard = Guard(solver.team.worker, reporter, deadline)
    starts = within_limits(problem, guess)
    if outcome.cost == math.inf:
        is_brief = outcome.stopped or (problem.is_under_way and not solver.options.polish)
        return Assessment() if is_brief else _without_control(guard, solver, attempt, starts, save)
    found = _with_control(guard, attempt, solver.options.tighten)
    if not solver.options.polish or outcome.stopped:
        return found
    save(found)
    return replace(found, polished=polished(guard, problem, attempt.discrete, [attempt.controls, *starts]))


def _with_control(guard: Guard, attempt: Attempt, tightens: bool) -> Assessment:
    reporter, problem, discrete = guard.reporter, attempt.problem, attempt.discrete
    history = np.array(attempt.outcome.history)
    path = path_of(discrete, history)
    refuse_breach(problem, path)
    found = Assessment(_checked_cost(path, attempt.outcome.cost, reporter), *by_name(problem, path))
    if attempt.outcome.stopped:
        return replace(found, replay=no_replay("the run was stopped"))
    if problem.is_under_way:  # the checks of the grid would take longer than a plan, and say the same each time
        return replace(found, replay=no_replay("only a planner's first plan is replayed"))
    checks, refinement = guard.until(guard.deadline - FOR_REPLAY), cache(lambda: Refinement(problem))
    reporter.warn(*checks.warnings("what the grid skips", lambda: _skipped(attempt, refinement)))
    reporter.warn(*checks.warnings("round-off", lambda: round_off_warning(discrete, [history], found.cost)))
    stiff = guard.warnings("stability", lambda: stiffness_warning(problem, path))
    if not problem.is_continuous:
        return replace(found, replay=Replay(float(path.costs().sum()), 0.0, 0.0))
    replayed = guard.attempt(lambda: replay(refinement(), path), no_replay)
    scale = float(np.abs(path.costs()).sum())
    doubts = replay_warning(replayed, "the control") + grid_warning(problem, found.cost, scale, replayed)
    reporter.warn(*doubts, of_grid=True)
    reporter.warn(*violation_warning(problem, replayed, "this control", not tightens), *stiff)
    return replace(found, replay=replayed)


def _skipped(attempt: Attempt, refinement: Callable[[], Refinement]) -> list[str]:
    """Return warnings of the instants and the pulses that fall between the grid's points."""
    problem, grid = attempt.problem, attempt.discrete.grid
    missed = refinement().edges.missed(sampled_times(grid)) if problem.is_continuous else []
    return [*skipped_instants(problem, grid), *missed_warning(missed, problem)]


def _without_control(guard: Guard, solver: Solver, attempt: Attempt, starts: list[Floats], save: Save) -> Assessment:
    problem, discrete, outcome = attempt.problem, attempt.discrete, attempt.outcome
    reason, near = _diagnosis(guard, solver, attempt)
    nearest: Nearest | None = guard.attempt(lambda: nearest_miss(discrete, near), lambda _: None)
    warn = guard.reporter.warn
    warn(*guard.warnings("what the grid skips", lambda: _skipped(attempt, lambda: Refinement(problem))))
    if outcome.proven:
        warn(*guard.warnings("round-off", lambda: round_off_warning(discrete, near, math.inf)))
    suspects = near if outcome.proven else [*near, *probes(discrete).T]
    warn(*guard.warnings("stability", lambda: grid_to_blame(problem, discrete, suspects)))
    found, polishing = None, solver.options.polish
    if polishing:
        save(Assessment(reason=reason or None))
        own = [discrete.levels[:, history] for history in ([nearest.history] if nearest else suspects[:1])]
        found = polished(guard, problem, discrete, own + starts)
    if nearest and (nearest.is_end_equality or not outcome.proven):
        reason += " " + miss_report(problem, nearest, with_cure=not found, polishing=polishing)
    if problem.unknowns and reason:
        reason = f"With {in_words(problem.chosen)}, as one case of the unknowns: {reason.strip()}"
    return Assessment(
        polished=found, reason=reason.strip() or None, needs_luck=bool(nearest and nearest.is_end_equality)
    )


def _diagnosis(guard: Guard, solver: Solver, attempt: Attempt) -> tuple[str, list[Ints]]:
    """Return why no history is admissible, if that is proven, and some histories that came near."""
    near = [np.array(attempt.outcome.nearest)] if attempt.outcome.nearest else []

    def diagnose() -> tuple[str, list[Ints]]:
        solver.install(attempt.discrete)
        diagnosis = solver.team.ask([0], within_limit(search.why_infeasible))[0]
        return diagnosis.reason, near + diagnosis.histories

    if not attempt.outcome.proven:
        return "", near
    return guard.attempt(diagnose, lambda why: (f"No history is admissible. The diagnosis is missing: {why}.", near))


def _checked_cost(path: Trajectory, kernel_cost: float, reporter: Reporter) -> float:
    """Return the plain simulator's cost, which is also a check on the kernel."""
    cost = path.cost()
    if not abs(cost - kernel_cost) <= 1e-7 * np.nansum(np.abs(path.costs())) + 1e-14:
        reporter.warn(
            f"Round-off decides this problem: the cost is {kernel_cost:.10g} in the kernel and {cost:.10g} in the "
            "simulator, so do not rely on the answer. Look for an unstable equation, or a jump that a state hits."
        )
    return cost if cost < math.inf else kernel_cost
