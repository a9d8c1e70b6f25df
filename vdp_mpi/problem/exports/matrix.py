"""A table of two arguments from a CSV file: the first runs down the first column, and the second along the header."""

import re

import numpy as np

from ...arrays import Floats
from ..place import Place, shown
from .cells import Row, decimal_point, is_gap, is_number, number, read_sheet


def read_matrix(text: str, decimal: str | None, place: Place) -> tuple[tuple[Floats, Floats], Floats]:
    """Return the two arguments, and a row of values for each of the first."""
    sheet = read_sheet(text, place)
    rows = [Row(row.line, row.cells[sheet.margin :]) for row in sheet.rows]
    header, *body = _without_titles_and_notes(rows, place)
    if is_number(header.cell(0)):
        place.warn(
            f"{place.key}: line {header.line} begins with a number, but is read as the header, with the second "
            "argument. If that is right, empty its first cell."
        )
    width = max(map(_width, [header, *body]))
    cells = [(row.line, row.cell(k)) for row in (header, *body) for k in range(width)][1:]
    point = decimal or decimal_point(cells, sheet.delimiter, place)

    def value(line: int, cell: str) -> float:
        if (found := number(cell, point)) is not None:
            return found
        if is_gap(cell):
            cure = f"A table of two arguments can have no gaps. Give all {width} cells of each line a number."
            raise place.error(f"line {line}: a number is missing", cure)
        cure = f"Write plain numbers without units, with '{point}' as the decimal mark throughout."
        raise place.error(f"line {line}: {shown(cell)} is not a number", cure)

    grid = np.array([0.0, *(value(*cell) for cell in cells)]).reshape(-1, width)
    return (grid[1:, 0], grid[0, 1:]), grid[1:, 1:]


def _width(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row.cells) if cell), default=0)


def _without_titles_and_notes(rows: list[Row], place: Place) -> list[Row]:
    """Return the rows from the first with digits in two cells beside its first, to the last with a number."""
    first = next((k for k, row in enumerate(rows) if sum(bool(re.search(r"\d", c)) for c in row.cells[1:]) > 1), None)
    last = max((k for k, row in enumerate(rows) if any(map(is_number, row.cells))), default=0)
    if first is None or last <= first:
        cure = "Write the second argument along the header, and the first down the first column."
        raise place.error("it has no header of numbers with rows below it", cure)
    return rows[first : last + 1]
