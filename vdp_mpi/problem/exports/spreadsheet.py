"""A column of arguments and one of values from a CSV file, as spreadsheets, meters and markets save it."""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..place import Place, shown, suggest
from .cells import Row, decimal_point, folded, is_gap, is_number, number, read_sheet
from .headings import Headings
from .series import check_one_series
from .spellings import is_date_as_number, is_timestamp, joiner
from .timestamps import Timestamps, read_timestamps

_OTHER_COLUMNS = 'If this is the wrong column, name the right ones as "argument" and "column".'


class Wanted(NamedTuple):
    """What to take from a file. The first five fields are the keys of a table."""

    column: str | None = None
    argument: str | None = None
    decimal: str | None = None
    unit: str | None = None
    """With it, the arguments must be dates or clock times."""
    rows: Mapping[str, list[str]] | None = None
    may_be_timed: bool = False
    """The problem has a unit of time, so the arguments may be dates or clock times."""
    near: date | None = None
    """The day on which the problem starts, if it names one."""


class Excerpt(NamedTuple):
    """The rows in the order of the file."""

    labels: list[str]
    """Where each row stands, for messages."""
    arguments: Floats | Timestamps
    values: Floats
    """NaN marks a gap."""


def read_columns(text: str, wanted: Wanted, place: Place) -> Excerpt:
    sheet = read_sheet(text, place)
    headings = Headings(sheet, place)
    selection = {headings.column(name, "rows"): cells for name, cells in (wanted.rows or {}).items()}
    at = headings.column(wanted.argument, "argument") if wanted.argument else None
    column = headings.column(wanted.column, "column") if wanted.column else None
    header, last_heading = headings.header, max((row.line for row in headings.found), default=0)
    rows = [row for row in sheet.rows if row.line > last_heading and not _repeats(header, row)]
    if not rows:
        raise place.error("it has no rows of data", "Check that the export is whole.")
    rows = _selected(rows, selection, header, place)
    sample = rows[-200:]
    if at is None:
        at = _argument_column(sample, sheet.margin, {*selection}, column, wanted, place)
    is_timed = bool(wanted.unit) or (wanted.may_be_timed and any(is_timestamp(row.cell(at)) for row in sample))
    span, join = joiner(header.cells[at:], [row.cells[at:] for row in sample], is_timed)
    if column is None:
        column = _next_column(rows, range(at, at + span), selection)
    if at <= column < at + span:
        cause = f"{shown(wanted.column)} is the column of the argument, and cannot hold the values too"
        raise place.error(cause, 'If the argument is in another column, give its heading as "argument".')
    pairs = [Row(row.line, [join(row.cells[at : at + span]), row.cell(column)]) for row in rows]
    is_argument = (lambda cell: is_timestamp(cell) or is_date_as_number(cell)) if is_timed else is_number
    body = _body(rows, pairs, is_argument, bool(headings.found), wanted, place)
    _check_widths(headings, rows[body], column, sheet.delimiter == "," and at < column, place)
    excerpt = _parsed(pairs[body], is_timed, " ".join(header.cells[at : at + span]), sheet.delimiter, wanted, place)
    times = excerpt.arguments.seconds if isinstance(excerpt.arguments, Timestamps) else excerpt.arguments
    check_one_series(rows[body], header, {*range(at, at + span), column, *selection}, times, excerpt.values, place)
    return excerpt


def _argument_column(
    sample: list[Row], margin: int, selecting: set[int], column: int | None, wanted: Wanted, place: Place
) -> int:
    """Return the first column, where `argument` names none. If that cannot be it, take the one that plainly can."""
    first = next(k for k in itertools.count(margin) if k not in selecting)
    filled = sorted({k for row in sample for k, cell in enumerate(row.cells[:100]) if cell} - {*selecting, column})

    def mostly(test: Callable[[str], bool], k: int) -> bool:
        return 2 * sum(test(row.cell(k)) for row in sample) >= len(sample)

    if wanted.unit and not mostly(is_date_as_number, first):
        return next((k for k in filled if mostly(is_timestamp, k)), first)
    if first == column and len(filled) == 1 and mostly(is_number, filled[0]):
        place.warn(f'{place.key}: the values stand first, so the other column is taken as the "argument".')
        return filled[0]
    return first


def _repeats(header: Row, row: Row) -> bool:
    """Whether the row repeats the header, as it does in exports that are joined end to end."""
    return row.line > header.line and row.cells == header.cells


def _selected(rows: list[Row], selection: Mapping[int, list[str]], header: Row, place: Place) -> list[Row]:
    """Keep the rows that have one of the given cells in each of the given columns."""

    def key(cell: str) -> str | float:
        value = number(cell, ".")
        return folded(cell) if value is None or len(cell) > 15 else value  # a long number is a name

    for column, cells in selection.items():
        keys = set(map(key, cells))
        present = dict.fromkeys(row.cell(column) for row in rows)
        matching = {cell for cell in present if key(cell) in keys}
        if not matching:
            cause = f"no row has {shown(cells[0])} in the column {shown(header.cell(column) or column + 1)}"
            raise place.error(cause, suggest(cells[0], filter(None, present)))
        rows = [row for row in rows if row.cell(column) in matching]
    return rows


