"""The entries of `tables` as Tables, with their timestamps placed on the problem's clock."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..arrays import Floats, Ints
from ..formula import Expr, FormulaError, Table, apply, shared_table
from .exports.gaps import Gap, bridged, gaps_in
from .exports.matrix import read_matrix
from .exports.spellings import UNITS, is_date_as_number, is_timestamp
from .exports.spreadsheet import Excerpt, Wanted, read_columns
from .exports.timeline import Timeline, doubts_about_start, read_start
from .exports.timestamps import Timestamps, read_timestamps
from .model import Written
from .place import Place
from .surfaces import Surface, has_two_arguments, in_order, row_of_numbers, written_out
from .text import read_text

_PLACEHOLDERS = (-99.9, -999, -999.9, -9900, -9999, -99999)  # that weather services write for a missing value


class TableScope(Protocol):
    written: Written
    place: Place

    def number(self, value: Any, place: Place) -> float: ...

    def grid(self, key: str) -> Any: ...


class TableReader:
    def __init__(self, scope: TableScope) -> None:
        self._scope, document = scope, scope.written.document
        self._entries: dict[str, dict[str, Any]] = document.get("tables", {})
        self._curves = {name: entry for name, entry in self._entries.items() if not has_two_arguments(entry)}
        self._unit: str = document.get("unit", "")
        self.start = read_start(document.get("start"), self._unit, scope.place / "start")
        """The start as it is written, if it is a timestamp."""
        self.gaps: dict[str, list[Gap]] = {}
        """The gaps in each table that has been read."""

    @cached_property
    def timeline(self) -> Timeline | None:
        """The problem's clock, if `start` is a timestamp."""
        return self.start and self.start.completed(self.timestamps, self._scope.place / "start")

    @cached_property
    def timestamps(self) -> dict[str, Timestamps]:
        """The arguments of each table that has dates or clock times."""
        found = {}
        for name, entry in self._curves.items():
            if self._unit and entry.get("unit", self._unit) != self._unit:
                cause = f"it is {entry['unit']}, and the problem's is {self._unit}"
                raise (self._place(name) / "unit").error(cause, "Remove it: the problem's unit serves for all tables.")
            arguments = self._files[name].arguments if "file" in entry else self._written_times(name)
            if isinstance(arguments, Timestamps):
                found[name] = arguments
        return found

    def doubts(self) -> list[str]:
        """Return warnings for tables that are placed at a numeric start, and probably should not be."""
        units = {name: self._entries[name].get("unit", self._unit) for name in self.timestamps}
        return [] if self.start else doubts_about_start(self._scope.grid("start"), self.timestamps, units)

    def read(self, name: str) -> Table | Surface:
        return self._curve(name) if name in self._curves else self._surface(name)

    def _curve(self, name: str) -> Table:
        entry, place = self._entries[name], self._place(name)
        if "file" in entry:
            labels, at, values = self._files[name]
        else:
            labels, at, values = self._written_out(name)
        at = self._times(name, at) if isinstance(at, Timestamps) else at
        rows = _distinct_rows(labels, at, values, place)
        at, values, hold = at[rows], values[rows], entry.get("interpolation") == "hold"
        if "file" in entry:
            self.gaps[name] = gaps_in([labels[k] for k in rows], at, values, hold, name in self.timestamps)
            _check_placeholders(values, place)
        return shared_table(name, at, bridged(at, values, hold), hold, self._outside(name))

    def _surface(self, name: str) -> Surface:
        entry, place = self._entries[name], self._place(name)
        for key in ("argument", "column", "rows", "unit"):
            if key in entry:
                raise place.error(f"'{key}' has no meaning for a table of two arguments", "Remove it.")
        if "file" in entry:
            at, values = read_matrix(self._text(name), entry.get("decimal"), place)
            _check_placeholders(values, place)
        else:
            at, values = written_out(entry, place, self._scope.number)
        return Surface(name, *in_order(at, values, place), entry.get("interpolation") == "hold", self._outside(name))

    def _outside(self, name: str) -> float | None:
        outside = self._entries[name].get("outside")
        if outside == "hold":
            return None
        return math.nan if outside is None else self._scope.number(outside, self._place(name) / "outside")

    def as_written(self, name: str) -> dict[str, Any]:
        """Return the entry of a table that is written out, with its timestamps as times if the problem has a clock."""
        entry = self._entries[name]
        if not (self.timeline and name in self.timestamps):
            return entry
        return {key: entry[key] for key in entry if key != "unit"} | {
            "at": self._times(name, self.timestamps[name]).tolist()
        }

    def _place(self, name: str) -> Place:
        place, entry = self._scope.place / "tables" / name, self._entries[name]
        return replace(place, key=f"{place.key}: {entry['file']}") if "file" in entry else place

    def _text(self, name: str) -> str:
        written, file = self._scope.written, self._entries[name]["file"]
        if file not in written.texts:
            written.texts[file] = read_text(written.folder / file, self._scope.place / "tables" / name / "file")
        return written.texts[file]

    @cached_property
    def _files(self) -> dict[str, Excerpt]:
        found = {}
        for name, entry in self._curves.items():
            if "file" not in entry:
                continue
            keys = {key: entry[key] for key in Wanted._fields if key in entry}
            wanted = Wanted(**keys, may_be_timed=bool(self._unit), near=self.start and self.start.date)
            found[name] = read_columns(self._text(name), wanted, self._place(name))
        return found

    def _written_times(self, name: str) -> Timestamps | None:
        entry, place = self._entries[name], self._place(name)
        first = str(entry["at"][0]).strip()
        if "unit" not in entry and not (self._unit and is_timestamp(first)):
            return None
        if not (is_timestamp(first) or is_date_as_number(first)):
            raise place.error("'unit' goes with dates or clock times, and 'at' starts with neither", "Remove it.")
        cells = [(f"at[{k}]", str(text).strip()) for k, text in enumerate(entry["at"])]
        return read_timestamps(cells, place, self.start and self.start.date)

    def _written_out(self, name: str) -> Excerpt:
        entry, place, number = self._entries[name], self._place(name), self._scope.number
        if any(isinstance(x, list) for x in (*entry["at"], *entry["values"])):
            cure = 'For a table of two arguments, give "at" two lists, and "values" a row for each of the first.'
            raise place.error("it has one argument, and a list stands where a number should", cure)
        if len(entry["at"]) != len(entry["values"]):
            cause = f"'at' has {len(entry['at'])} entries and 'values' has {len(entry['values'])}"
            raise place.error(cause, "Give one value for each argument, and at least one.")
        at = self.timestamps.get(name) or row_of_numbers(number, entry["at"], place / "at")
        values = row_of_numbers(number, entry["values"], place / "values")
        return Excerpt([f"at[{k}]" for k in range(len(values))], at, values)

    def _times(self, name: str, stamps: Timestamps) -> Floats:
        if self.timeline:
            return self.timeline.times(stamps, self._place(name))
        unit = UNITS[self._entries[name].get("unit", self._unit)]
        return self._scope.grid("start") + (stamps.seconds - stamps.seconds.min()) / unit


