"""Two columns of numbers from a CSV file, as spreadsheets save it."""

import csv
import io
import math
import re
from typing import NamedTuple

from . import limits
from .place import Place, shown, suggest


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
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines[-200:] if re.match(r'[\s",;|]*[-+−.,]?[0-9]', line)]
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


def _column(above: list[Row], name: str | None, place: Place) -> int:
    if name is None:
        return 1
    for fold in (str, lambda text: " ".join(text.casefold().split())):
        for row in reversed(above):
            found = [k for k, cell in enumerate(row.cells) if k and fold(cell) == fold(name.strip())]
            if len(found) > 1:
                raise place.error(f"line {row.line}: two columns are called {shown(name)}", "Rename one.")
            if found:
                return found[0]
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


def read_columns(
    text: str, column: str | None, point: str | None, place: Place, open_ended: bool = False
) -> list[tuple[str, float, float]]:
    """Each row's place, argument and value. If `open_ended`, the last row may lack its value."""
    rows, delimiter = _rows(text, place)
    first = next((k for k, row in enumerate(rows) if _is_number(row.cells[0]) and any(row.cells[1:])), None)
    if first is None:
        cure = (
            "Give the argument in the first column, as a plain number (2.5, not 02:30 or a date), and then the values."
        )
        raise place.error("no row has a number in its first column and a value beside it", cure)
    # A row of data with a gap or a slip must not pass for a title or a header.
    while first and column not in rows[first - 1].cells and _looks_like_data(rows[first - 1], first > 1):
        first -= 1
    above, body = rows[:first], rows[first:]
    k = _column(above, column, place)
    if open_ended and len(body) > 1 and not any(body[-1].cells[k : k + 1]):
        body.pop()
    width = max((len(row.cells) for row in above), default=0)
    width = width if width > 1 else min(len(row.cells) for row in body)
    for row in body:
        if len(row.cells) <= k or not row.cells[0] or not row.cells[k]:
            raise place.error(f"line {row.line}: a value is missing", "Fill the gap, or delete the row.")
        if any(row.cells[width:]):
            cure = "If the decimal mark is a comma, separate the columns with ; or quote the numbers."
            raise place.error(f"line {row.line}: it has {len(row.cells)} cells where others have {width}", cure)
    cells = [(row.line, row.cells[j]) for row in body for j in (0, k)]
    point = point or _decimal_point(cells, delimiter, place)
    numbers = []
    for line, cell in cells:
        if (number := _number(cell, point)) is None:
            cure = f"Write plain numbers, with '{point}' as the decimal mark throughout, or delete the row."
            raise place.error(f"line {line}: {shown(cell)} is not a number", cure)
        numbers.append(number)
    return [(f"line {row.line}", x, y) for row, x, y in zip(body, numbers[::2], numbers[1::2])]


def _looks_like_data(row: Row, has_header_above: bool) -> bool:
    if _is_number(row.cells[0]):
        return has_header_above or len(row.cells) > 1
    is_note = row.cells[0].endswith(":")
    return not is_note and len(row.cells) > 1 and _is_number(row.cells[1])
