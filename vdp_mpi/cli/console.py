"""What the command line prints. The answer goes to standard output; progress, warnings and errors to standard error."""

import io
import json
import os
import sys
import time
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from ..problem.place import printable
from ..progress import Reporter, in_count, in_time
from ..run.record import plain
from ..search import RoundsRow
from ..sweep import StageRow

PLAIN_EVERY = 3.0  # seconds between progress lines in a log, at first; later a twentieth of the time so far


class Console(Reporter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json
        self.is_verbose = False
        self._began = self._shown = time.monotonic()
        self._bar: Any = None
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="replace")

    def note(self, text: str) -> None:
        self.close()
        print(printable(text), file=sys.stderr, flush=True)

    def detail(self, text: str) -> None:
        if self.is_verbose:
            self.note(f"With {self.subject}: {text}" if self.subject else text)

    def show_warning(self, text: str) -> None:
        self.note(f"Warning: {text}")

    def progress(self, text: str, share: float | None) -> None:
        now, live = time.monotonic(), sys.stderr.isatty()
        if self.is_verbose and share is None:
            return
        if now - self._shown < (0.25 if live else max(PLAIN_EVERY, (now - self._began) / 20)):
            return
        self._shown = now
        text = f"With {self.subject}: {text}" if self.subject else text
        if not live:
            return self.note(text)
        if self._bar is None:
            from rich import console, progress

            columns = progress.BarColumn(20), progress.TextColumn("{task.description}", markup=False)
            self._bar = progress.Progress(
                *columns, console=console.Console(stderr=True), transient=True, auto_refresh=False
            )
            self._bar.add_task("", total=None if share is None else 1)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], description=text, completed=share or 0, refresh=True)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None

    def answer(self, document: Any, lines: Iterable[str]) -> None:
        """Print the document with --json, and otherwise the lines, which are not made unless they are needed."""
        self.close()
        print(json.dumps(plain(document), indent=1, allow_nan=False) if self.as_json else "\n".join(lines), flush=True)

    def fail(self, message: str) -> None:
        self.close()
        print(message, file=sys.stderr, flush=True)
        if self.as_json:
            print(json.dumps({"error": message}), flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    from rich import console, table

    drawn = table.Table(*(table.Column(name, justify="right") for name in header), box=None, pad_edge=False)
    for row in rows:
        drawn.add_row(*("–" if cell is None else str(cell) for cell in row))
    text = io.StringIO()
    console.Console(file=text, width=200, markup=False, emoji=False, color_system=None, force_jupyter=False).print(
        drawn
    )
    return text.getvalue().rstrip()


def stage_table(stages: list[StageRow]) -> str:
    rows: list[list[Any]] = [
        [
            row.stage,
            in_count(row.histories),
            f"{row.workers:,}",
            *map(in_time, (row.compute, row.comm, row.select, row.wall)),
        ]
        for row in stages
    ]
    shown = rows if len(rows) <= 25 else [*rows[:5], ["…"] * 7, *rows[-15:]]
    return table(["stage", "histories", "workers", "φ_eval", "φ_comm", "φ_sel", "wall"], shown)


def rounds_table(rounds: list[RoundsRow]) -> str:
    rows = (
        [
            row.part,
            f"{row.rounds:,}",
            f"{row.workers:,.1f}",
            f"{row.most_workers:,}",
            *map(in_time, (row.compute, row.comm, row.waiting, row.select)),
        ]
        for row in rounds
    )
    return table(["led by", "rounds", "workers", "at most", "φ_eval", "φ_comm", "of it waiting", "φ_sel"], rows)


def values(name: str, numbers: Iterable[float], most: int = 40, digits: int = 6) -> str:
    words = [f"{number + 0.0:.{digits}g}" for number in numbers]
    if len(words) > most:  # a long run of one value is given once, with its length
        runs = [(word, len(list(run))) for word, run in groupby(words)]
        words = [f"{word}×{count}" if count > 2 else " ".join([word] * count) for word, count in runs]
    if len(words) > most:
        words[most:] = ["…"]
    return f"{name}: {' '.join(words)}"


def near(path: Path) -> str:
    """Return the path relative to the working folder, if it is inside that."""
    return printable(os.path.relpath(path) if path.resolve().is_relative_to(Path.cwd()) else str(path))
