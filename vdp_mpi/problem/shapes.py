"""The shapes that a value in a problem file can have. keys.py gives each key one of them.

A shape does two things, which therefore cannot disagree. `tidy` checks a value and returns it as plain JSON data in
one spelling. `schema` describes the same values in JSON Schema, for editors.
"""

import math
import numbers
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..formula import is_name
from . import limits
from .place import Place, shown, suggest

Schema = dict[str, Any]
RESERVED = ("t", "s", "and", "or", "not")


class Shape(Protocol):
    def tidy(self, value: Any, place: Place) -> Any: ...

    def schema(self) -> Schema: ...


def spelling(key: object) -> str:
    return re.sub(r"[\s-]+", "_", str(key).strip().lower())


def plain_name(written: object) -> str:
    return unicodedata.normalize("NFC", str(written).strip())


def mapping(data: object, place: Place) -> Mapping[Any, Any]:
    if not isinstance(data, Mapping):
        raise place.error(f"expected an object, not {shown(data)}", 'Write {"key": value, ...}.')
    return data


@dataclass(frozen=True)
class Scalar:
    """A number, or a formula in quotes. `word` is a word that may stand in their place, such as "auto"."""

    word: str | None = None
    may_be_null: bool = False

    def tidy(self, value: Any, place: Place) -> float | str | None:
        if (type(value) is float and math.isfinite(value)) or (value is None and self.may_be_null):
            return value
        if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, str):
            return self.word if self.word and spelling(value) == self.word else value
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise place.error(f"expected a number or a formula, not {shown(value)}", 'Write 0.5, or "2*pi".')
        if not abs(value) < 1.8e308:
            raise place.error("this is not a finite number", "Give one, or leave the key out.")
        return value

    def schema(self) -> Schema:
        return {"type": ["number", "string", "null"] if self.may_be_null else ["number", "string"]}


@dataclass(frozen=True)
class Text:
    """Text that is no formula. A number is taken as the text that it prints as."""

    def tidy(self, value: Any, place: Place) -> str:
        if isinstance(value, Mapping | list):
            raise place.error(f"expected text, not {shown(value)}", "Put it in quotes.")
        return str(value).encode(errors="replace").decode()

    def schema(self) -> Schema:
        return {"type": ["string", "number"]}


@dataclass(frozen=True)
class OneOf:
    words: Sequence[str | int]

    def tidy(self, value: Any, place: Place) -> str | int:
        by_text = {str(word): word for word in self.words}
        if spelling(value) not in by_text:
            raise place.error(f"unknown choice {shown(value)}", suggest(str(value), by_text))
        return by_text[spelling(value)]

    def schema(self) -> Schema:
        return {"enum": list(self.words)}


@dataclass(frozen=True)
class ListOf:
    """A list. With `may_be_bare`, a single entry needs no brackets, and is given them."""

    item: Shape
    most: int = limits.NAMES
    may_be_empty: bool = False
    may_be_bare: bool = False

    def tidy(self, value: Any, place: Place) -> list[Any]:
        if self.may_be_bare and isinstance(value, str | numbers.Real):
            value = [value]
        if not is_list(value):
            raise place.error(f"expected a list, not {shown(value)}", "Write [first, second, ...].")
        if len(value) > self.most:
            raise place.error(f"it has more than {self.most:,} entries", "Make it shorter.")
        if not (len(value) or self.may_be_empty):
            raise place.error("it is empty", "Give at least one.")
        is_numbers = isinstance(self.item, Scalar | ScalarOrList)  # a long table is not worth a Place for each number
        return [
            entry if is_numbers and type(entry) is float and math.isfinite(entry) else self.item.tidy(entry, place / k)
            for k, entry in enumerate(value)
        ]

    def schema(self) -> Schema:
        array = {"type": "array", "items": self.item.schema()} | ({} if self.may_be_empty else {"minItems": 1})
        return {"anyOf": [self.item.schema(), array]} if self.may_be_bare else array


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


@dataclass(frozen=True)
class ScalarOrList:
    """Either of two shapes, chosen by whether the value is a list."""

    scalar: Shape
    several: Shape

    def tidy(self, value: Any, place: Place) -> Any:
        return (self.several if is_list(value) else self.scalar).tidy(value, place)

    def schema(self) -> Schema:
        return {"anyOf": [self.scalar.schema(), self.several.schema()]}


