"""Run the sweep or the search, and say in one form what it found."""

import math
from dataclasses import dataclass, field
from functools import partial

from ..errors import Stopped
from ..kernels.tree import History
from ..parallel import Team
from ..problem import Problem
from ..progress import Reporter
from ..search import Aids, Search, State
from ..store import RunFolder
from ..sweep import StageRow, Sweep, continuation
from .options import Options

FULL_PER_RANK = 10**11
IMPLICIT_STEP = 30  # explicit ones, in time
AUTO_TIME_LIMIT = 60.0


@dataclass
class Outcome:
    method: str
    history: History = ()
    cost: float = math.inf
    nearest: History = ()
    """The history that came closest, if none is admissible."""
    floor: float = -math.inf
    proven: bool = False
    resumed: bool = False
    met_non_finite: bool = False
    nodes: int = 0
    stages: list[StageRow] = field(default_factory=list)
    stopped: str | None = None

    @property
    def status(self) -> str:
        if self.cost < math.inf:
            return "optimal" if self.proven else "feasible"
        return "infeasible" if self.proven else "unknown"


def choose_method(asked: str, problem: Problem, histories: list[int], ranks: int) -> str:
    if asked == "auto":
        work = problem.substeps * (IMPLICIT_STEP if problem.scheme == "implicit" else 1)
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
    outcome.proven = True
    outcome.met_non_finite = sweep.ledger.met_non_finite
    outcome.nodes = schedule.reached[-1]
    return outcome


def by_search(team: Team, folder: RunFolder, deadline: float, gap: float, aids: Aids, reporter: Reporter) -> Outcome:
    saved = folder.load("search")
    state = State.restored(saved) if saved else State()
    Search(team, state, reporter, folder.save, gap, aids).run(deadline, folder.load("bounds") or ())
    return Outcome(
        "search",
        history=state.best.history,
        cost=state.best.cost,
        nearest=state.nearest.history,
        floor=state.floor,
        proven=state.proven,
        resumed=bool(saved),
        met_non_finite=state.met_non_finite,
        nodes=state.nodes,
        stopped="a signal" if team.worker.signalled and not state.proven else None,
    )
