"""Run the sweep or the search, and say in one form what it found."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

from ..analysis.instants import refuse_lost_instants
from ..analysis.stiffness import coarser
from ..arrays import Floats
from ..discrete import Discrete, count_histories, lower
from ..errors import Stopped
from ..kernels.tree import History
from ..parallel import Team
from ..problem import Problem
from ..problem.model import COMPARISON_RULE
from ..progress import Reporter, in_words
from ..search import Aids, Mark, Search, State
from ..store import ArchiveWriter, RunFolder
from ..sweep import Schedule, StageRow, Sweep, continuation
from .install import backend_used, install_kernel
from .options import Options

FULL_PER_RANK = 10**11
IMPLICIT_STEP = 30  # explicit ones, in time
USUAL_SUBSTEPS = 32  # in all the grids that "auto" tries
AUTO_TIME_LIMIT = 60.0


@dataclass
class Outcome:
    method: str
    history: History = ()
    cost: float = math.inf
    nearest: History = ()
    """The history that came closest, if none is admissible."""
    miss: float = math.inf
    floor: float = -math.inf
    proven: bool = False
    resumed: bool = False
    met_non_finite: bool = False
    nodes: int = 0
    stages: list[StageRow] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    band: Floats | None = None
    wants_more_time: bool = False
    """Whether the bound had steps left that did not fit."""
    stopped: str | None = None

    @property
    def status(self) -> str:
        if self.cost < math.inf:
            return "optimal" if self.proven else "feasible"
        return "infeasible" if self.proven else "unknown"


def choose_method(asked: str, problem: Problem, histories: list[int], ranks: int) -> str:
    if asked == "auto":
        substeps = max(problem.substeps, USUAL_SUBSTEPS) if problem.finds_substeps else problem.substeps
        work = substeps * (IMPLICIT_STEP if problem.scheme == "implicit" else 1)
        return "full" if sum(histories) * work <= FULL_PER_RANK * ranks else "search"
    return asked


def time_limit(options: Options, method: str) -> float:
    if options.time_limit:
        return options.time_limit
    return AUTO_TIME_LIMIT if options.method == "auto" and method == "search" else math.inf


def by_sweep(sweep: Sweep) -> Outcome:
    schedule, outcome = sweep.schedule, Outcome("full")
    try:
        if schedule.histories[-1]:
            outcome.resumed = sweep.prepare()
            archive, outcome.stages = sweep.run()
            task = partial(continuation, archive, schedule.deepest, ())
            outcome.cost, outcome.history = sweep.team.ask([0], task)[0]
    except Stopped:
        sweep.team.halt()
        cause = "a signal" if sweep.team.worker.signalled else "the time limit"
        return Outcome("full", resumed=outcome.resumed, stopped=cause)
    outcome.proven, outcome.floor = True, outcome.cost
    outcome.met_non_finite = sweep.ledger.met_non_finite
    outcome.nodes = schedule.reached[-1]
    return outcome


def by_search(search: Search, folder: RunFolder, deadline: float, resumed: bool) -> Outcome:
    state = search.state
    search.run(deadline, folder.load("bounds") or ())
    return Outcome(
        "search",
        history=state.best.history,
        cost=state.best.cost,
        nearest=state.nearest.history,
        miss=state.nearest.cost,
        floor=state.floor,
        proven=state.proven,
        resumed=resumed,
        met_non_finite=state.met_non_finite,
        nodes=state.nodes,
        marks=state.marks,
        band=search.band(),
        wants_more_time=not state.proven and search.tightening.wants_more_time,
        stopped="a signal" if search.team.worker.signalled and not state.proven else None,
    )


@dataclass(frozen=True)
class Attempt:
    problem: Problem
    """With its unknowns and its substeps fixed."""
    discrete: Discrete
    outcome: Outcome
    writer: ArchiveWriter


class Solver:
    """Runs one method on one fixed problem after another."""

    def __init__(self, team: Team, options: Options, method: str, guess: Floats | None, reporter: Reporter) -> None:
        self.team, self.options, self.method, self.reporter = team, options, method, reporter
        self.backend = options.backend
        self.guess = guess
        """At first the user's, and then the best control that a search has found."""
        self._installed: Discrete | None = None

    def install(self, discrete: Discrete) -> None:
        if discrete is not self._installed:
            asked = "numpy" if self.backend == "numpy" else self.options.backend  # a compiler fails only once
            self.backend = install_kernel(self.team, discrete, asked, self.reporter, at_once=self.method == "search")
            self._installed = discrete

    def attempt(self, problem: Problem, folder: RunFolder, deadline: float, rival: float = math.inf) -> Attempt:
        """It goes on from whatever work the folder holds."""
        team, options, discrete = self.team, self.options, lowered(problem)
        self.install(discrete)
        self.reporter.subject = in_words(
            problem.chosen | ({"substeps": problem.substeps} if problem.finds_substeps else {})
        )
        writer = ArchiveWriter(folder, COMPARISON_RULE)
        if self.method == "full":
            histories = count_histories(discrete.rules, problem.steps)
            limit = folder.manifest.store_limit
            schedule = Schedule(discrete, histories, limit, team.size, options.grain, self.backend)
            outcome = by_sweep(Sweep(team, schedule, folder, writer, self.reporter, deadline))
        else:
            saved = folder.load("search")
            state = replace(State.restored(saved) if saved else State(), rival=rival)
            aids = Aids(coarser(problem, discrete), self.guess)
            search = Search(team, state, self.reporter, folder.save, options.gap, aids)
            outcome = by_search(search, folder, deadline, bool(saved))
            if outcome.cost < rival:  # the next branch, or the next grid, starts from it
                self.guess = discrete.levels[:, list(outcome.history)]
            self.backend = backend_used(team, self.backend, self.reporter)
        self.reporter.subject = ""
        return Attempt(problem, discrete, outcome, writer)


@lru_cache(maxsize=1)
def lowered(problem: Problem) -> Discrete:
    """The same object each time, so that its kernel is installed once."""
    discrete = lower(problem)
    refuse_lost_instants(problem, discrete.grid)
    return discrete
