"""A problem file in the making. Its formulas are still graphs, and each key knows the user's line that gave it."""

import inspect
import os
import uuid
from collections.abc import Iterator, Mapping
from datetime import date, time
from pathlib import Path
from typing import Any

import numpy as np

from .. import formula as fm
from ..errors import ProblemError
from ..formula import Expr
from ..formula.tree import node
from ..problem.families import array_shape, entry_name
from ..problem.place import Place, shown
from ..problem.shapes import RESERVED, plain_name
from ..symbolic import TEXT, Expression, Name, Printer, parts_of

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_ORDER = ("name", "description", "start", "unit", "horizon", "steps", "substeps", "scheme", "past", "tolerance")
_ORDER_OF_SECTIONS = ("parameters", "unknowns", "tables", "definitions", "states", "controls")


def users_line() -> str:
    """Return the file and the line of the nearest call from outside this package."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}" if frame else ""


def error(cause: str, cure: str) -> ProblemError:
    return Place(users_line()).error(cause, cure)


def plain(value: Any) -> Any:
    """Return a value as the data of a problem file, with a node of the graph for each formula. A None is left out."""
    if value is None or type(value) in (float, int, str) or isinstance(value, Expr):
        return value
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, Expression):
        return value.parts.tolist()
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return Path(value).as_posix()
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[s]"))
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        return value.item()
    return list(map(plain, value)) if np.iterable(value) else value  # the reader says what is wrong with any other


def entries(value: Any, shape: tuple[int, ...], what: str) -> list[Any]:
    """Return a formula for each entry of an array of this shape. Text is a formula already, and None stays None."""
    if value is None or isinstance(value, str):
        return [value] * int(np.prod(shape))
    parts = formulas(value, what)
    try:
        return list(np.broadcast_to(parts, shape).flat)
    except ValueError:
        cure = "Sum it, or take one entry." if not shape else "Give one for each entry, or one for all."
        raise error(f"{what} has the shape {parts.shape}, where {shape or 'one formula'} is needed", cure) from None


def formulas(value: Any, what: str) -> Any:
    try:
        return parts_of(value)
    except (TypeError, ValueError) as fault:
        raise error(f"{what} is no formula, nor an array of them", str(fault)) from None


class Draft:
    def __init__(self) -> None:
        self.document: dict[str, Any] = {}
        self.origins: dict[str, str] = {}
        """The user's line for each place in the document."""
        self._token = uuid.uuid4()  # a copy keeps it, so that the same symbols serve the variants of a model
        self._arrays: dict[str, tuple[int, ...]] = {}  # name → shape
        self._names: dict[tuple[bool, str], str] = {}  # (whether it is called, the name) → the line that declared it

    def name(self, text: str, is_function: bool = False) -> Name:
        """Return a new name. Functions and values have separate names, as in a file."""
        name = plain_name(text)
        if not isinstance(text, str) or not fm.is_name(name) or name in RESERVED:
            cure = f"Use letters, digits and _, start with a letter, and leave {', '.join(RESERVED)} alone."
            raise error(f"{shown(text)} cannot be a name", cure)
        if (is_function, name) in self._names:
            raise error(f"the name '{name}' is taken, in {self._names[is_function, name]}", "Choose another.")
        self._names[is_function, name] = users_line()
        return Name(name, self._token)

    def declare(self, section: str, text: str, shape: tuple[int, ...], contents: list[Any]) -> Expression:
        """Add an array of names to a section. The entries of `heat` are heat_0, heat_1, … in the file."""
        if 0 in shape:
            raise error(f"the array {shown(text)} has no entries", "Give it at least one.")
        stem, parts = self.name(text), np.empty(shape, object)
        self._arrays |= {stem.text: shape} if shape else {}
        for index, content in zip(np.ndindex(shape), contents):
            name = self.name(entry_name(stem.text, index)) if shape else stem
            self.put([section, name.text], content)
            parts[index] = node("name", data=name)
        for array in (each for each in self._arrays if each.startswith(stem.text) or stem.text.startswith(each)):
            if array_shape(array, [name for _, name in self._names]) != self._arrays[array]:
                raise error(f"another name reads as an entry of the array '{array}'", "Rename one of the two.")
        parts.flags.writeable = False
        return Expression(parts)

    def put(self, path: list[str], value: Any) -> None:
        *sections, key = path
        owner = self.document
        for section in sections:
            owner = owner.setdefault(section, {})
        owner[key] = plain(value)
        self.origins[".".join(path)] = users_line()

    def append(self, key: str, value: Any) -> str:
        """Add to a list of the document, and return the place of the new entry."""
        found = self.document.setdefault(key, [])
        place = f"{key}[{len(found)}]"
        self.origins[place] = users_line()
        found.append(plain(value))
        return place

    def states_in(self, value: Any) -> tuple[list[str], tuple[int, ...]]:
        """Return the names of the states in this array, and its shape."""
        parts = formulas(value, "the state")
        for part in parts.flat:
            is_own = part.op == "name" and part.data.owner == self._token
            if not is_own or part.data.text not in self.document.get("states", {}):
                cause = f"{shown(Expression(part))} is not a state of this model"
                raise error(cause, "Give what Model.state has returned, or a slice of that.")
        return [part.data.text for part in parts.flat], parts.shape

    def written(self) -> tuple[dict[str, Any], dict[str, str]]:
        """Return the problem file, and the user's line for each place in it."""
        writer = _Writer(self, {name for _, name in self._names})
        order = dict.fromkeys([*_ORDER, *_ORDER_OF_SECTIONS, *self.document])
        found = {key: writer.text(self.document[key], key) for key in order if key in self.document}
        found["definitions"] = writer.definitions
        curves = {name: plain(curve._asdict()) | {"outside": "hold"} for curve, name in writer.printer.curves.items()}
        found["tables"] = found.get("tables", {}) | curves
        return {key: found[key] for key in order if found.get(key) not in (None, {})}, writer.origins

    def check_names(self, root: Expr, place: Place) -> None:
        for name in (part.data for part in fm.nodes([root]) if part.op in ("name", "apply")):
            if name.owner is None and (False, name.text) in self._names:
                cause = f"Model.{name.text} is hidden by the name '{name.text}' in {self._names[False, name.text]}"
                raise place.error(cause, "Rename that.")
            if name.owner not in (None, self._token):
                raise place.error(f"'{name.text}' belongs to another Model", "Declare it in this one.")


