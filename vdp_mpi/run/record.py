"""What a solve gives, and its form in result.json."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.replay import Replay
from ..arrays import Floats
from ..errors import ProblemError, UnknownFunction
from ..problem import Functions, Problem, fixed
from ..problem.exports.timeline import Timeline, read_start
from ..problem.families import ByName
from ..problem.place import Place
from ..search import PartStatistics, RoundsRow
from ..store import FORMAT, Archive
from ..sweep import StageRow

Paths = dict[str, Floats]


def plain(value: Any) -> Any:
    """Return strict JSON data, with null for whatever is not finite. Fields that start with _ are left out."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in fields(value) if not f.name.startswith("_")}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


@dataclass(frozen=True)
class Seconds:
    setup: float
    solve: float
    total: float


@dataclass(frozen=True, eq=False)
class Course:
    """How a search's cost and bound went over time, and the ranges that it found for the states."""

    seconds: Floats
    cost: Floats
    lower_bound: Floats
    low: Paths
    high: Paths
    """With `low`, a band at the result's times. No control on the levels whose states leave it is better."""


@dataclass(frozen=True, eq=False)
class Polished:
    """A local improvement with the controls freed from their levels. It is not proven."""

    cost: float
    controls: Paths
    states: Paths
    replay: Replay
    unknowns: dict[str, float]
    times: Floats
    """They differ from the result's where the horizon is an unknown."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` returns. `cost` is inf, with a `reason`, for a control that breaks a rule or a constraint."""

    cost: float
    times: Floats
    states: Paths
    controls: Paths
    reason: str | None


@dataclass(frozen=True, eq=False)
class Answer:
    """V after a history, the best next control and the best continuation. With none, `value` is inf."""

    value: float
    control: dict[str, float]
    continuation: Paths
    proven: bool
    lower_bound: float
    unknowns: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of result.json; docs/commands.md explains each."""

    status: str
    cost: float | None
    lower_bound: float | None
    times: Floats
    states: Paths
    controls: Paths
    unknowns: dict[str, float]
    substeps: int | None
    """It is None in a run of version 1.0."""
    margins: dict[str, str]
    method: str
    backend: str
    ranks: int
    resumed: bool
    interrupted: bool
    nodes: int
    stages: list[StageRow]
    rounds: list[RoundsRow]
    course: Course | None
    statistics: list[PartStatistics]
    seconds: Seconds
    replay: Replay | None
    polished: Polished | None
    reason: str | None
    warnings: list[str]
    _document: dict[str, Any]
    _archive: Archive | None = None
    _functions: Functions = field(default_factory=dict)
    _posed: Problem | None = None
    """The problem of a plan, which the document alone does not give."""

    def __repr__(self) -> str:
        return f"<Result: {self.status}, cost {self.cost}, by {self.method}>"

    def to_dict(self) -> dict[str, Any]:
        """Return the contents of result.json."""
        return {"format": FORMAT, **plain(self)}

    def _timeline(self) -> Timeline | None:
        return read_start(self._document.get("start"), self._document.get("unit"), Place("start"))

    def _problem(self) -> Problem:
        if self._posed:
            return self._posed
        try:
            return fixed(Problem.from_dict(self._document, self._functions), self.unknowns, self.substeps)
        except UnknownFunction as error:
            cure = "A run does not store Python functions. Open it from Python: load_result(folder, functions=...)."
            raise ProblemError(f"{error.headline}\n{cure}") from None


def _restored(data: dict[str, Any], document: dict[str, Any], archive: Archive, functions: Functions) -> Record:
    def paths(owner: dict[str, Any], keys: tuple[str, str] = ("states", "controls")) -> dict[str, Paths]:
        return {key: ByName({name: np.array(v, float) for name, v in owner[key].items()}) for key in keys}

    def course(own: dict[str, Any]) -> Course:
        seconds, cost, bound = (np.array(own[key], float) for key in ("seconds", "cost", "lower_bound"))
        return Course(seconds, cost, bound, **paths(own, ("low", "high")))

    def polished(own: dict[str, Any]) -> Polished:
        unknowns, times = own.get("unknowns", {}), np.array(own.get("times", data["times"]))
        return Polished(own["cost"], **paths(own), replay=Replay(**own["replay"]), unknowns=unknowns, times=times)

    parts: dict[str, Any] = paths(data) | {
        "times": np.array(data["times"]),
        "stages": [StageRow(**row) for row in data["stages"]],
        "rounds": [RoundsRow(**row) for row in data.get("rounds", [])],
        "statistics": [PartStatistics(**row) for row in data.get("statistics", [])],
        "seconds": Seconds(**data["seconds"]),
        "replay": data["replay"] and Replay(**data["replay"]),
        "polished": data["polished"] and polished(data["polished"]),
        "course": data.get("course") and course(data["course"]),
        "unknowns": data.get("unknowns", {}),
        "substeps": data.get("substeps"),
        "margins": data.get("margins", {}),
    }
    known = {f.name: data[f.name] for f in fields(Record) if f.name in data}
    return Record(**known | parts, _document=document, _archive=archive, _functions=functions)


def load_record(place: Path, functions: Functions) -> Record:
    """Read the result from a run folder, or from its store.h5."""
    store = (place / "store.h5" if place.is_dir() else place).absolute()
    if not store.is_file() or store.suffix in (".json", ".csv"):
        if (place / "unfinished").exists():
            raise ProblemError(f"{place}: this run is unfinished.\nRun the same solve command again to finish it.")
        raise ProblemError(
            f"{place}: this is not a run folder with a store.h5.\nGive the folder that a solve has written."
        )
    archive, document, data = Archive(store).contents()
    return _restored(data, document, archive, functions)
