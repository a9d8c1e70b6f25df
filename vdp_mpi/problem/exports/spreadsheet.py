"""Two columns of numbers from a CSV file, as spreadsheets save it."""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from .. import limits
from ..place import Place, shown, suggest
from .timestamps import UNITS, are_date_and_time, elapsed, is_timestamp

MAX_TITLES = 1000  # rows above the header


class Columns(NamedTuple):
    """The keys `column`, `argument`, `decimal` and `unit`."""

    values: str | None = None
    argument: str | None = None
    point: str | None = None
    unit: str | None = None


class Row(NamedTuple):
    line: int
    cells: list[str]


_NUMBER = {
    point: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+)(?:\{point}[0-9]*)?|\{point}[0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for point, group in (".,", ",.")
}
_TYPED = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None})


def _number(cell: str, point: str) -> float | None:
    if not _NUMBER[point].fullmatch(cell):
        return None
    value = float(re.sub(rf"[^-+0-9eE{point}]", "", cell).replace(",", "."))
    return value if math.isfinite(value) else None


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _delimiter(lines: list[str]) -> str:
    """Judged from the last lines, which hold data where the first may hold a title."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]
    data = [line for line in lines[-200:] if re.match(r'[\s",;|]*[-+−.,]?[0-9]', line)]
    sample = [re.sub(r'"[^"]*"', "0", line) for line in data or filter(str.strip, lines[-200:])]
    for delimiter in ";\t|, ":
        if 2 * sum(delimiter in line.strip() for line in sample) > len(sample):
            return delimiter
    return ","


def _rows(text: str, place: Place) -> tuple[list[Row], str]:
    lines_with_data = sum(1 for _ in re.finditer(r"^[^\w\n#]*+[0-9]", text, re.MULTILINE))
    if lines_with_data > limits.TABLE_ROWS or text.count("\n") > 2 * limits.TABLE_ROWS + 100:
        raise place.error(f"it has more than {limits.TABLE_ROWS:,} rows", "Thin it out.")
    delimiter = _delimiter(text.rstrip().split("\n"))
    try:
        reader = csv.reader(io.StringIO(text.translate(_TYPED)), delimiter=delimiter, skipinitialspace=True)
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except (csv.Error, ValueError) as error:
        raise place.error(f"this is not CSV ({error})", "Look for a quote that is not closed.") from None
    rows = [row for row in rows if any(row.cells) and not row.cells[0].startswith("#")]
    margin = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows[len(rows) // 2 :]), default=0)
    return [Row(row.line, row.cells[margin:] or [""]) for row in rows], delimiter


def _heading(rows: Sequence[Row], name: str, first: int, place: Place) -> tuple[Row | None, int]:
    """The first of these rows that has it, from its `first` cell on, and its column."""
    for fold in (str, lambda text: " ".join(text.casefold().split())):
        for row in rows:
            found = [k for k, cell in enumerate(row.cells) if k >= first and fold(cell) == fold(name.strip())]
            if len(found) > 1:
                raise place.error(f"line {row.line}: two columns are called {shown(name)}", "Rename one.")
            if found:
                return row, found[0]
    return None, 0


def _column(above: list[Row], name: str | None, place: Place) -> int:
    if name is None:
        return 1
    header, k = _heading(above[::-1], name, 1, place)
    if header:
        return k
    if _heading(above, name, 0, place)[0]:
        cure = 'If the argument is in another column, give its heading as "argument".'
        raise place.error(f"{shown(name)} is the column of the argument, and cannot hold the values too", cure)
    cure = suggest(name, above[-1].cells[1:]) if above else "The file has no header: add one, or leave out 'column'."
    raise place.error(f"no column after the first is called {shown(name)}", cure)


def _decimal_point(cells: list[tuple[int, str]], delimiter: str, place: Place) -> str:
    """The convention that the cells show. One such as 1,234 fits both, and shows nothing."""
    unsure = None
    for line, cell in cells:
        with_point, with_comma = _number(cell, "."), _number(cell, ",")
        if (with_point is None) != (with_comma is None):
            return "," if with_point is None else "."
        unsure = unsure or ((line, cell) if with_point != with_comma else None)
    if unsure is None or (delimiter != ";" and "." in unsure[1]):
        return "."
    if delimiter == ";" and "," in unsure[1]:
        return ","
    cause = f"line {unsure[0]}: {unsure[1]} may have a decimal mark or a thousands separator"
    raise place.error(cause, 'Add "decimal": "." or "decimal": "," to the table.')


def _argument_first(rows: list[Row], name: str, place: Place) -> list[Row]:
    """The columns before it go to the end."""
    header, k = _heading(rows[:MAX_TITLES], name, 0, place)
    if header is None:
        known = next((row.cells for row in rows if len(row.cells) > 1), [])
        raise place.error(f"no column is called {shown(name)}, which 'argument' names", suggest(name, known))
    width = len(header.cells)
    padded = (Row(line, cells + [""] * (width - len(cells))) for line, cells in rows if line >= header.line)
    return [Row(line, cells[k:width] + cells[:k] + cells[width:]) for line, cells in padded]


def _with_whole_timestamps(rows: list[Row]) -> list[Row]:
    """A column of dates and the next, of clock times, become one."""
    if not rows or len(rows[-1].cells) < 3 or not are_date_and_time(*rows[-1].cells[:2]):
        return rows
    return [Row(line, [" ".join(cells[:2]), *cells[2:]]) for line, cells in rows]


def _first_of_data(rows: list[Row], wanted: Columns, place: Place) -> int:
    is_argument = is_timestamp if wanted.unit else _is_number
    first = next((k for k, row in enumerate(rows) if is_argument(row.cells[0]) and any(row.cells[1:])), None)
    if first is None:
        sample = rows[-1].cells[0] if rows else ""
        if is_timestamp(sample) and not wanted.unit:
            cure = 'Give the table the "unit" of the problem\'s time: "seconds", "minutes", "hours" or "days".'
            raise place.error(
                f"its arguments are dates or clock times, such as {shown(sample)}, and no unit is given", cure
            )
        if _is_number(sample) and wanted.unit:
            raise place.error("'unit' goes with dates or clock times, and these arguments are numbers", "Remove it.")
        what = "a date or a clock time" if wanted.unit else "a number"
        where = f"the column {shown(wanted.argument)}" if wanted.argument else "its first column"
        cure = 'If the argument is in another column, give its heading as "argument".'
        cure += " Write times as 2024-03-01 13:00." if wanted.unit else ""
        raise place.error(f"no row has {what} in {where} and a value beside it", cure)
    # A row of data with a gap or a slip must not pass for a title or a header.
    while first and wanted.values not in rows[first - 1].cells:
        if not _looks_like_data(rows[first - 1], first > 1, bool(wanted.unit)):
            break
        first -= 1
    return first


def read_columns(text: str, wanted: Columns, place: Place, open_ended: bool = False) -> list[tuple[str, float, float]]:
    """Each row's place, argument and value. If `open_ended`, the last row may lack its value."""
    rows, delimiter = _rows(text, place)
    rows = _argument_first(rows, wanted.argument, place) if wanted.argument else rows
    rows = _with_whole_timestamps(rows) if wanted.unit else rows
    first = _first_of_data(rows, wanted, place)
    above, body = rows[:first], rows[first:]
    k = _column(above, wanted.values, place)
    if open_ended and len(body) > 1 and not any(body[-1].cells[k : k + 1]):
        body.pop()
    _check_cells(above, body, k, place)
    arguments, values = ([(row.line, row.cells[j]) for row in body] for j in (0, k))
    in_numbers = values if wanted.unit else [cell for pair in zip(arguments, values) for cell in pair]
    point = wanted.point or _decimal_point(in_numbers, delimiter, place)
    if wanted.unit:
        at = (elapsed([(f"line {line}", cell) for line, cell in arguments], place) / UNITS[wanted.unit]).tolist()
    else:
        at = _numbers(arguments, point, place)
    return [(f"line {row.line}", x, y) for row, x, y in zip(body, at, _numbers(values, point, place))]


