"""The text of a CSV file as rows of cells, and a cell as a number, in any of the conventions that spreadsheets use."""

import csv
import io
import math
import re
from collections import Counter
from typing import NamedTuple

from .. import limits
from ..place import Place

_NUMBER = {
    point: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+)(?:\{point}[0-9]*)?|\{point}[0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for point, group in (".,", ",.")
}
_TYPED = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None})
_TYPED |= {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1B) if code != 0xFF0C}  # full-width digits and signs
_WITHIN_NAME = re.compile(r"(?<=[^\W\d])[;|](?=[^\W\d])")  # as in the bidding zone BZN|FR
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?])")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return the cell in this column, which is empty if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    rows: list[Row]
    comments: list[Row]
    """The lines that begin with #, without it. One of them may be the header."""
    delimiter: str
    margin: int
    """The number of empty columns on the left of the data."""


def read_sheet(text: str, place: Place) -> Sheet:
    lines_with_data = sum(1 for _ in re.finditer(r"^[^\w\n#]*+[0-9]", text, re.MULTILINE))
    if lines_with_data > limits.TABLE_ROWS or text.count("\n") > 2 * limits.TABLE_ROWS + 100:
        raise place.error(f"it has more than {limits.TABLE_ROWS:,} rows", "Thin it out.")
    if not text.strip():
        raise place.error("it is empty", "Check that the export is whole.")
    text = text.translate(_TYPED)
    delimiter = _delimiter(text.rstrip().split("\n"))
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        every = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except (csv.Error, ValueError) as error:
        raise place.error(f"this is not CSV ({error})", "Look for a quote that is not closed.") from None
    rows = [row for row in every if any(row.cells) and not _is_comment(row)]
    comments = [Row(row.line, _uncommented(row.cells, delimiter)) for row in every if _is_comment(row)]
    with_data = [row for row in rows if sum(map(bool, row.cells)) > 1][-200:]
    margins = Counter(next(k for k, cell in enumerate(row.cells) if cell) for row in reversed(with_data))
    return Sheet(rows, comments, delimiter, max(margins, key=margins.__getitem__, default=0))


def _delimiter(lines: list[str]) -> str:
    """Judge it from the last lines that hold data, since titles and notes are written in prose."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]
    last = [line for line in lines[-200:] if line.strip() and not line.startswith("#")]
    begin_with_number = [line for line in last if re.match(r'[\s",;|]*[-+−.,]?[0-9]', line)]
    hold_a_number = [line for line in last if re.search(r'[,;|\t]"?[-+−]?[0-9]', line)]
    data = begin_with_number if 2 * len(begin_with_number) >= len(hold_a_number) else hold_a_number
    sample = [_WITHIN_NAME.sub("", re.sub(r'"[^"]*"', "0", line)) for line in data or last]
    for delimiter in ";\t|, ":
        if 2 * sum(delimiter in line.strip(" ") for line in sample) > len(sample):
            return delimiter
    return ","


def _is_comment(row: Row) -> bool:
    return row.cell(0).startswith("#") and not _SPREADSHEET_ERROR.fullmatch(row.cells[0])


def _uncommented(cells: list[str], delimiter: str) -> list[str]:
    """Return a comment's cells. NumPy and gnuplot separate the headings by spaces, whatever separates the data."""
    first = cells[0].lstrip("# ").strip('"')
    if not any(cells[1:]):
        return first.split()
    return cells[1:] if delimiter == " " and not first else [first or "#", *cells[1:]]


def number(cell: str, point: str) -> float | None:
    """Return the cell's value with `point` as the decimal mark, or None if it is no finite number."""
    if not _NUMBER[point].fullmatch(cell):
        return None
    value = float(re.sub(rf"[^-+0-9eE{point}]", "", cell).replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_gap(cell: str) -> bool:
    """Say whether the cell stands for a missing value: it is empty, a dash, a word, or an error such as #DIV/0!."""
    return not re.search(r"\d|∞|^[-+]?inf", cell, re.IGNORECASE) or bool(_SPREADSHEET_ERROR.fullmatch(cell))


def decimal_point(cells: list[tuple[int, str]], delimiter: str, place: Place) -> str:
    """Return the decimal mark that these cells, each with its line, show. One such as 1,234 fits both."""
    unsure = None
    for line, cell in cells:
        with_point, with_comma = number(cell, "."), number(cell, ",")
        if (with_point is None) != (with_comma is None):
            return "," if with_point is None else "."
        unsure = unsure or ((line, cell) if with_point != with_comma else None)
    if unsure is None or (delimiter != ";" and "." in unsure[1]):
        return "."
    if delimiter == ";" and "," in unsure[1]:
        return ","
    cause = f"line {unsure[0]}: {unsure[1]} may have a decimal mark or a thousands separator"
    raise place.error(cause, 'Add "decimal": "." or "decimal": "," to the table.')


def folded(text: str) -> str:
    """Return the text as it is compared where case and spacing do not matter."""
    return " ".join(text.casefold().split())
