"""The Python interface."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from .arrays import Floats
from .discrete import Simulator
from .errors import ProblemError
from .parallel import Team
from .problem import Functions, ProblemLike, as_problem, fixed, functions_of
from .progress import Reporter
from .run import pipeline
from .run.controls import by_name, control_values, split_unknowns, stage_times, why_inadmissible
from .run.methods import lowered
from .run.options import DEFAULT_STORE_LIMIT, Options
from .run.record import Answer, Record, Simulation, load_record
from .run.substeps import enough_for
from .store import borrow
from .studies.query import query


class Result(Record):
    """What `solve` returns: the fields of result.json, `query` and `report`."""

    def query(
        self,
        history: Sequence[Any] | Mapping[str, Any] | Floats,
        time_limit: float = 10,
        *,
        measured: Mapping[str, Any] | None = None,
    ) -> Answer:
        """Return the best way on from a history, and the cost that is still to come.

        Args:
            history: The control's values so far, on its levels or off them: a list, or a dict of lists.
            time_limit: The most seconds for a search, where the run does not know the answer.
            measured: The states at the end of the history, by name. Their differences from the model's stay.
        """
        return Team().lead(lambda team: query(team, self, history, measured, time_limit, Reporter()))

    def _repr_html_(self) -> str:
        from .report.page import glance

        return glance(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the page of `vdp-mpi report` to this file. It also serves a run with Python functions."""
        from .report.page import write_page  # it loads Matplotlib

        write_page(self, Path(path))


def _one_core(team: Team) -> AbstractContextManager[object]:
    """BLAS would start a thread for each core on each rank. Only libraries that are loaded can be limited."""
    if team.rank == 0:
        import_module("scipy.linalg")
    return threadpool_limits(1)


def solve(
    problem: ProblemLike,
    *,
    out: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
    method: str = "auto",
    time_limit: float | None = None,
    store_limit: int | str = DEFAULT_STORE_LIMIT,
    grain: int | None = None,
    backend: str = "auto",
    polish: bool = False,
    functions: Functions | None = None,
    comm: Any = None,
    gap: float | None = None,
    guess: Any = None,
    seed: int = 0,
    work_limit: float | None = None,
    tighten: bool = False,
) -> Result:
    """Solve a problem file, a dict, a Model or a Problem. The keywords are the options of the command line.

    With `comm`, every rank of that communicator must make the call, and each gets the result or the same error.
    """
    functions = dict(functions_of(problem)) | dict(functions or {})

    def work(team: Team) -> Record:
        options = Options.checked(
            out, method, time_limit, store_limit, grain, backend, polish, gap, guess, seed, work_limit, tighten
        )
        began = time.monotonic()
        return pipeline.solve(team, as_problem(problem, set, functions), options, Reporter(), began).result

    return led(work, comm, functions, is_lent=out is None)


def led(work: Callable[[Team], Record], comm: Any, functions: Functions, is_lent: bool) -> Result:
    """Return on every rank the result of this work on rank 0. Its store `is_lent` if no run folder keeps it."""
    team = Team(comm, local=dict(functions))
    with _one_core(team) if team.size > 1 else nullcontext():
        record = team.lead(work)
    if is_lent and record._archive:
        record = replace(record, _archive=borrow(record._archive, team.rank))
    return Result(**vars(replace(record, _functions=functions)))


def simulate(problem: ProblemLike, controls: Any) -> Simulation:
    """The states and the discrete cost of a control: name to N values, which need not be levels.

    Each unknown's name stands among them, with its one value.
    """
    problem = as_problem(problem)
    unknowns, controls = split_unknowns(problem, controls, "controls")
    if missing := [name for name in problem.chosen if name not in unknowns]:
        raise ProblemError(f"controls: the unknown {missing[0]} has no value.\nGive it one, beside the controls.")
    problem = fixed(problem, unknowns)
    values = control_values(problem, controls, "controls")
    if values.shape[1] != problem.steps:
        raise ProblemError(f"controls: {values.shape[1]} values are given.\nGive {problem.steps}, one for each step.")
    problem = enough_for(problem, values)
    discrete = lowered(problem)
    path = Simulator(discrete).stepwise(values)
    reason = why_inadmissible(problem, path)
    states, named = by_name(problem, path)
    return Simulation(math.inf if reason else path.cost(), stage_times(problem), states, named, reason)


def load_result(path: str | os.PathLike[str], functions: Functions | None = None) -> Result:
    """The result in a run folder, or in its store.h5. `query` needs the `functions` that the problem had, if any."""
    return Result(**vars(load_record(Path(path), functions or {})))
