"""A loop as JSON data with a checksum. Formulas are stored as the problem files that they came from."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..discrete.memory import PastIntegral, memories_of
from ..errors import ProblemError, UnknownFunction
from ..problem import Functions, Problem, as_problem
from ..problem.exports.gaps import Gap
from ..problem.model import Written
from ..problem.present import Memory
from ..run.files import write_result
from ..run.record import Record
from ..store.files import replace_file, sealed, unsealed, writing
from .logbook import Logbook
from .loop import Loop
from .recorded import Recorded, summands_of
from .revisions import without_files

FORMAT = 1  # it changes with the way in which `summands_of` splits a term
FILE_NAME = "planner.json"
_ARRAYS = "controls", "arriving", "leaving", "round_off"


class Saved(NamedTuple):
    loop: Loop
    keywords: dict[str, Any]
    """The planner's keywords, as far as they are plain data."""


def save(path: Path, loop: Loop, keywords: Mapping[str, Any]) -> None:
    problems = {loop.problem: 0}

    def stored(memory: Memory) -> dict[str, Any]:
        assert isinstance(memory, PastIntegral | Recorded)
        entry: dict[str, Any] = {"problem": problems.setdefault(memory.problem, len(problems))}
        if isinstance(memory, PastIntegral):
            return entry | {"past": [term for x in memory.problem.states for term in x.past_terms].index(memory.term)}
        summand = summands_of(memory.problem).index(memory.summand)
        return entry | {"summand": summand, "first": memory.first, "values": memory.values}

    log = loop.log and {key: getattr(loop.log, key) for key in _ARRAYS} | {
        "memories": list(map(stored, loop.log.memories))
    }
    content = {"format": FORMAT, "keywords": dict(keywords), "plan": loop.plan, "choices": loop.choices, "log": log}
    content["problems"] = [{"document": without_files(each), "shift": each.shift} for each in problems]
    content["gaps"], content["folder"] = dict(loop.problem.gaps), str(loop.problem.written.folder.absolute())
    replace_file(path, sealed(content))


def load(path: Path, functions: Functions) -> Saved:
    """Read a saved planner from its file, or from a folder that has it under its usual name."""
    path = path / FILE_NAME if path.is_dir() else path
    try:
        content = unsealed(path.read_bytes())
    except OSError as error:
        raise ProblemError(f"{path}: {error.strerror or error}.\nGive a file that a planner has saved.") from None
    if not isinstance(content, dict) or "problems" not in content:
        raise ProblemError(f"{path}: this is no saved planner, or it is damaged.\nRestore it, or begin a new planner.")
    if content["format"] > FORMAT:
        raise ProblemError(f"{path}: a later version has saved this planner.\nUpgrade vdp-mpi.")
    try:
        problems = [as_problem(each["document"], None, functions, each["shift"]) for each in content["problems"]]
    except UnknownFunction as error:
        cure = "A planner does not store Python functions. Give them again: Planner.load(path, functions=...)."
        raise ProblemError(f"{error.headline}\n{cure}") from None
    gaps = {name: [Gap(*gap) for gap in own] for name, own in content["gaps"].items()}
    written = Written(problems[0].written.document, Path(content["folder"]), {})
    log = content["log"] and Logbook(
        **{key: np.array(content["log"][key], float) for key in _ARRAYS},
        memories=tuple(_memory(entry, problems[entry["problem"]]) for entry in content["log"]["memories"]),
    )
    plan = None if content["plan"] is None else np.array(content["plan"], float)
    problem = replace(problems[0], gaps=gaps, written=written)
    return Saved(Loop(problem, log, plan, content["choices"]), content["keywords"])


def _memory(entry: dict[str, Any], problem: Problem) -> Memory:
    if "past" in entry:
        return memories_of(problem)[int(entry["past"])]
    summand, values = summands_of(problem)[entry["summand"]], np.array(entry["values"], float)
    return Recorded(problem, summand, entry["first"], values)


def prepare_folder(folder: Path) -> None:
    if (folder / "store.h5").exists() or (folder / "unfinished").exists():
        raise ProblemError(f"{folder}: it holds a run, whose files a plan would replace.\nGive another folder.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


def write_plan(folder: Path, loop: Loop, result: Record, keywords: Mapping[str, Any]) -> None:
    """Replace the last plan's files and the saved planner."""
    prepare_folder(folder)
    save(folder / FILE_NAME, loop, keywords)
    write_result(folder, result)
