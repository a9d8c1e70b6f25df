"""How far to trust what a method found: simulate the control again, replay it, polish it; or say why there is none."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..analysis.close_calls import round_off_warning
from ..analysis.edges import missed_warning
from ..analysis.polish import polish
from ..analysis.refinement import Refinement, sampled_times
from ..analysis.replay import Replay, grid_warning, replay, violation_warning
from ..analysis.stiffness import grid_to_blame, stiffness_warning
from ..arrays import Floats
from ..discrete import Discrete, Simulator, Trajectory
from ..discrete.probes import probes
from ..errors import Stopped
from ..parallel import Team
from ..problem import Problem
from ..progress import Reporter
from ..search import why_infeasible
from .controls import by_name
from .methods import Outcome
from .record import Paths, Polished


@dataclass
class Assessment:
    cost: float = math.inf
    states: Paths = field(default_factory=dict)
    controls: Paths = field(default_factory=dict)
    replay: Replay | None = None
    polished: Polished | None = None
    reason: str | None = None


def assess(
    team: Team, problem: Problem, discrete: Discrete, outcome: Outcome, polishing: bool, reporter: Reporter
) -> Assessment:
    if not outcome.cost > -math.inf:
        raise problem.place.error("the costs add up to more than a double can hold", "Scale them down.")
    if outcome.met_non_finite:
        reporter.warn("Some histories led to a state or a cost that is not finite, and were left out as inadmissible.")
    if outcome.stopped and outcome.cost == math.inf:
        return Assessment()
    refinement = Refinement(problem)
    reporter.warn(*missed_warning(refinement.edges.missed(sampled_times(discrete.grid)), problem))
    if outcome.cost == math.inf:
        return Assessment(reason=_why_no_control(team, problem, discrete, outcome.proven, reporter))
    history = np.array(outcome.history)
    path = Simulator(discrete)(discrete.held(history))
    found = Assessment(_checked_cost(path, outcome.cost, reporter), *by_name(problem, path))
    if outcome.stopped:
        found.replay = Replay(None, None, None, "the run was stopped")
        return found
    values = discrete.levels[:, history]
    found.replay = replay(refinement, values)
    reporter.warn(*round_off_warning(discrete, [history], found.cost))
    reporter.warn_of_grid(*grid_warning(problem, found.cost, float(np.abs(path.costs()).sum()), found.replay))
    reporter.warn(*violation_warning(problem, found.replay, "this control"), *stiffness_warning(path))
    if polishing:
        found.polished = _polished(team, refinement, discrete, values, reporter)
    return found


def _why_no_control(team: Team, problem: Problem, discrete: Discrete, proven: bool, reporter: Reporter) -> str | None:
    if not proven:
        reporter.warn(*grid_to_blame(problem, discrete, list(probes(discrete).T)))
        return None
    try:
        diagnosis = team.ask([0], why_infeasible)[0]
    except Stopped:
        return "No history is admissible."
    reporter.warn(*round_off_warning(discrete, diagnosis.histories, math.inf))
    reporter.warn(*grid_to_blame(problem, discrete, diagnosis.histories))
    return diagnosis.reason


def _checked_cost(path: Trajectory, kernel_cost: float, reporter: Reporter) -> float:
    """The plain simulator's cost, which is also a check on the kernel."""
    cost = path.cost()
    if not abs(cost - kernel_cost) <= 1e-7 * np.nansum(np.abs(path.costs())) + 1e-14:
        reporter.warn(
            f"Round-off decides this problem: the cost is {kernel_cost:.10g} in the kernel and {cost:.10g} in the "
            "simulator, so do not rely on the answer. Look for an unstable equation, or a jump that a state hits."
        )
    return cost if cost < math.inf else kernel_cost


def _polished(team: Team, refinement: Refinement, discrete: Discrete, start: Floats, reporter: Reporter) -> Polished:
    problem = refinement.problem
    reporter.progress("Polishing", None)
    values, why = polish(problem, discrete, start, lambda: team.worker.signalled)
    if why:
        reporter.warn(f"Polishing changed nothing: {why}.")
    path = Simulator(discrete)(np.repeat(values, discrete.grid.per_stage, axis=1))
    states, controls = by_name(problem, path)
    replayed = replay(refinement, values)
    reporter.warn(*violation_warning(problem, replayed, "the polished control"))
    return Polished(float(path.costs().sum()), controls, states, replayed)
