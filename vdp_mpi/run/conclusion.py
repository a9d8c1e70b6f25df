"""From what a method found to a Record: simulate the control, check it, replay it and polish it."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..analysis.close_calls import round_off_warning
from ..analysis.edges import missed_warning
from ..analysis.polish import polish
from ..analysis.refinement import Refinement, sampled_times
from ..analysis.replay import Replay, advice, replay, violation_warning
from ..analysis.stiffness import grid_to_blame, stiffness_warning
from ..arrays import Floats
from ..discrete import Discrete, Simulator, Trajectory
from ..discrete.probes import probes
from ..errors import Stopped
from ..formula import evenly_spaced
from ..kernels.tree import History
from ..parallel import Team
from ..problem import Problem
from ..progress import Reporter
from ..search import why_infeasible
from ..sweep import StageRow
from .record import Paths, Polished, Record, Seconds


@dataclass
class Outcome:
    """What either method knows when it ends."""

    method: str
    backend: str = ""
    history: History = ()
    cost: float = math.inf
    floor: float = -math.inf
    proven: bool = False
    resumed: bool = False
    met_non_finite: bool = False
    nodes: int = 0
    stages: list[StageRow] = field(default_factory=list)
    stopped: str | None = None


def stage_times(problem: Problem) -> Floats:
    return evenly_spaced(0.0, problem.horizon, problem.steps + 1)


def by_name(problem: Problem, path: Trajectory) -> tuple[Paths, Paths]:
    """The states and the controls at the stages."""
    stride = path.discrete.grid.per_stage
    states = {state.name: row[::stride].copy() for state, row in zip(problem.states, path.x)}
    return states, {control.name: row[::stride].copy() for control, row in zip(problem.controls, path.u)}


def conclude(
    team: Team,
    problem: Problem,
    discrete: Discrete,
    outcome: Outcome,
    polishing: bool,
    reporter: Reporter,
) -> Record:
    if not outcome.cost > -math.inf:
        raise problem.place.error("the costs add up to more than a double can hold", "Scale them down.")
    found = outcome.cost < math.inf
    status = ("optimal" if found else "infeasible") if outcome.proven else "feasible" if found else "unknown"
    reason = outcome.stopped and f"Stopped by {outcome.stopped}."
    if outcome.met_non_finite:
        reporter.warn("Some histories led to a state or a cost that is not finite, and were left out as inadmissible.")
    cost, states, controls, replayed, polished = None, Paths(), Paths(), None, None
    if not outcome.stopped:
        refinement = Refinement(problem)
        reporter.warn(*missed_warning(refinement.edges.missed(sampled_times(discrete.grid)), problem))
    if found:
        path = Simulator(discrete)(discrete.held(np.array(outcome.history)))
        cost, (states, controls) = _checked_cost(problem, path, outcome.cost, reporter), by_name(problem, path)
        values = np.array(list(controls.values()))
        replayed = Replay(None, None, None, "the run was stopped")
        if not outcome.stopped:
            replayed = replay(refinement, values)
            reporter.warn(*round_off_warning(discrete, [np.array(outcome.history)], cost))
            reporter.warn(*advice(problem, cost, float(np.abs(path.costs()).sum()), replayed), *stiffness_warning(path))
        if polishing and not outcome.stopped:
            polished = _polished(team, refinement, discrete, values, reporter)
    elif outcome.proven:
        reason = "No history is admissible."
        with suppress(Stopped):
            diagnosis = team.ask([0], why_infeasible)[0]
            reason = diagnosis.reason
            reporter.warn(*round_off_warning(discrete, diagnosis.histories, math.inf))
            reporter.warn(*grid_to_blame(problem, discrete, diagnosis.histories))
    elif not outcome.stopped:
        reporter.warn(*grid_to_blame(problem, discrete, list(probes(discrete).T)))
    bound = (
        cost if outcome.proven and outcome.method == "full" else min(outcome.floor, math.inf if cost is None else cost)
    )
    return Record(
        status,
        cost,
        bound if bound is not None and math.isfinite(bound) else None,
        stage_times(problem),
        states,
        controls,
        outcome.method,
        outcome.backend,
        ranks=team.size,
        resumed=outcome.resumed,
        interrupted=bool(outcome.stopped),
        nodes=outcome.nodes,
        stages=outcome.stages,
        seconds=Seconds(0, 0, 0),
        replay=replayed,
        polished=polished,
        reason=reason,
        warnings=reporter.warnings,
        _document=problem.document,
    )


def _checked_cost(problem: Problem, path: Trajectory, kernel_cost: float, reporter: Reporter) -> float:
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
    values, why = polish(problem, discrete, start, lambda: team.seat.signalled)
    if why:
        reporter.warn(f"Polishing changed nothing: {why}.")
    path = Simulator(discrete)(np.repeat(values, discrete.grid.per_stage, axis=1))
    states, controls = by_name(problem, path)
    replayed = replay(refinement, values)
    reporter.warn(*violation_warning(problem, replayed, "the polished control"))
    return Polished(float(path.costs().sum()), controls, states, replayed)
