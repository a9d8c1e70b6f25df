"""`--set`: a document with some of its top-level keys, parameters or unknowns given anew."""

from collections.abc import Mapping
from typing import Any

from .families import entrywise
from .keys import PROBLEM
from .place import Place, shown, suggest
from .shapes import mapping, plain_name, spelling

# A parameter may have the name of a key. If that key came after version 1.0, the name goes on meaning the parameter.
_KEYS_OF_THE_FIRST_VERSION = (
    "horizon", "steps", "substeps", "scheme", "states", "controls", "running_cost", "terminal_cost", "step_cost",
    "constraints", "terminal_constraints", "tolerance", "parameters", "definitions", "tables", "name", "description",
)  # fmt: skip


def overridden(data: Any, changes: Mapping[str, Any], place: Place) -> dict[str, Any]:
    """Return the data with top-level keys, parameters or unknowns set anew, before any value in it has been checked.

    An unknown that is set keeps only that value.
    """
    document = PROBLEM.keyed(data, place)
    parameters, unknowns = (
        list(map(plain_name, mapping(document.get(key) or {}, place / key))) for key in ("parameters", "unknowns")
    )
    keys: dict[str, Any] = {}
    for written, value in entrywise(changes, [*parameters, *PROBLEM.keys], place).items():
        name = written.strip().removeprefix("parameters.")
        if written.strip() in parameters and name in _KEYS_OF_THE_FIRST_VERSION:
            cure = f"Write parameters.{name} for the parameter, or rename it."
            raise place.error(f"cannot set '{name}': it is both a key and a parameter", cure)
        if name in parameters:
            document["parameters"] = _with_entry(document["parameters"], name, value)
        elif name in unknowns:
            document["unknowns"] = _with_entry(document["unknowns"], name, {"values": [value]})
        elif spelling(written) in PROBLEM.keys:
            keys[spelling(written)] = value
        else:
            cause = f"cannot set {shown(written)}: it is neither a top-level key nor a parameter"
            raise place.error(cause, suggest(name, [*parameters, *unknowns, *PROBLEM.keys]))
    return document | keys


def _with_entry(section: Mapping[Any, Any], name: str, value: Any) -> dict[Any, Any]:
    return {written: value if plain_name(written) == name else entry for written, entry in section.items()}