@dataclass(frozen=True)
class Named:
    """An object whose keys are names that formulas can use."""

    item: Shape
    most: int = limits.NAMES
    may_be_empty: bool = True
    reserved: tuple[str, ...] = RESERVED

    def tidy(self, value: Any, place: Place) -> dict[str, Any]:
        if len(mapping(value, place)) > self.most:
            raise place.error(f"there are more than {self.most:,} of them", "Make the model smaller.")
        if not (value or self.may_be_empty):
            raise place.error("it is empty", "Give at least one.")
        found = {}
        for written, entry in value.items():
            name = plain_name(written)
            if name in self.reserved:
                raise place.error(f"the name '{name}' is reserved", "Choose another.")
            if not is_name(name):
                cure = "Use letters, digits and _, and start with a letter."
                raise place.error(f"{shown(written)} is not a name", cure)
            if name in found:
                raise place.error(f"the name '{name}' is given twice", "Keep one of the two.")
            found[name] = self.item.tidy(entry, place / name)
        return found

    def schema(self) -> Schema:
        least = {} if self.may_be_empty else {"minProperties": 1}
        return {"type": "object", "additionalProperties": self.item.schema()} | least


@dataclass(frozen=True)
class RowFilter:
    """An object whose keys are headings of a CSV file, each with the text of a cell or a list of such texts."""

    texts = ListOf(Text(), may_be_bare=True)

    def tidy(self, value: Any, place: Place) -> dict[str, list[str]]:
        headed = {Text().tidy(heading, place): cells for heading, cells in mapping(value, place).items()}
        return {heading: self.texts.tidy(cells, place / heading) for heading, cells in headed.items()}

    def schema(self) -> Schema:
        return {"type": "object", "additionalProperties": self.texts.schema()}


class Key(NamedTuple):
    shape: Shape
    description: str
    is_required: bool = False
    goes_with: tuple[str, ...] = ()
    """The key has a meaning only beside one of these."""
    replaces: str | None = None
    """The key stands in place of this other one."""

    def beside(self) -> Schema:
        """Return what an object that has this key must be like."""
        needs = {"anyOf": [{"required": [other]} for other in self.goes_with]} if self.goes_with else {}
        return needs | ({"not": {"required": [self.replaces]}} if self.replaces else {})


@dataclass(frozen=True, eq=False)
class Entry:
    """An object with fixed keys. It has exactly one of its `forms`, each of which is keys that come together."""

    noun: str
    keys: Mapping[str, Key]
    forms: tuple[tuple[str, ...], ...] = ()

    def keyed(self, value: Any, place: Place) -> dict[str, Any]:
        """Return the object with its keys in our spelling, and its values still unchecked."""
        found: dict[str, Any] = {}
        for written, entry in mapping(value, place).items():
            key = spelling(written)
            if key not in self.keys:
                raise place.error(f"unknown key {shown(written)}", suggest(key, self.keys))
            if key in found:
                raise place.error(f"the key '{key}' is given twice", "Keep one of the two.")
            found[key] = entry
        return found

    def tidy(self, value: Any, place: Place) -> dict[str, Any]:
        """Check an object, and return it in one spelling. A null counts as a key left out."""
        given = {key: entry for key, entry in self.keyed(value, place).items() if entry is not None}
        found = {key: self.keys[key].shape.tidy(entry, place / key) for key, entry in given.items()}
        form = self._form(found, place)
        for key, about in self.keys.items():
            if key not in found and (about.is_required or key in form):
                raise place.error(f"'{key}' is missing", "Add it. `vdp-mpi example` shows whole problem files.")
            if key in found and about.goes_with and found.keys().isdisjoint(about.goes_with):
                cause = f"'{key}' goes with {_listed(about.goes_with, 'or')}"
                raise (place / key).error(cause + (f", not with '{form[0]}'" if form else ""), "Remove one of them.")
            if key in found and about.replaces in found:
                raise (place / key).error(f"it stands in place of '{about.replaces}'", "Keep one of the two.")
        return found

    def _form(self, found: Mapping[str, Any], place: Place) -> tuple[str, ...]:
        begun = [form for form in self.forms if not found.keys().isdisjoint(form)]
        if self.forms and len(begun) != 1:
            options = ", or ".join(_listed(form, "and") for form in self.forms)
            present = _listed([key for form in begun for key in form if key in found], "and") or "none"
            raise place.error(f"{self.noun} has either {options}, and this has {present}", "Give one of these forms.")
        return begun[0] if begun else ()

    def schema(self) -> Schema:
        parts = {
            "properties": {key: {"description": k.description} | k.shape.schema() for key, k in self.keys.items()},
            "required": [key for key, about in self.keys.items() if about.is_required],
            "oneOf": [{"required": list(form)} for form in self.forms],
            "dependentSchemas": {key: about.beside() for key, about in self.keys.items() if about.beside()},
        }
        return {"type": "object", "additionalProperties": False} | {key: part for key, part in parts.items() if part}


def _listed(keys: Sequence[str], word: str) -> str:
    quoted = [f"'{key}'" for key in keys]
    return f" {word} ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))
