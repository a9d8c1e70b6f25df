"""A control that the user offers as a start: from a run, a CSV file or Python, on any grid."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..discrete import Discrete, Simulator
from ..errors import ProblemError
from ..problem import Problem
from ..problem.exports.spreadsheet import Wanted, read_columns
from ..problem.place import Place
from ..problem.text import read_text
from ..progress import Reporter
from .controls import control_values, why_inadmissible
from .record import Record, load_record

HeldValues = tuple[Floats, Floats]
"""Times, and the value that holds from each."""


def read_guess(source: Any, problem: Problem, discrete: Discrete, reporter: Reporter) -> Floats | None:
    """Return the guess at the middle of each step, of shape (controls, steps), or None for a run with no control."""
    series = _series(source, problem, reporter)
    if series is None:
        reporter.warn("The guess is a run that found no control, so it is not used.")
        return None
    middles = problem.start + (np.arange(problem.steps) + 0.5) * problem.h
    if problem.unknowns:  # the horizon may be one of them, so the guess is spread over it
        first, last = series[0][0][[0, -1]]
        middles = first + (middles - problem.start) / problem.horizon * (last - first) / max(
            1 - 1 / len(series[0][0]), 0.5
        )
    values = np.array([held[np.maximum(np.searchsorted(times, middles, "right") - 1, 0)] for times, held in series])
    is_checked = not (problem.unknowns or problem.is_under_way)  # the last plan, shifted, is nobody's claim
    if is_checked and (reason := why_inadmissible(problem, Simulator(discrete).stepwise(values))):
        reporter.warn(
            f"On this grid the guess breaks {reason}. It is used only as a place to start from.", of_grid=True
        )
    return values


def _series(source: Any, problem: Problem, reporter: Reporter) -> list[HeldValues] | None:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if not path.is_dir() and path.suffix != ".h5":
            return _from_csv(path, problem, reporter)
        source = load_record(path, {})
    if not isinstance(source, Record):
        values = control_values(problem, source, "guess")
        if not values.size:
            raise ProblemError("guess: it has no values.\nGive each control a list, which is spread over the horizon.")
        return [(problem.start + np.arange(len(row)) * problem.horizon / len(row), row) for row in values]
    controls: Mapping[str, Floats] = (source.polished or source).controls
    return [(source.times[:-1], row) for row in control_values(problem, controls, "guess")] if controls else None


def _from_csv(path: Path, problem: Problem, reporter: Reporter) -> list[HeldValues]:
    """Read a file with the time in its first column and a column for each control, as trajectory.csv has."""
    text = read_text(path, place := Place("guess"))
    reporter.warn(*place.warnings)
    series = []
    for control in problem.controls:
        polished = f"{control.name} (polished)"
        column = polished if polished in text else control.name
        _, times, values = read_columns(text, Wanted(column), Place(str(path)))
        assert isinstance(times, np.ndarray)
        rows = [k for k in np.argsort(times) if not np.isnan(values[k])]  # no control acts at T
        series.append((times[rows], values[rows]))
    return series
