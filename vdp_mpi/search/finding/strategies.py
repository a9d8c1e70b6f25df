"""The ways to find a control. Each runs on one rank, as a job that is paused whenever its budget is spent."""

import math

import numpy as np

from ... import clock
from ...arrays import Floats, Ints, spread
from ...discrete import Discrete, Simulator
from ...discrete.quadratic import quadratic
from ...kernels.tree import History
from ...parallel import Worker
from ..bound import Parcel, unpacked
from ..incumbent import Incumbent
from ..jobs import checkpoint
from ..settings import Settings
from .annealing import Annealing
from .local_search import LocalSearch
from .relaxation import MAX_VARIABLES, STRONGEST, RelaxationSolver
from .relaxed import Relaxed, relaxed
from .rounding import SUM_UP_BEAM, ModelScore, OwedScore, recommended, summed_up
from .sampling import basins

MENDING = 0.1  # the work of making one control admissible
FEASIBILITY_FIRST = 1e3  # the weight of the violation, at which the cost hardly counts
REHEATED = 0.4  # how far along its schedule a cooling from a good control begins
CONSTANTS = 32  # the most constant controls that are tried
COARSE_VARIABLES = 100  # the variables of a first relaxation, if the problem is too long to relax whole
MOST_MISSES = 3  # rounds of recommended changes that find nothing admissible


def simple_controls(guess: Floats | None, local: LocalSearch, worker: Worker) -> None:
    """Try the controls that stay on one level, and the guess. If none is admissible, try a narrow beam."""
    discrete = local.kernel.discrete
    count = discrete.levels.shape[1]
    constants = spread(count, CONSTANTS).astype(np.int32)
    local.best_among(np.tile(constants, (discrete.steps, 1)), local.best)
    if guess is not None:
        local.offer(on_levels(discrete, guess))
    if not local.best.history:
        local.beam(16)


def greedy_beam(width: int, local: LocalSearch, worker: Worker) -> None:
    """Run a beam that keeps the nodes that have cost least so far, and descend from its best."""
    if (start := local.beam(width)).cost < math.inf:
        local.descend(start)


def guided_beam(bounds: Parcel, width: int, local: LocalSearch, worker: Worker) -> None:
    """Run a beam that keeps the nodes with the lowest bounds, and descend from its best."""
    bound = unpacked(bounds, worker)
    start = local.beam(width, bound.lower, bound.kernel)
    if start.cost < math.inf:
        local.descend(start)


def anneal(start: History, known: float, work: float, local: LocalSearch, worker: Worker) -> None:
    """Cool a fresh population, or reheat and cool copies of `start`, and descend from the best history found."""
    Annealing(local, start, _first_weight(known)).cool(work, REHEATED if start else 0.0)
    if local.best.history:
        local.descend(local.best)


def _first_weight(known: float) -> float:
    """Return the first weight of the violation.

    Until a control is known, the cost must not steer a start away from the few that may be admissible.
    """
    return 1.0 if known < math.inf else FEASIBILITY_FIRST


def first_relaxation(
    coarse: Discrete | None, guess: Floats | None, settings: Settings, local: LocalSearch, worker: Worker
) -> None:
    """Relax and round, from the guess or from the middle of the levels.

    `coarse` is the problem with fewer substeps, if it has many. A long problem also starts on blocks of stages.
    """
    discrete = coarse or local.kernel.discrete
    problem = relaxed(discrete, False)
    finest = RelaxationSolver(problem)
    first = finest if finest.is_unblocked else RelaxationSolver(problem, COARSE_VARIABLES)
    if guess is not None:
        first.start_at(problem.coordinates[list(on_levels(discrete, guess))])
    _descend_and_round(local, first, math.inf, settings, math.inf)
    if len(first.v) < len(finest.v):
        local.steps += 1
        finest.start_at(first.v[first.block_of])
        _descend_and_round(local, finest, local.best.cost, settings, math.inf)