def graphs_in(data: Any) -> Iterator[Expr]:
    if isinstance(data, Expr):
        yield data
    elif isinstance(data, dict | list):
        for entry in data.values() if isinstance(data, dict) else data:
            yield from graphs_in(entry)


class _Writer:
    def __init__(self, draft: Draft, taken: set[str]) -> None:
        self._draft = draft
        self.origins = dict(draft.origins)
        self.printer = Printer(graphs_in(draft.document), TEXT, taken)
        self.definitions = self.printer.definitions
        """The user's own go among the printer's, so that each comes after those that it names."""

    def text(self, data: Any, key: str) -> Any:
        """Return the data with text for its graphs. `key` is its place in the document."""
        if key == "definitions":
            for name, entry in data.items():
                self.definitions[name] = self.text(entry, f"{key}.{name}")
            return self.definitions
        if isinstance(data, dict):
            return {name: self.text(entry, f"{key}.{name}") for name, entry in data.items()}
        if isinstance(data, list):
            return [entry if type(entry) is float else self.text(entry, f"{key}[{k}]") for k, entry in enumerate(data)]
        return self._formula(data, key) if isinstance(data, Expr) else data

    def _formula(self, root: Expr, key: str) -> str | float:
        if root.op == "constant":
            is_whole = root.data.is_integer() and abs(root.data) < 1e15 and root is not fm.constant(-0.0)
            return int(root.data) if is_whole else root.data
        place, known = Place("model", key, origins=self.origins), len(self.definitions)
        self._draft.check_names(root, place)
        text = self.printer(root, in_integrand=key.startswith("states.") and key.endswith(".integrand"))
        self.origins |= {f"definitions.{name}": place.origin for name in list(self.definitions)[known:]}
        return text
