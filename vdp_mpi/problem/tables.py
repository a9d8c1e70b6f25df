"""An entry of `tables` to a Table."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..formula import Table
from .exports.spreadsheet import Columns, read_columns
from .exports.timestamps import UNITS, elapsed, is_timestamp
from .model import Written
from .place import Place
from .text import read_text

_OF_FILES = ("column", "argument", "decimal", "unit")


def read_table(
    name: str,
    entry: dict[str, Any],
    place: Place,
    written: Written,
    number: Callable[[Any, Place], float],
    start: Callable[[], float],
) -> Table:
    sources = set(entry) - {"interpolation", "outside"}
    if "file" in sources and sources <= {"file", *_OF_FILES}:
        if entry["file"] not in written.texts:
            written.texts[entry["file"]] = read_text(written.folder / entry["file"], place / "file")
        text = written.texts[entry["file"]]
        place = replace(place, key=f"{place.key}: {entry['file']}")
        rows = read_columns(text, Columns(*map(entry.get, _OF_FILES)), place)
    elif sources - {"unit"} == {"at", "values"}:
        rows = _written_out(entry, place, number)
    else:
        cure = "'column', 'argument' and 'decimal' go with 'file'."
        raise place.error("a table has either 'at' and 'values', or 'file'", cure)
    if "unit" in entry:
        origin = start()
        rows = [(line, origin + time, value) for line, time, value in rows]
    rows.sort(key=lambda row: row[1])
    for (first, x, y), (second, next_x, next_y) in pairwise(rows):
        if x == next_x and y != next_y:
            raise place.error(f"{first} and {second} give two values at {x:g}: {y:g} and {next_y:g}", "Keep one.")
    points = {x: y for _, x, y in rows}
    outside = entry.get("outside")
    beyond = None
    if outside != "hold":
        beyond = math.nan if outside is None else number(outside, place / "outside")
    hold = entry.get("interpolation") == "hold"
    return Table(name, np.array(list(points), float), np.array(list(points.values()), float), hold, beyond)


def _written_out(
    entry: dict[str, Any], place: Place, number: Callable[[Any, Place], float]
) -> list[tuple[str, float, float]]:
    def numbers(key: str) -> list[float]:
        return [x if isinstance(x, float) else number(x, place / key / k) for k, x in enumerate(entry[key])]

    if not 0 < len(entry["at"]) == len(entry["values"]):
        cause = f"'at' has {len(entry['at'])} entries and 'values' has {len(entry['values'])}"
        raise place.error(cause, "Give one value for each argument, and at least one.")
    cells = [(f"at[{k}]", str(text).strip()) for k, text in enumerate(entry["at"])]
    if "unit" in entry and not is_timestamp(cells[0][1]):
        raise place.error("'unit' goes with dates or clock times, and 'at' starts with neither", "Remove it.")
    at = (elapsed(cells, place) / UNITS[entry["unit"]]).tolist() if "unit" in entry else numbers("at")
    return [(label, x, y) for (label, _), x, y in zip(cells, at, numbers("values"))]
