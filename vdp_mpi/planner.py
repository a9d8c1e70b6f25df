"""The Python interface for planning again and again."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .api import Result, led
from .errors import ProblemError
from .feedback import saving
from .feedback.loop import Loop
from .feedback.passing import read_applied, read_measured
from .modelling.declarations import table_data
from .modelling.draft import plain
from .parallel import Team
from .problem import Functions, ProblemLike, as_problem, functions_of
from .problem.place import suggest
from .progress import Reporter
from .run.options import KEYWORDS, Options
from .run.record import Record

_NOT_SAVED = "guess", "out"


class _Once(Reporter):
    """Each result has all its warnings, but the log gets none that the last plan had too."""

    def __init__(self, shown: list[str]) -> None:
        super().__init__()
        self._shown = shown

    def show_warning(self, text: str) -> None:
        if text not in self._shown:
            super().show_warning(text)


def _as_written(data: Any) -> Any:
    """Return a pair or a Series as the keys of a table. The reader says what is wrong with anything else."""
    if isinstance(data, tuple | list) and len(data) == 2:
        return plain(table_data(*data))
    return plain(table_data(data, None) if hasattr(data, "to_numpy") else data)


class Planner:
    """Model predictive control with the whole past in memory: `plan`, apply, `advance`, `update`, and again."""

    def __init__(
        self,
        problem: ProblemLike,
        receding: bool = True,
        *,
        set: Mapping[str, Any] | None = None,
        functions: Functions | None = None,
        comm: Any = None,
        **keywords: Any,
    ) -> None:
        """
        Args:
            problem: A problem file, a dict, a Model or a Problem. Its start is the present.
            receding: Whether each plan covers `steps` steps from the present. If not, each ends at T.
            set: Parameters or top-level keys to replace, as in `solve`.
            functions: The Python functions that its formulas call.
            comm: An MPI communicator, all of whose ranks must then make the same calls.
            keywords: The other keywords of `solve`, for each plan. `guess` is for the first, which may also take
                2 s whatever the `time_limit`. `out` is a folder in which each plan replaces the files of the last,
                and saves the planner.
        """
        functions = {**functions_of(problem), **(functions or {})}
        self._take(Loop(as_problem(problem, set, functions, 0 if receding else None)), comm, keywords)

    def _take(self, loop: Loop, comm: Any, keywords: dict[str, Any]) -> None:
        for name in keywords.keys() - KEYWORDS:
            raise ProblemError(f"Planner: there is no keyword {name!r}.\n{suggest(name, KEYWORDS)}")
        self._loop, self._comm, self._options = loop, comm, Options.checked(**keywords)
        self._keywords = {name: value for name, value in keywords.items() if name not in _NOT_SAVED}
        self._warnings: list[str] = []

    def __repr__(self) -> str:
        return f"<Planner: at t = {self.time:g}, after {self._loop.passed} steps>"

    @property
    def time(self) -> float:
        """The present."""
        return self._loop.problem.start + self._loop.passed * self._loop.problem.h

    def plan(self) -> Result:
        """Return the best way on from the present. Its `cost` is what is still to come.

        If no plan is admissible, its `controls` are the nearest miss, its `cost` is None, and its `reason` says so.
        """
        began, loop, options = time.monotonic(), self._loop, self._options
        problem = loop.posed()

        def work(team: Team) -> Record:
            record = loop.solved(team, problem, options, _Once(self._warnings), began)
            if options.out:
                saving.write_plan(options.out, loop.planned(record), record, self._keywords)
            return record

        result = led(work, self._comm, problem.functions, is_lent=True)
        self._loop, self._warnings = loop.planned(result), result.warnings
        return replace(result, _posed=problem if problem.present else None)

    def advance(self, controls: Mapping[str, Any] | float, measured: Mapping[str, Any] | None = None) -> None:
        """Let one step pass. What has happened is never inadmissible.

        Args:
            controls: The value that each control had in it, by name; on its levels or off them.
            measured: Any states at its end, by name. Their differences from the model's stay, as jumps do.
        """
        problem = self._loop.problem
        applied, states = np.array(read_applied(problem, controls)), read_measured(problem, measured)
        if self._loop.must_choose and self._loop.choices is None:
            self.plan()
        self._loop = self._loop.advanced(applied).measuring(states)

    def update(self, set: Mapping[str, Any] | None = None, tables: Mapping[str, Any] | None = None) -> None:
        """Take new parameters or forecasts, for the future alone.

        Args:
            set: New values of parameters, or of top-level keys such as a cost.
            tables: New data for tables, by name: a pair (at, values), a pandas Series, or the keys of a table. Its
                times are on the problem's clock, and do not count from the present.
        """
        before = self._loop.problem.warnings
        if isinstance(tables, Mapping):
            tables = {name: _as_written(data) for name, data in tables.items()}
        self._loop = self._loop.updated(set, tables)
        if self._loop.passed:
            _Once(list(before)).warn(*self._loop.new_warnings())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that `load` needs to go on to the file at `path`, as JSON. With `comm`, only rank 0 writes."""
        if self._comm is None or self._comm.rank == 0:
            saving.save(Path(path), self._loop, self._keywords)

    @staticmethod
    def load(
        path: str | os.PathLike[str], *, functions: Functions | None = None, comm: Any = None, **keywords: Any
    ) -> Planner:
        """Return a planner that goes on from where a saved one stood.

        Args:
            path: The file that `save` wrote, or the folder that was given as `out`.
            functions: The problem's Python functions, which are not stored.
            comm: As for a new planner.
            keywords: Keywords of `solve`, in place of the saved ones. `out` is not saved.
        """
        saved, planner = saving.load(Path(path), functions or {}), Planner.__new__(Planner)
        planner._take(saved.loop, comm, saved.keywords | keywords)
        return planner
