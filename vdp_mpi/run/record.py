"""What a solve gives, and its form in result.json."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.replay import Replay
from ..arrays import Floats
from ..errors import ProblemError
from ..problem import Problem
from ..problem.model import Functions
from ..store import FORMAT, Archive
from ..sweep import StageRow

Paths = dict[str, Floats]


def plain(value: Any) -> Any:
    """As strict JSON data: null for whatever is not finite. Fields that start with _ are left out."""
    if is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in fields(value) if not f.name.startswith("_")}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class Seconds:
    setup: float
    solve: float
    total: float


@dataclass(frozen=True, eq=False)
class Polished:
    """A local improvement with the controls freed from their levels. It is not proven."""

    cost: float
    controls: Paths
    states: Paths
    replay: Replay


@dataclass(frozen=True, eq=False)
class Simulation:
    """`cost` is inf, with a `reason`, for a control that breaks a rule or a constraint."""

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


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The fields of result.json; docs/commands.md explains each."""

    status: str
    cost: float | None
    lower_bound: float | None
    times: Floats
    states: Paths
    controls: Paths
    method: str
    backend: str
    ranks: int
    resumed: bool
    interrupted: bool
    nodes: int
    stages: list[StageRow]
    seconds: Seconds
    replay: Replay | None
    polished: Polished | None
    reason: str | None
    warnings: list[str]
    _document: dict[str, Any]
    _archive: Archive | None = None
    _functions: Functions = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Result: {self.status}, cost {self.cost}, by {self.method}>"

    def to_dict(self) -> dict[str, Any]:
        """The contents of result.json."""
        return {"format": FORMAT, **plain(self)}

    def query(self, history: Sequence[Any] | Mapping[str, Any] | Floats, time_limit: float = 10) -> Answer:
        """The best way on after these control values: a list, or with several controls a dict of lists.

        After a search this may search again, for at most `time_limit` seconds.
        """
        from ..parallel import Team
        from ..progress import Reporter
        from ..studies.query import query

        return Team().lead(lambda team: query(team, self, history, time_limit, Reporter()))

    def _problem(self) -> Problem:
        try:
            return Problem.from_dict(self._document, self._functions)
        except ProblemError as error:
            if "unknown function" not in str(error):
                raise
            cure = "A run does not store Python functions. Query it from Python: load_result(folder, functions=...)."
            raise ProblemError(f"{str(error).splitlines()[0]}\n{cure}") from None


def restored(data: dict[str, Any], document: dict[str, Any], archive: Archive, functions: Functions) -> Result:
    def paths(owner: dict[str, Any]) -> dict[str, Paths]:
        return {key: {name: np.array(v, float) for name, v in owner[key].items()} for key in ("states", "controls")}

    polished = data["polished"]
    parts: dict[str, Any] = paths(data) | {
        "times": np.array(data["times"]),
        "stages": [StageRow(**row) for row in data["stages"]],
        "seconds": Seconds(**data["seconds"]),
        "replay": data["replay"] and Replay(**data["replay"]),
        "polished": polished and Polished(polished["cost"], **paths(polished), replay=Replay(**polished["replay"])),
    }
    known = {f.name: data[f.name] for f in fields(Result) if f.name in data}
    return Result(**known | parts, _document=document, _archive=archive, _functions=functions)
