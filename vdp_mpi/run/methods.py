"""The sweep and the search behind one interface, which says in one form what each found."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, ClassVar

from ..analysis.instants import refuse_lost_instants
from ..analysis.stiffness import coarser
from ..arrays import Floats
from ..discrete import Discrete, count_histories, lower
from ..errors import Stopped
from ..kernels import BACKENDS
from ..kernels.tree import History
from ..older.search import migrated
from ..older.shards import take_in_shards
from ..parallel import Team
from ..problem import Problem
from ..problem.model import COMPARISON_RULE
from ..progress import Reporter, in_words
from ..search import Limit, Mark, PartStatistics, RoundsRow, Settings, is_within
from ..store import ArchiveWriter, RunFolder
from ..sweep import StageRow, Sweep, SweepSchedule, continuation
from .install import backend_used, install_kernel
from .options import Options

FULL_PER_RANK = 10**11
IMPLICIT_STEP = 30  # explicit ones, in time
USUAL_SUBSTEPS = 32  # in all the grids that "auto" tries
UNROLLED_PLAN = 10**7  # histories
AUTO_TIME_LIMIT = 60.0
COMPILING = 2.0  # seconds for which a sweep may wait for its kernel
SWEEP_SAFETY = 3  # on the rough guess of a sweep's time


@dataclass
class Outcome:
    history: History = ()
    cost: float = math.inf
    nearest: History = ()
    """The history that came closest, if none is admissible."""
    miss: float = math.inf
    floor: float = -math.inf
    proven: bool = False
    resumed: bool = False
    is_refuted: bool = False
    """Whether a control has cost less than a bound, so that no earlier floor is to be trusted."""
    met_non_finite: bool = False
    nodes: int = 0
    stages: list[StageRow] = field(default_factory=list)
    rounds: list[RoundsRow] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    band: Floats | None = None
    statistics: list[PartStatistics] = field(default_factory=list)
    stopped: str | None = None

    @property
    def status(self) -> str:
        if self.cost < math.inf:
            return "optimal" if self.proven else "feasible"
        return "infeasible" if self.proven else "unknown"


def by_sweep(sweep: Sweep) -> Outcome:
    schedule, outcome = sweep.schedule, Outcome()
    try:
        if schedule.histories[-1]:
            outcome.resumed = sweep.prepare(take_in_shards)
            archive, outcome.stages = sweep.run()
            task = partial(continuation, archive, schedule.deepest, ())
            outcome.cost, outcome.history = sweep.team.ask([0], task)[0]
    except Stopped:
        sweep.team.halt()
        cause = "a signal" if sweep.team.worker.signalled else "the time limit"
        return Outcome(resumed=outcome.resumed, stopped=cause)
    outcome.proven, outcome.floor = True, outcome.cost
    outcome.met_non_finite = sweep.ledger.met_non_finite
    outcome.nodes = schedule.reached[-1]
    return outcome


@dataclass(frozen=True)
class Attempt:
    problem: Problem
    """The problem, with its unknowns and its substeps fixed."""
    discrete: Discrete
    outcome: Outcome
    writer: ArchiveWriter

    @property
    def controls(self) -> Floats:
        """The values of the best history's controls, of shape (controls, steps)."""
        return self.discrete.levels[:, list(self.outcome.history)]

    def with_outcome(self, **changes: Any) -> "Attempt":
        """Return the attempt with these fields of its outcome replaced."""
        return replace(self, outcome=replace(self.outcome, **changes))


class Solver(ABC):
    """Runs one method on one fixed problem after another."""

    method: ClassVar[str]
    takes_turns: ClassVar[bool]
    """Whether it has an answer wherever it is stopped, so that several problems can share the time."""
    stores_values: ClassVar[bool]
    """Whether its run holds V, from which `query` can read an answer."""
    most_histories: ClassVar[float]
    """It takes only problems with fewer than this."""

    def __init__(self, team: Team, options: Options, guess: Floats | None, reporter: Reporter) -> None:
        self.team, self.options, self.reporter = team, options, reporter
        self.backend = options.backend
        self.guess = guess
        """The control to start from: at first the user's, and then the best that a search has found."""
        self._installed: Discrete | None = None

    @classmethod
    def time_limit(cls, options: Options) -> float:
        return options.time_limit or math.inf

    @staticmethod
    @abstractmethod
    def effort(histories: str, took: str, is_interrupted: bool) -> str:
        """Return the summary's words for a run on these histories."""

    @abstractmethod
    def in_words(self) -> str:
        """Say what it does with the histories, to be followed by their number."""

    @abstractmethod
    def is_settled(self, floor: float, cost: float) -> bool:
        """Whether a problem with this bound is of no more interest, when another has this cost."""

    @abstractmethod
    def _solve(self, attempt: Attempt, folder: RunFolder, limit: Limit, length: float, rival: float) -> Outcome: ...

    def store_limit(self, discrete: Discrete) -> int | None:
        """Return the limit with which a run of this problem begins. The run keeps it when it is resumed."""
        return self.options.store_limit

    def install(self, discrete: Discrete) -> None:
        """Put the problem's kernel on the ranks.

        A search begins without the compiler, unless work alone limits it and it is thus meant to be repeated.
        """
        if discrete is not self._installed:
            asked = "numpy" if self.backend == "numpy" else self.options.backend  # a compiler fails only once
            at_once = self.takes_turns and bool(self.options.time_limit or not self.options.work_limit)
            unrolls = not self.options.is_plan or self._repays_unrolling(discrete)
            self.backend = install_kernel(self.team, discrete, asked, self.reporter, at_once, unrolls)
            self._installed = discrete

    def _repays_unrolling(self, discrete: Discrete) -> bool:
        """Return whether a plan is long enough to write out its last stages, which takes longer than most plans."""
        return not self.takes_turns and count_histories(discrete.rules, discrete.steps)[-1] > UNROLLED_PLAN

    def attempt(
        self, problem: Problem, folder: RunFolder, limit: Limit, length: float = math.inf, rival: float = math.inf
    ) -> Attempt:
        """Solve a problem, going on from whatever work the folder holds.

        A search ends after `length` work on each rank.
        """
        attempt = Attempt(problem, lowered(problem), Outcome(), ArchiveWriter(folder, COMPARISON_RULE))
        self.install(attempt.discrete)
        self.reporter.subject = in_words(
            problem.chosen | ({"substeps": problem.substeps} if problem.finds_substeps else {})
        )
        outcome = self._solve(attempt, folder, limit, length, rival)
        self.reporter.subject = ""
        return replace(attempt, outcome=outcome)


