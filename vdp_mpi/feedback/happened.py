"""A CSV file of what has happened, laid out as trajectory.csv is.

A row has a time, the controls that were applied in the step from then, and any states that were measured then.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..problem import Problem
from ..problem.exports.cells import folded, is_gap, read_sheet
from ..problem.exports.spreadsheet import Wanted, read_columns
from ..problem.exports.timestamps import Timestamps
from ..problem.place import Place, shown
from ..problem.text import read_text

LATE = 0.05  # of a step: by this much a row may miss the start of its step, as the readings of a job do
MOST_STEPS = 1_000_000

ByStep = dict[int, float]


class Happened(NamedTuple):
    controls: list[ByStep]
    states: list[ByStep]

    @property
    def present(self) -> int:
        """The number of steps that have passed."""
        ends = [step + 1 for own in self.controls for step in own] + [step for own in self.states for step in own]
        return max(ends, default=0)

    def measured(self, step: int) -> dict[int, float]:
        return {state: own[step] for state, own in enumerate(self.states) if step in own}

    def applied(self, problem: Problem, known: Floats, place: Place) -> Floats:
        """Return controls × the steps from those that are `known` to the present. A gap holds the value before it."""
        first = known.shape[1]
        steps = np.arange(first, max(self.present, first))
        rows = []
        for control, own, earlier in zip(problem.controls, self.controls, known):
            if changed := [step for step, value in own.items() if step < first and value != earlier[step]]:
                place.warn(
                    f"{place.source}: {control.name} at t = {problem.start + changed[0] * problem.h:g} is not what the "
                    "saved planner was told, and that stands. To take in the whole file anew, delete planner.json."
                )
            row = np.append(earlier[-1] if first else np.nan, [own.get(step, np.nan) for step in steps.tolist()])
            if len(missing := steps[np.isnan(row[1:])]):
                when = f"t = {problem.start + missing[0] * problem.h:g}"
                if not missing[0]:
                    raise place.error(f"{control.name} has no value at the start, {when}", "Add that row.")
                place.warn(
                    f"{place.source}: {control.name} has no value in {len(missing):,} of the steps, first at {when}. "
                    "The value before is held."
                )
            rows.append(row[np.maximum.accumulate(np.where(np.isnan(row), 0, np.arange(len(row))))][1:])
        return np.array(rows)


def read_happened(path: Path, problem: Problem, place: Place) -> Happened:
    text = read_text(path, file := Place("history"))
    place.warn(*file.warnings)
    sheet, first = read_sheet(text, place), folded(problem.controls[0].name)
    headers = (row for row in [*sheet.rows, *sheet.comments] if first in map(folded, row.cells))
    if (header := next(headers, None)) is None:
        cure = "Give it a header: the time, then each control and any measured states, by name."
        raise place.error(f"no column is called {shown(problem.controls[0].name)}", cure)
    body = [row for row in sheet.rows if row.line > header.line]
    unread = {k: cell for k, cell in enumerate(header.cells) if k > sheet.margin and cell}

    def series(name: str, is_needed: bool) -> ByStep:
        exact = [k for k, cell in unread.items() if cell == name]
        columns = exact or [k for k, cell in unread.items() if folded(cell) == folded(name)]
        if not columns and is_needed:
            raise place.error(f"no column is called {shown(name)}", "Give each control a column, after the time.")
        if not columns:
            return {}
        heading = unread.pop(columns[0])
        is_empty = all(is_gap(row.cell(columns[0])) for row in body)
        return {} if is_empty else _by_step(text, heading, problem, place)

    controls = [series(control.name, True) for control in problem.controls]
    found = Happened(controls, [series(state.name, False) for state in problem.states])
    numeric = [cell for k, cell in unread.items() if any(row.cell(k).replace(".", "").isdigit() for row in body)]
    if numeric:
        place.warn(f"{place.source}: the column {shown(numeric[0])} is no control and no state, and is passed over.")
    return found


def _by_step(text: str, heading: str, problem: Problem, place: Place) -> ByStep:
    timeline = problem.timeline
    wanted = Wanted(heading, may_be_timed=True, near=timeline and timeline.date)
    labels, times, values = read_columns(text, wanted, place)
    if isinstance(times, Timestamps):
        if not timeline:
            cure = 'Write the problem\'s "start" as a timestamp, with "unit" beside it; or give the times as numbers.'
            raise place.error("its timestamps cannot be placed, since the problem's start is a number", cure)
        times = timeline.times(times, Place("", place.source, place.warnings))
    found: ByStep = {}
    for label, time, value in zip(labels, times, values):
        position = (time - problem.start) / problem.h
        if np.isnan(value) or position < -LATE:
            continue
        if not position < MOST_STEPS:
            raise place.error(f"{label}: it lies more than {MOST_STEPS:,} steps after the start", "Check its time.")
        if abs(position - round(position)) > LATE:
            cause = f"{label}: t = {time:g} is not the start of a step, and those last {problem.h:g}"
            raise place.error(cause, "Give one row for each step.")
        if found.setdefault(round(position), float(value)) != value:
            raise place.error(f"{label}: it gives {heading} a second value at t = {time:g}", "Keep one.")
    return found
