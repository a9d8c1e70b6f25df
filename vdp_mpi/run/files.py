"""The files of a run folder that are plain text."""

import csv
import io
import json
from collections.abc import Iterable
from dataclasses import astuple, fields
from itertools import zip_longest
from pathlib import Path
from typing import Any

from ..search import RoundsRow
from ..store import replace_file
from ..sweep import StageRow
from .record import Record, plain


def write_csv(path: Path, header: list[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV file. Names are identifiers, so no spreadsheet can take one for a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(plain(list(row)) for row in rows)])
    replace_file(path, text.getvalue().encode(), durable=False)


def write_json(path: Path, content: object) -> None:
    replace_file(path, (json.dumps(plain(content), indent=1, allow_nan=False) + "\n").encode(), durable=False)


def write_result(folder: Path, result: Record) -> None:
    """Write result.json and the CSV files. No control acts at T, so trajectory.csv has none in its last row."""
    columns: dict[str, Any] = {"t": result.times, **result.states, **result.controls}
    if result.polished and (result.polished.times != result.times).any():
        columns["t (polished)"] = result.polished.times
    if result.polished:
        columns |= {f"{name} (polished)": v for name, v in (result.polished.states | result.polished.controls).items()}
    if len(columns) > 1 and (timeline := result._timeline()):
        columns["t (clock)"] = [timeline.timestamp(t) for t in result.times]
    write_csv(folder / "trajectory.csv", list(columns), zip_longest(*columns.values()) if len(columns) > 1 else [])
    write_csv(folder / "stages.csv", [f.name for f in fields(StageRow)], map(astuple, result.stages))
    if result.rounds:
        write_csv(folder / "rounds.csv", [f.name for f in fields(RoundsRow)], map(astuple, result.rounds))
    write_json(folder / "result.json", result.to_dict())
