"""The plan to follow when none is admissible: the optimum of cost + weight × the sum of the constraints' misses."""

import math
from dataclasses import replace

import numpy as np

from .. import clock
from .. import formula as fm
from ..arrays import Floats
from ..discrete import Discrete, Simulator, violation, worst_miss
from ..discrete.before import before_of
from ..discrete.simulate import finite
from ..parallel import Team
from ..problem import Problem
from ..progress import Reporter
from ..run.controls import by_name, why_inadmissible
from ..run.install import install_kernel
from ..run.methods import lowered
from ..run.options import Options
from ..run.record import Record
from ..search import Instance, Limit, Search, Settings

PRECEDENCE = 1e6  # the first control's miss is worth this many times its cost, so the cost only breaks ties
LEAST_SHARE = 0.25  # of the time limit: what the search gets at least, even if that is beyond the limit
USUAL_WORK = 10.0  # where no limit is given


def with_nearest_miss(
    team: Team,
    problem: Problem,
    result: Record,
    start: Floats | None,
    options: Options,
    began: float,
    reporter: Reporter,
) -> Record:
    """Return the result with the controls and states of the nearest miss, searched for from `start`."""
    discrete = lowered(problem)
    start = _staying(problem) if start is None else start
    soft = _softened(discrete, start)
    install_kernel(team, soft, options.backend, reporter, at_once=bool(options.time_limit), unrolls=False)
    limit = _limit(options, began)
    settings = Settings().for_a_plan(limit.length(team.size))
    instance = Instance(team.worker.kernel, seed=options.seed, guess=start, settings=settings)
    search = Search(team, instance, reporter)
    search.run(limit)
    best = search.known.best
    values = discrete.levels[:, list(best.history)] if best.cost < math.inf else _staying(problem)
    path = Simulator(discrete).stepwise(values)
    states, controls = by_name(problem, path)
    if not (broken := why_inadmissible(problem, path)):  # the search for a plan had just not found it yet
        return replace(result, status="feasible", cost=path.cost(), states=states, controls=controls, reason=None)
    miss = worst_miss(path)
    broken = f"{miss.where} by {miss.amount:.3g}" if best.cost < math.inf and miss.label else broken
    verdict = "No plan is admissible" if result.status == "infeasible" else "No admissible plan was found in time"
    reason = f"{verdict} from t = {problem.start:g}. This is the nearest miss, which breaks {broken}."
    reporter.warn(reason)
    return replace(result, states=states, controls=controls, unknowns=problem.chosen, reason=reason)


def _limit(options: Options, began: float) -> Limit:
    """Return what is left of the time for a plan that `began` then, and its work once more."""
    if not options.time_limit:
        return Limit(work=options.work_limit or USUAL_WORK)
    left = began + options.time_limit - clock.now()
    return Limit(max(left, LEAST_SHARE * options.time_limit), options.work_limit or math.inf)


def _staying(problem: Problem) -> Floats:
    """Return the control that stays on the level nearest to its last value."""
    last = [np.nan_to_num(np.array([before_of(control, problem).value])) for control in problem.controls]
    levels = [control.levels[control.nearest_levels(value)] for control, value in zip(problem.controls, last)]
    return np.repeat(levels, problem.steps, axis=1)


def _softened(discrete: Discrete, start: Floats) -> Discrete:
    path = Simulator(discrete).stepwise(start)
    miss = worst_miss(path).amount
    weight = PRECEDENCE * (np.abs(finite(path.costs())).sum() or 1.0) / (miss if 0 < miss < math.inf else 1.0)
    kinds = []
    for kind in discrete.kinds:
        penalties = [fm.apply("*", float(weight), violation(condition.holds)) for condition in kind.conditions]
        kinds.append(kind.with_penalties(penalties))
    return replace(discrete, kinds=tuple(kinds))
