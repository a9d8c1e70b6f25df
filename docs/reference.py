"""Write python.md from the docstrings of the public calls: `python docs/reference.py`. A test keeps the two alike."""

import inspect
import re
from pathlib import Path
from typing import Any, NamedTuple

import vdp_mpi

ORDER = "solve", "Result", "simulate", "load_result", "Model", "Planner", "Problem", "ProblemError"
CONSTRUCTED_BY_USERS = "Model", "Planner"
HEAD = """# Python reference

These are all the public names of `vdp_mpi`. [Commands, results and Python](commands.md) has examples and the keys of a
result, and [Models in Python](models.md) introduces `Model`.
`python docs/reference.py` writes this page from the docstrings.
"""


class Entry(NamedTuple):
    name: str
    parameters: list[inspect.Parameter] | None
    """None for what users do not call."""
    summary: str
    arguments: dict[str, str]


def _entry(name: str, call: Any, docstring: str) -> Entry:
    summary, _, listed = docstring.partition("Args:\n")
    arguments = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", listed, re.MULTILINE)
    parameters = call and [each for each in inspect.signature(call).parameters.values() if each.name != "self"]
    return Entry(name, parameters, summary.strip(), {key: " ".join(text.split()) for key, text in arguments})


def _members(name: str, owner: type) -> list[Entry]:
    """Return the public methods and properties of a class, in the order of its source."""
    found = []
    for base in [owner] if name == "Problem" else reversed(owner.__mro__):  # what a Problem inherits is not public
        for key, member in vars(base).items():
            if not key.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
                call = None if isinstance(member, property) else getattr(owner, key)
                found.append(_entry(f"{name}.{key}", call, inspect.getdoc(call or member) or ""))
    return found


def entries() -> list[Entry]:
    found = []
    for name in ORDER:
        export = getattr(vdp_mpi, name)
        docstring = inspect.getdoc(export) or ""
        if name in CONSTRUCTED_BY_USERS:
            docstring += "\n\n" + inspect.cleandoc(export.__init__.__doc__ or "")
        is_called = inspect.isfunction(export) or name in CONSTRUCTED_BY_USERS
        found.append(_entry(name, export if is_called else None, docstring))
        if name in (*CONSTRUCTED_BY_USERS, "Result", "Problem"):
            found += _members(name, export)
    return found


def _section(entry: Entry) -> str:
    parts = [f"{'###' if '.' in entry.name else '##'} {entry.name}"]
    if entry.parameters:
        bare = inspect.Signature([each.replace(annotation=each.empty) for each in entry.parameters])
        parts.append(f"`{entry.name.rpartition('.')[2]}{bare}`")
    parts.append(entry.summary)
    if entry.arguments:
        rows = (f"| `{key}` | " + text.replace("|", r"\|") + " |" for key, text in entry.arguments.items())
        parts.append("\n".join(["| Argument | Meaning |", "|---|---|", *rows]))
    return "\n\n".join(parts) + "\n"


def page() -> str:
    return "\n".join([HEAD, *map(_section, entries())])


if __name__ == "__main__":
    Path(__file__).with_name("python.md").write_text(page(), encoding="utf-8", newline="\n")