def _check_cells(above: list[Row], body: list[Row], k: int, place: Place) -> None:
    width = max((len(row.cells) for row in above), default=0)
    width = width if width > 1 else min(len(row.cells) for row in body)
    for row in body:
        if len(row.cells) <= k or not row.cells[0] or not row.cells[k]:
            raise place.error(f"line {row.line}: a value is missing", "Fill the gap, or delete the row.")
        if any(row.cells[width:]):
            cure = "If the decimal mark is a comma, separate the columns with ; or quote the numbers."
            raise place.error(f"line {row.line}: it has {len(row.cells)} cells where others have {width}", cure)


def _numbers(cells: list[tuple[int, str]], point: str, place: Place) -> list[float]:
    numbers: list[float] = []
    for line, cell in cells:
        if (number := _number(cell, point)) is None:
            cure = f"Write plain numbers, with '{point}' as the decimal mark throughout, or delete the row."
            if not numbers:
                cure += ' If this is the wrong column, name the right ones as "argument" and "column".'
            raise place.error(f"line {line}: {shown(cell)} is not a number", cure)
        numbers.append(number)
    return numbers


def _looks_like_data(row: Row, has_header_above: bool, is_dated: bool) -> bool:
    if _is_number(row.cells[0]) or (is_dated and is_timestamp(row.cells[0])):
        return has_header_above or len(row.cells) > 1
    is_note = row.cells[0].endswith(":")
    return not is_note and len(row.cells) > 1 and _is_number(row.cells[1])