def looked_up(table: Table | Surface, args: list[Expr]) -> Expr:
    """Return the formula for a call of the table."""
    ranges = table.edges() if isinstance(table, Surface) else [table]
    if len(args) != len(ranges):
        if isinstance(table, Surface):
            raise FormulaError(f"the table '{table.name}' takes two arguments", f"Write {table.name}(a, b).")
        cure = f'Write {table.name}(t), or give the table "arguments": 2.'
        raise FormulaError(f"the table '{table.name}' takes one argument", cure)
    for arg, covered in zip(args, ranges):
        if arg.op == "constant" and (gap := covered.gap(arg.data)):
            raise FormulaError(*gap)
    return table.formula(*args) if isinstance(table, Surface) else apply("table", args[0], data=table)


def _distinct_rows(labels: list[str], at: Floats, values: Floats, place: Place) -> Ints:
    """Return one row for each argument, in rising order. A row with a value comes before one with a gap."""
    order = np.lexsort((np.isnan(values), at))
    at, values = at[order], values[order]
    is_repeat = at[1:] == at[:-1]
    for k in np.flatnonzero(is_repeat & (values[1:] != values[:-1]) & ~np.isnan(values[1:])):
        rows = f"{labels[order[k]]} and {labels[order[k + 1]]}"
        raise place.error(f"{rows} give two values at {at[k]:g}: {values[k]:g} and {values[k + 1]:g}", "Keep one.")
    return order[np.append(True, ~is_repeat)]


def _check_placeholders(values: Floats, place: Place) -> None:
    is_suspect = np.isin(values, _PLACEHOLDERS)
    others = values[~is_suspect & ~np.isnan(values)]
    if is_suspect.any() and len(others) and others.min() > values[is_suspect].max() / 2:
        place.warn(
            f"{place.key}: {values[is_suspect][0]:g} is read as a number. If it marks a missing value, empty its cells."
        )