def _next_column(rows: list[Row], arguments: range, selection: Mapping[int, list[str]]) -> int:
    """Return the column after the arguments; or, if they stand last, the first that has numbers."""
    filled = {(k, cell) for row in rows[:1000] if row.cell(arguments[0]) for k, cell in enumerate(row.cells) if cell}
    numeric = {k for k, cell in filled if is_number(cell)} - {*arguments, *selection}
    after = next(k for k in range(arguments.stop, arguments.stop + len(selection) + 1) if k not in selection)
    return min(numeric) if numeric and not any(row.cell(after) for row in rows[1:]) and max(numeric) < after else after


def _body(
    rows: list[Row],
    pairs: list[Row],
    is_argument: Callable[[str], bool],
    is_below_header: bool,
    wanted: Wanted,
    place: Place,
) -> slice:
    """Return the rows between the titles above the data and the notes or totals below it.

    `pairs` has the argument and the value of each row. Data with a gap or a slip must not pass for a title or a note.
    """

    def is_data(k: int) -> bool:
        argument, value = pairs[k].cells
        if is_argument(argument):
            return len(rows[k].cells) > 1
        return is_number(value) and not re.search(r"[^\W\d]{3}|:$", argument) and (bool(argument) or k < first)

    whole = [k for k, pair in enumerate(pairs) if is_number(pair.cells[1]) and is_argument(pair.cells[0])]
    if not whole:
        raise _no_data(pairs, is_argument, wanted, place)
    first = whole[0]
    while first and is_data(first - 1) and (is_below_header or len(rows[first - 1].cells) >= len(rows[first].cells)):
        first -= 1
    last = next(k for k in reversed(range(len(rows))) if is_data(k))
    for line, (argument, value) in pairs[last + 1 :]:
        if is_number(value) and not argument:
            place.warn(f"{place.key}: line {line} has a value and no argument. It is taken for a total, and left out.")
    return slice(first, last + 1)


def _no_data(pairs: list[Row], is_argument: Callable[[str], bool], wanted: Wanted, place: Place) -> Exception:
    for line, (argument, value) in pairs:
        if is_argument(argument) and value:
            cure = f"Write plain numbers. {_OTHER_COLUMNS}"
            return place.error(f"line {line}: {shown(value)} is not a number", cure)
    sample = next((argument for _, (argument, value) in reversed(pairs) if value and re.search(r"\d", argument)), "")
    if is_timestamp(sample) and not is_argument(sample):
        cure = 'Give the table the "unit" of the problem\'s time: "seconds", "minutes", "hours" or "days".'
        return place.error(
            f"its arguments are dates or clock times, such as {shown(sample)}, and no unit is given", cure
        )
    if is_number(sample) and not is_argument(sample):
        return place.error("'unit' goes with dates or clock times, and these arguments are numbers", "Remove it.")
    what = "a date or a clock time" if wanted.unit else "a number"
    where = f"the column {shown(wanted.argument)}" if wanted.argument else "its first column"
    cure = _OTHER_COLUMNS + (" Write times as 2024-03-01 13:00." if wanted.unit else "")
    return place.error(f"no row has {what} in {where} and a value beside it", cure)


def _check_widths(headings: Headings, body: list[Row], column: int, has_commas: bool, place: Place) -> None:
    """Refuse a row that is too long, which is how a decimal comma shows in a file that commas separate.

    A shorter row above the data may be a mere title, unless a column is found in it or the values could be so split.
    """
    width = min(len(row.cells) for row in body if row.cell(column))
    may_be_split = has_commas and any("." not in row.cell(column) and row.cell(column + 1).isdigit() for row in body)
    if headings.found or headings.width > width or (may_be_split and headings.width > column):
        width = headings.width
    for row in body:
        if any(row.cells[width:]):
            cure = "If the decimal mark is a comma, separate the columns with ; or quote the numbers."
            raise place.error(f"line {row.line}: it has {len(row.cells)} cells where others have {width}", cure)


def _parsed(pairs: list[Row], is_timed: bool, heading: str, delimiter: str, wanted: Wanted, place: Place) -> Excerpt:
    labels = [f"line {row.line}" for row in pairs]
    for row in pairs:
        if not row.cells[0]:
            raise place.error(f"line {row.line}: the argument is missing", "Fill it in, or delete the row.")
    numeric = [(row.line, cell) for row in pairs for cell in row.cells[is_timed:]]
    point = wanted.decimal or decimal_point(numeric, delimiter, place)

    def value(row: Row, k: int) -> float:
        if (found := number(row.cells[k], point)) is not None:
            return found
        if k == 1 and is_gap(row.cells[k]):
            return math.nan
        cure = f"Write plain numbers, with '{point}' as the decimal mark throughout, or delete the row."
        raise place.error(f"line {row.line}: {shown(row.cells[k])} is not a number", cure)

    values = np.array([value(row, 1) for row in pairs])
    if not is_timed:
        return Excerpt(labels, np.array([value(row, 0) for row in pairs]), values)
    cells = [(label, row.cells[0]) for label, row in zip(labels, pairs)]
    return Excerpt(labels, read_timestamps(cells, place, wanted.near, heading, np.isnan(values)), values)
