"""How far to trust what a method found: simulate the control again, replay it, polish it; or say why there is none."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..analysis.close_calls import round_off_warning
from ..analysis.edges import missed_warning
from ..analysis.instants import skipped_instants
from ..analysis.nearest import miss_report, nearest_miss
from ..analysis.polish import polish
from ..analysis.refinement import Refinement, sampled_times
from ..analysis.replay import Replay, grid_warning, replay, violation_warning
from ..analysis.round_off import refuse_breach
from ..analysis.stiffness import grid_to_blame, stiffness_warning
from ..arrays import Floats, Ints
from ..discrete import Discrete, Simulator, Trajectory
from ..discrete.probes import probes
from ..errors import Stopped
from ..parallel import Team
from ..problem import Problem
from ..progress import Reporter, in_words
from ..search import why_infeasible
from .controls import by_name, stage_times
from .methods import Attempt, Outcome, Solver
from .record import Paths, Polished


@dataclass
class Assessment:
    cost: float = math.inf
    states: Paths = field(default_factory=dict)
    controls: Paths = field(default_factory=dict)
    replay: Replay | None = None
    polished: Polished | None = None
    reason: str | None = None
    needs_luck: bool = False


def assess(solver: Solver, attempt: Attempt, guess: Floats | None) -> Assessment:
    team, reporter, polishing = solver.team, solver.reporter, solver.options.polish
    problem, discrete, outcome = attempt.problem, attempt.discrete, attempt.outcome
    reporter.warn(*problem.warnings)
    if not outcome.cost > -math.inf:
        raise problem.place.error("the costs add up to more than a double can hold", "Scale them down.")
    if outcome.met_non_finite:
        unsolved = ", or to a step with no solution in reach" if discrete.grid.is_implicit else ""
        reporter.warn(
            f"Some histories led to a state or a cost that is not finite{unsolved}, and were left out as inadmissible."
        )
    if outcome.stopped and outcome.cost == math.inf:
        return Assessment()
    refinement, starts = Refinement(problem), _within_limits(problem, guess)
    reporter.warn(*skipped_instants(problem, discrete.grid))
    if problem.is_continuous:
        reporter.warn(*missed_warning(refinement.edges.missed(sampled_times(discrete.grid)), problem))
    if outcome.cost == math.inf:
        solver.install(discrete)
        return _without_control(team, refinement, discrete, outcome, starts if polishing else None, reporter)
    history = np.array(outcome.history)
    path = Simulator(discrete)(discrete.held(history))
    refuse_breach(problem, path)
    found = Assessment(_checked_cost(path, outcome.cost, reporter), *by_name(problem, path))
    if outcome.stopped:
        found.replay = Replay(None, None, None, "the run was stopped")
        return found
    values = discrete.levels[:, history]
    found.replay = replay(refinement, path)
    reporter.warn(*round_off_warning(discrete, [history], found.cost))
    reporter.warn_of_grid(*grid_warning(problem, found.cost, float(np.abs(path.costs()).sum()), found.replay))
    reporter.warn(*violation_warning(problem, found.replay, "this control"), *stiffness_warning(problem, path))
    if polishing:
        found.polished = _polished(team, refinement, discrete, [values, *starts], reporter)
    return found


def _why_no_control(
    team: Team, problem: Problem, discrete: Discrete, outcome: Outcome, reporter: Reporter
) -> tuple[str, list[Ints]]:
    """Also some histories that came near."""
    near = [np.array(outcome.nearest)] if outcome.nearest else []
    if not outcome.proven:
        reporter.warn(*grid_to_blame(problem, discrete, list(probes(discrete).T)))
        return "", near
    try:
        diagnosis = team.ask([0], why_infeasible)[0]
    except Stopped:
        return "No history is admissible.", near
    near += diagnosis.histories
    reporter.warn(*round_off_warning(discrete, near, math.inf))
    reporter.warn(*grid_to_blame(problem, discrete, near))
    return diagnosis.reason, near


def _without_control(
    team: Team,
    refinement: Refinement,
    discrete: Discrete,
    outcome: Outcome,
    starts: list[Floats] | None,
    reporter: Reporter,
) -> Assessment:
    """`starts` is None unless a polish is wanted."""
    problem = refinement.problem
    reason, near = _why_no_control(team, problem, discrete, outcome, reporter)
    nearest = nearest_miss(discrete, near)
    polished = None
    if starts is not None:
        own = [discrete.levels[:, nearest.history]] if nearest else []
        polished = _polished(team, refinement, discrete, own + starts, reporter)
    if nearest and (nearest.is_end_equality or not outcome.proven):
        reason += " " + miss_report(problem, nearest, with_cure=not polished, polishing=starts is not None)
    if problem.unknowns and reason:
        reason = f"With {in_words(problem.chosen)}, as one case of the unknowns: {reason.strip()}"
    return Assessment(
        polished=polished, reason=reason.strip() or None, needs_luck=bool(nearest and nearest.is_end_equality)
    )


def _checked_cost(path: Trajectory, kernel_cost: float, reporter: Reporter) -> float:
    """The plain simulator's cost, which is also a check on the kernel."""
    cost = path.cost()
    if not abs(cost - kernel_cost) <= 1e-7 * np.nansum(np.abs(path.costs())) + 1e-14:
        reporter.warn(
            f"Round-off decides this problem: the cost is {kernel_cost:.10g} in the kernel and {cost:.10g} in the "
            "simulator, so do not rely on the answer. Look for an unstable equation, or a jump that a state hits."
        )
    return cost if cost < math.inf else kernel_cost


def _polished(
    team: Team, refinement: Refinement, discrete: Discrete, starts: list[Floats], reporter: Reporter
) -> Polished | None:
    """The best that comes of these starts, which need not be admissible."""
    reporter.progress("Polishing", None)
    found = [polish(refinement.problem, discrete, start, lambda: team.worker.signalled) for start in starts]
    if found and all(why for _, why in found):
        reporter.warn(f"Polishing changed nothing: {found[0][1]}.")
    answers = [answer for answer, _ in found if answer]
    if not answers:
        return None
    problem, path = min(answers, key=lambda answer: answer[1].costs().sum())
    refinement = refinement if problem is refinement.problem else Refinement(problem)
    states, controls = by_name(problem, path)
    replayed = replay(refinement, path)
    reporter.warn(*violation_warning(problem, replayed, "the polished control"))
    return Polished(float(path.costs().sum()), controls, states, replayed, problem.chosen, stage_times(problem))


def _within_limits(problem: Problem, guess: Floats | None) -> list[Floats]:
    """The guess as a start for the polish: each control within its min and max, or on its nearest value."""
    if guess is None:
        return []
    rows = [
        np.clip(row, *control.span) if control.span else control.levels[control.nearest_levels(row)]
        for control, row in zip(problem.controls, guess)
    ]
    return [np.array(rows)]
