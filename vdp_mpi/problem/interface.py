"""The Problem that users hold, and the ways to come by one."""

from __future__ import annotations

import copy
import itertools
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from .choices import settle
from .margins import KEY, with_margins, without_margins
from .model import Choice, ContinuousProblem, Functions, Written
from .place import Place, shown
from .reader import model_of, read, read_file
from .scope import Scope


class Problem(ContinuousProblem):
    """A checked problem. Its interface is `from_file`, `from_dict` and `to_dict`; the fields may change."""

    @staticmethod
    def from_file(path: str | os.PathLike[str], functions: Functions | None = None) -> Problem:
        """Read and check a problem file.

        Args:
            path: The file. Its tables' files are relative to it.
            functions: The Python functions that its formulas call, by name. They take and return NumPy arrays.
        """
        return as_problem(Path(path), None, functions)

    @staticmethod
    def from_dict(data: Mapping[str, Any], functions: Functions | None = None) -> Problem:
        """Check the contents of a problem file.

        Args:
            data: Those contents, which may hold NumPy arrays. Its tables' files are relative to the working folder.
            functions: As in `from_file`.
        """
        return as_problem(data, None, functions)

    def to_dict(self) -> dict[str, Any]:
        """Return the problem as plain JSON data that stands alone, with its tables written out."""
        return copy.deepcopy(self.document)

    def __repr__(self) -> str:
        states = ", ".join(state.name for state in self.states)
        controls = ", ".join(control.name for control in self.controls)
        return f"<Problem: states {states}; controls {controls}; {self.steps} steps>"


class Source(ABC):
    """Something that writes a problem file, as a Model does."""

    _functions: Functions

    @abstractmethod
    def _written(self) -> tuple[dict[str, Any], Place]:
        """Return the file, unchecked, and the place that its errors are to name."""


ProblemLike = Problem | Source | Mapping[str, Any] | str | os.PathLike[str]


def functions_of(source: ProblemLike) -> Functions:
    """Return the Python functions that a problem brings along."""
    if isinstance(source, Source):
        return source._functions
    return source.functions if isinstance(source, Problem) else {}


def as_problem(
    source: ProblemLike,
    changes: Mapping[str, Any] | None = None,
    functions: Functions | None = None,
    shift: int | None = None,
) -> Problem:
    """Read any kind of problem, with `changes` to its keys or parameters. With a `shift`, the horizon recedes."""
    changes, choice = changes or {}, Choice(shift=shift)
    if not isinstance(changes, Mapping):
        raise Place("set").error(f"expected a dict, not {shown(changes)}", 'Write set={"steps": 20}.')
    if isinstance(source, Problem):
        if not (changes or source.functions or shift != source.shift):  # a function may give other values by now
            return source
        model = read(source.written, source.place, source.functions, changes, choice)
    elif isinstance(source, Source):
        document, place = source._written()
        model = read(Written(document, Path(), {}), place, {**source._functions, **(functions or {})}, changes, choice)
    elif isinstance(source, str | os.PathLike):
        model = read_file(Path(source), functions or {}, changes, choice)
    else:
        model = read(Written(source, Path(), {}), Place("problem"), functions or {}, changes, choice)
    return Problem(**vars(model))


def fixed(problem: Problem, unknowns: Mapping[str, float] | None = None, substeps: int | None = None) -> Problem:
    """Return the problem with other values for its unknowns, or for "substeps": "auto"."""
    choice = Choice(problem.chosen | dict(unknowns or {}), substeps or problem.substeps, problem.shift)
    if choice.unknowns == problem.chosen and (choice.substeps == problem.substeps or not problem.finds_substeps):
        return problem
    return _read_again(problem, choice)


def branches(problem: Problem) -> list[Problem]:
    """Return the problem for each combination of the unknowns' levels, which is the first branching of the tree."""
    if not problem.unknowns:
        return [problem]
    levels = itertools.product(*(unknown.levels.tolist() for unknown in problem.unknowns))
    found = [_read_again(problem, Choice(dict(zip(problem.chosen, values)), shift=problem.shift)) for values in levels]
    substeps = math.lcm(problem.substeps, *(branch.substeps for branch in found))  # the events must fit them all
    return [fixed(branch, None, substeps) for branch in found]


def receded(problem: Problem, shift: int) -> Problem:
    """Return the problem with T this many steps beyond its first place."""
    return _read_again(problem, Choice(problem.chosen, problem.substeps, shift))


def with_other_margins(problem: Problem, margins: list[dict[str, Any]]) -> Problem:
    """Return the problem with this `constraint_margins`. The rest is not read again, so it may have begun."""
    document = problem.document | {KEY: margins}
    scope = Scope(Written(document, Path(), {}), problem.place, problem.functions)
    settle(scope, Choice(problem.chosen, problem.substeps, problem.shift))
    written = problem.written._replace(document=problem.written.document | {KEY: margins})
    return with_margins(scope, replace(without_margins(problem), document=document, written=written))


def _read_again(problem: Problem, choice: Choice) -> Problem:
    model = model_of(Scope(Written(problem.document, Path(), {}), problem.place, problem.functions), choice)
    kept = {key: getattr(problem, key) for key in ("document", "written", "gaps", "timed_tables")}
    return Problem(**vars(replace(model, **kept)))