class Sweeping(Solver):
    method, takes_turns = "full", False
    stores_values, most_histories = True, 2**63

    @staticmethod
    def effort(histories: str, took: str, is_interrupted: bool) -> str:
        return f"Ran for {took}" if is_interrupted else f"{histories} in {took}"

    def in_words(self) -> str:
        return "a sweep of all"

    def is_settled(self, floor: float, cost: float) -> bool:
        return floor >= cost

    def _solve(self, attempt: Attempt, folder: RunFolder, limit: Limit, length: float, rival: float) -> Outcome:
        schedule = self._schedule(attempt.discrete, folder.manifest.store_limit)
        return by_sweep(Sweep(self.team, schedule, folder, attempt.writer, self.reporter, limit.deadline))

    def store_limit(self, discrete: Discrete) -> int | None:
        return self._schedule(discrete, self.options.store_limit).worthwhile_limit()

    def _schedule(self, discrete: Discrete, store_limit: int | None) -> SweepSchedule:
        histories = count_histories(discrete.rules, discrete.steps)
        backend = "c" if self.backend == "auto" else self.backend  # a run may stop before it has a kernel
        return SweepSchedule(discrete, histories, store_limit, self.team.size, self.options.grain, backend)


class Searching(Solver):
    method, takes_turns = "search", True
    stores_values, most_histories = False, math.inf

    @staticmethod
    def effort(histories: str, took: str, is_interrupted: bool) -> str:
        return f"A search among {histories} for {took}"

    @classmethod
    def time_limit(cls, options: Options) -> float:
        return options.time_limit or (math.inf if asked_solver(options) else AUTO_TIME_LIMIT)

    def in_words(self) -> str:
        seconds = self.time_limit(self.options)
        return f"a search, for at most {seconds:g} s, among" if seconds < math.inf else "a search among"

    def is_settled(self, floor: float, cost: float) -> bool:
        return is_within(cost, floor, self.options.gap)

    def _solve(self, attempt: Attempt, folder: RunFolder, limit: Limit, length: float, rival: float) -> Outcome:
        from ..search import Instance, Search

        team, options, discrete = self.team, self.options, attempt.discrete
        saved = migrated(folder.load("search"))
        coarse, place = coarser(attempt.problem, discrete), folder.work / "diagram"
        settings = Settings().for_a_plan(limit.length(team.size)) if options.is_plan else Settings()
        instance = Instance(team.worker.kernel, options.gap, options.seed, self.guess, coarse, settings, place)
        search = Search(team, instance, self.reporter, saved, partial(folder.save, "search"))
        known = search.known
        known.rival = rival
        search.run(limit, length)
        if known.best.cost < rival:  # the next branch, or the next grid, starts from it
            self.guess = discrete.levels[:, list(known.best.history)]
        self.backend = backend_used(team, self.backend, self.reporter)
        return Outcome(
            history=known.best.history,
            cost=known.best.cost,
            nearest=known.nearest.history,
            miss=known.nearest.cost,
            floor=known.floor,
            proven=known.proven,
            resumed=bool(saved),
            is_refuted=bool(known.refuted),
            met_non_finite=known.met_non_finite,
            nodes=known.nodes,
            rounds=search.timers.rows,
            marks=search.marks,
            band=search.band(),
            statistics=search.statistics(),
            stopped="a signal" if team.worker.signalled and not known.proven else None,
        )


SOLVERS: dict[str, type[Solver]] = {solver.method: solver for solver in (Sweeping, Searching)}


def asked_solver(options: Options) -> type[Solver] | None:
    """Return the solver that the options call for; None if they leave the choice open."""
    return SOLVERS.get(options.method) or (Searching if options.work_limit else None)


def choose_solver(options: Options, problem: Problem, histories: list[int], ranks: int) -> type[Solver]:
    if asked := asked_solver(options):
        return asked
    substeps = max(problem.substeps, USUAL_SUBSTEPS) if problem.finds_substeps else problem.substeps
    work = substeps * (IMPLICIT_STEP if problem.solves_equations else 1)
    return Sweeping if sum(histories) * work <= FULL_PER_RANK * ranks else Searching


def sweep_may_be_lost(options: Options, discrete: Discrete, histories: list[int], ranks: int) -> bool:
    """Return whether a sweep may meet the time limit, with no run folder to go on from. It would then leave nothing."""
    if options.out or not options.time_limit:
        return False
    is_compiled = options.backend != "numpy" and not discrete.calls_python
    seconds = sum(histories) * BACKENDS["c" if is_compiled else "numpy"].seconds_per_node(discrete) / ranks
    return COMPILING * is_compiled + SWEEP_SAFETY * seconds > options.time_limit


@lru_cache(maxsize=1)
def lowered(problem: Problem) -> Discrete:
    """Return the discrete form. It is the same object each time, so that its kernel is installed once."""
    discrete = lower(problem)
    refuse_lost_instants(problem, discrete.grid)
    return discrete
