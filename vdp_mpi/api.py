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
    """What `solve` returns. Its attributes are the keys of result.json, with NumPy arrays for the lists.

    In a notebook it shows its verdict and its main plot.
    """

    def query(
        self,
        history: Sequence[Any] | Mapping[str, Any] | Floats,
        time_limit: float = 10,
        *,
        measured: Mapping[str, Any] | None = None,
    ) -> Answer:
        """Return the best way on from a history, and the cost that is still to come.

        The answer has `value`, `control`, `continuation`, `unknowns`, `proven` and `lower_bound`.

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
        """Write the page of `vdp-mpi report` to the file at `path`. It also serves a run with Python functions."""
        from .report.page import write_page  # it loads Matplotlib

        write_page(self, Path(path))


def _one_core(team: Team) -> AbstractContextManager[object]:
    """Limit BLAS to one thread, and not one for each core on each rank. Only a loaded library can be limited."""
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
    """Find the best control. The keywords are the options of the command line.

    Args:
        problem: The path of a problem file, its contents as a dict, a Model or a Problem.
        out: The run folder. An unfinished run of the same problem there goes on. By default no folder is kept.
        set: New values for parameters or top-level keys, or fixed ones for unknowns, by name.
        method: "full" sweeps every admissible history, and "search" skips those that cannot win. "auto" sweeps if
            there are few enough, unless the sweep may not end within `time_limit` and there is no `out` to keep it.
        time_limit: The most seconds. By default there is no limit, or 60 if "auto" picks a search.
        store_limit: The most of a sweep's value function that goes to disk: bytes, a text such as "2GB", or "all".
        grain: A stage of a sweep gets one worker for this many histories. By default its work decides.
        backend: "c" or "numpy". "auto" takes C if it can.
        polish: Whether controls and unknowns with `min` and `max` may then leave their levels. The outcome is in
            `polished`, and is not proven.
        functions: The Python functions that the formulas call, by name.
        comm: An MPI communicator. All its ranks must make the call, and each gets the result or the same exception.
        gap: A search stops once cost − bound ≤ gap·|cost|.
        guess: A control to start from: a Result, a run folder, a CSV file, or lists to spread over the horizon.
        seed: The seed of all that is random in a search.
        work_limit: A search stops, repeatably, after this much counted work. A unit is about a second of one core.
        tighten: Whether to give margins to the constraints that break between the grid's points, and solve again.
            The status and the bound then belong to the tightened problem.
    """
    functions = dict(functions_of(problem)) | dict(functions or {})
    given = out, method, time_limit, store_limit, grain, backend, polish, gap, guess, seed, work_limit, tighten

    def work(team: Team) -> Record:
        options, began = Options.checked(*given), time.monotonic()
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
    """Return the `cost`, `times`, `states` and `controls` of a given control on the grid.

    If it breaks a rule or a constraint, `cost` is inf and `reason` says which.

    Args:
        problem: As in `solve`.
        controls: A value for each step, as a list, or a dict of lists by name. They need not be levels, and may lie
            beyond `min` and `max`. Each unknown stands among them, with one number.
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
    """Return the result of an earlier solve.

    Args:
        path: Its run folder, or the store.h5 in that.
        functions: The Python functions that its problem had. They are not stored, and `query` and `report` need them.
    """
    return Result(**vars(load_record(Path(path), functions or {})))
