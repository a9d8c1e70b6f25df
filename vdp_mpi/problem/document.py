"""The shape of a problem document: our keys in one spelling, NumPy values as plain ones, and overrides."""

import math
import numbers
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..formula import is_name
from . import limits
from .place import Place, shown, suggest
from .schemes import SCHEMES
from .timestamps import UNITS

KEYS = {
    "problem": [
        "start", "horizon", "steps", "substeps", "scheme", "states", "controls", "running_cost", "terminal_cost",
        "step_cost", "constraints", "terminal_constraints", "tolerance", "parameters", "definitions", "tables", "name",
        "description", "$schema", "events", "unknowns",
    ],
    "states": ["initial", "before", "integrand", "kernel", "terms", "derivative", "order", "next"],
    "terms": ["kernel", "integrand"],
    "unknowns": ["values", "min", "max", "levels"],
    "events": ["at", "constraints", "cost", "jump"],
    "controls": ["values", "min", "max", "levels", "max_rate", "min_dwell", "max_dwell", "max_switches", "before"],
    "tables": ["at", "values", "file", "column", "decimal", "interpolation", "outside", "argument", "unit"],
}  # fmt: skip
CHOICES = {"scheme": list(SCHEMES), "interpolation": ["linear", "hold"], "decimal": [".", ","], "unit": list(UNITS)}
_WORDS = {"levels": "auto", "substeps": "auto", "outside": "hold"}
_TEXTS = ("name", "description", "$schema", "file", "column", "argument")
_LISTS = ("values", "at", "constraints", "terminal_constraints", "terms", "events")
_DWELLS = ("min_dwell", "max_dwell")
_SECTIONS = ("parameters", "definitions", "tables", "states", "controls", "unknowns", "jump")
_LATER_KEYS = ("start", "events", "unknowns")  # in version 1.0 these could only name a parameter, and that comes first
_RESERVED = ("t", "s", "and", "or", "not")


def spelling(key: Any) -> str:
    return re.sub(r"[\s-]+", "_", str(key).strip().lower())


def tidy(data: Any, kind: str, place: Place) -> dict[str, Any]:
    """A copy of one object of the document, checked for shape. A null is a key left out."""
    found = {}
    for key, value in _keyed(data, kind, place).items():
        if (kind, key) == ("events", "at") and isinstance(value, str | numbers.Real):
            value = [value]
        if value is not None:
            found[key] = _value(key, value, place / key)
    return found


def _keyed(data: Any, kind: str, place: Place) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for written, value in _mapping(data, place).items():
        key = spelling(written)
        if key not in KEYS[kind]:
            raise place.error(f"unknown key {shown(written)}", suggest(key, KEYS[kind]))
        if key in found:
            raise place.error(f"the key '{key}' is given twice", "Keep one of the two.")
        found[key] = value
    return found


def _name(written: Any) -> str:
    return unicodedata.normalize("NFC", str(written).strip())


def _mapping(data: Any, place: Place) -> Mapping[Any, Any]:
    if not isinstance(data, Mapping):
        raise place.error(f"expected an object, not {shown(data)}", 'Write {"key": value, ...}.')
    return data


def _value(key: str, value: Any, place: Place) -> Any:
    if key in _SECTIONS:
        return _section(key, _mapping(value, place), place)
    if key in _LISTS:
        return _list(key, value, place)
    if key in _DWELLS and (isinstance(value, list | tuple) or getattr(value, "shape", None)):
        return _list(key, value, place)
    if key in CHOICES:
        if spelling(value) not in CHOICES[key]:
            raise place.error(f"unknown choice {shown(value)}", suggest(str(value), CHOICES[key]))
        return spelling(value)
    if key in _TEXTS:
        if isinstance(value, Mapping | list):
            raise place.error(f"expected text, not {shown(value)}", "Put it in quotes.")
        return str(value).encode(errors="replace").decode()
    if isinstance(value, str) and spelling(value) == _WORDS.get(key):
        return _WORDS[key]
    return _scalar(value, place)


def _section(key: str, entries: Mapping[Any, Any], place: Place) -> dict[str, Any]:
    most = {"states": limits.STATES, "controls": limits.CONTROLS, "unknowns": limits.UNKNOWNS}.get(key, limits.NAMES)
    if len(entries) > most:
        raise place.error(f"there are more than {most:,} of them", "Make the model smaller.")
    found = {}
    for written, entry in entries.items():
        name = _name(written)
        if name in _RESERVED or (key == "tables" and name in ("prev", "delayed")):
            raise place.error(f"the name '{name}' is reserved", "Choose another.")
        if not is_name(name):
            raise place.error(f"{shown(written)} is not a name", "Use letters, digits and _, and start with a letter.")
        if name in found:
            raise place.error(f"the name '{name}' is given twice", "Keep one of the two.")
        found[name] = tidy(entry, key, place / name) if key in KEYS else _scalar(entry, place / name)
    return found


def _list(key: str, value: Any, place: Place) -> list[Any]:
    if isinstance(value, str) and key.endswith("constraints"):
        value = [value]
    if not isinstance(value, list | tuple | range | np.ndarray) or getattr(value, "ndim", 1) != 1:
        raise place.error(f"expected a list, not {shown(value)}", "Write [first, second, ...].")
    most = {"at": limits.TABLE_ROWS, "values": limits.TABLE_ROWS, "events": limits.EVENTS}.get(key, limits.NAMES)
    if len(value) > most:
        raise place.error(f"it has more than {most:,} entries", "Make it shorter.")
    if key in KEYS:
        return [tidy(item, key, place / k) for k, item in enumerate(value)]
    if key in _DWELLS:
        return [None if x is None else _scalar(x, place / k) for k, x in enumerate(value)]
    return [x if type(x) is float and math.isfinite(x) else _scalar(x, place / k) for k, x in enumerate(value)]


def _scalar(value: Any, place: Place) -> float | str:
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise place.error(f"expected a number or a formula, not {shown(value)}", 'Write 0.5, or "2*pi".')
    if not abs(value) < 1.8e308:
        raise place.error("this is not a finite number", "Give one, or leave the key out.")
    return value


def overridden(data: Any, changes: Mapping[str, Any], place: Place) -> dict[str, Any]:
    """The data with top-level keys, parameters or unknowns set anew, before any value in it has been checked.

    An unknown that is set keeps only that value.
    """
    document = _keyed(data, "problem", place)
    parameters, unknowns = (
        list(map(_name, _mapping(document.get(key) or {}, place / key))) for key in ("parameters", "unknowns")
    )
    keys: dict[str, Any] = {}
    for written, value in changes.items():
        name = written.strip().removeprefix("parameters.")
        if written.strip() in parameters and name in KEYS["problem"] and name not in _LATER_KEYS:
            cure = f"Write parameters.{name} for the parameter, or rename it."
            raise place.error(f"cannot set '{name}': it is both a key and a parameter", cure)
        if name in parameters:
            document["parameters"] = _with_entry(document["parameters"], name, value)
        elif name in unknowns:
            document["unknowns"] = _with_entry(document["unknowns"], name, {"values": [value]})
        elif spelling(written) in KEYS["problem"]:
            keys[spelling(written)] = value
        else:
            cause = f"cannot set {shown(written)}: it is neither a top-level key nor a parameter"
            raise place.error(cause, suggest(name, [*parameters, *unknowns, *KEYS["problem"]]))
    return document | keys


def _with_entry(section: Mapping[Any, Any], name: str, value: Any) -> dict[Any, Any]:
    return {written: value if _name(written) == name else entry for written, entry in section.items()}