def restart(
    coarse: Discrete | None,
    start: History,
    by_weights: bool,
    known: float,
    settings: Settings,
    local: LocalSearch,
    worker: Worker,
) -> None:
    """Relax and round from this history, or from one of a random sample if `start` is empty."""
    problem = relaxed(coarse or local.kernel.discrete, by_weights)
    relaxation = RelaxationSolver(problem)
    relaxation = relaxation if relaxation.is_unblocked else RelaxationSolver(problem, COARSE_VARIABLES)
    relaxation.start_at(problem.coordinates[list(start) or _in_another_basin(local, known)])
    _descend_and_round(local, relaxation, known, settings, settings.restart_work)


def _in_another_basin(local: LocalSearch, known: float) -> Ints:
    """Draw a start from a new sample. Its very best is seldom drawn, since that mostly lies in the known basin."""
    starts = basins(local, _first_weight(known))
    return starts[:, local.rng.geometric(0.6) % starts.shape[1]]


def on_levels(discrete: Discrete, controls: Floats) -> tuple[int, ...]:
    """Round controls of shape (controls, steps) to a history that keeps the rules. Values on a level stay there."""
    span = np.maximum(np.ptp(discrete.levels, axis=1), 1e-300)
    inside = np.clip(controls.T, discrete.levels.min(axis=1), discrete.levels.max(axis=1))
    return summed_up(discrete.rules, discrete.levels.T / span, inside / span)


def _descend_and_round(
    local: LocalSearch, relaxation: RelaxationSolver, known: float, settings: Settings, most: float
) -> None:
    """Solve a relaxation with at most `most` work, round it, and improve the result.

    The final descent is skipped if the rounding does not beat the `known` cost, since the basin is then no better.
    """
    began, due = clock.spent(), settings.first_rounding
    for _ in relaxation.descend():
        if (work := clock.spent() - began) > most:
            break
        if work > due and most == math.inf:  # so that a run which is stopped has something to show
            local.offer(
                summed_up(local.kernel.rules, relaxation.problem.coordinates, relaxation.v[relaxation.block_of])
            )
            local.steps += 1
            due = 2 * work
        checkpoint()
    start = _rounded(local, relaxation)
    start = _by_recommended_changes(local, relaxation.problem, start, (clock.spent() - began) / 2)
    if start.cost >= known and known < math.inf:
        return
    local.descend(_mended(local, start))


def _rounded(local: LocalSearch, relaxation: RelaxationSolver) -> Incumbent:
    """Round a relaxation in several ways, and return the best result."""
    coordinates, wanted = relaxation.problem.coordinates, relaxation.v[relaxation.block_of]
    starts = [local.offer(summed_up(local.kernel.rules, coordinates, wanted))]
    if relaxation.model and relaxation.is_unblocked:
        starts.append(local.beam(256, ModelScore(relaxation)))
    if all(each.cost == math.inf for each in starts):  # the relaxed control rides along a constraint
        starts.append(local.beam(SUM_UP_BEAM, OwedScore(coordinates, wanted)))
    return min((each for each in starts if each.history), key=lambda each: each.cost)


def _by_recommended_changes(local: LocalSearch, problem: Relaxed, current: Incumbent, work: float) -> Incumbent:
    """Improve a history by the changes that a quadratic model recommends, with a new model after each.

    Random moves are cheaper for a long descent, so this stops after `work`.
    """
    simulator = Simulator(problem.with_strength(STRONGEST))
    variables = np.arange(len(current.history) * problem.coordinates.shape[1]).reshape(len(current.history), -1).T
    misses, end = 0, clock.spent() + work
    while misses < MOST_MISSES and clock.spent() < end and variables.size <= MAX_VARIABLES:
        history = np.array(current.history, np.int32)
        if np.isnan(problem.coordinates[history]).any():
            break
        model = quadratic(simulator.stepwise(problem.coordinates[history].T), variables)
        candidates = recommended(model, problem.coordinates, history)
        better = local.best_among(candidates, current)
        if better.cost == math.inf:
            better, misses = local.offer(tuple(candidates[:, 0].tolist())), misses + 1
        elif better is current:
            break
        current = better
    return current


def _mended(local: LocalSearch, start: Incumbent) -> Incumbent:
    """Return the start, after annealing it briefly with the constraints as penalties if it breaks one."""
    if start.cost < np.inf or not local.kernel.discrete.constrained:
        return start
    return min(Annealing(local, start.history).cool(MENDING, 0.7), local.best, key=lambda each: each.cost)
