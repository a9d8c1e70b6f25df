"""Where in the input something stands, and the one shape of an input error: place, cause, caret, cure."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ..errors import ProblemError


@dataclass(frozen=True)
class Place:
    source: str
    key: str = ""
    warnings: list[str] = field(default_factory=list, compare=False, repr=False)
    """The warnings of one reading, in the order in which they were met. All the places in it share this list."""
    origins: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)
    """For a model in Python: the line of the user's program that gave each key."""

    def __truediv__(self, part: str | int) -> Place:
        if isinstance(part, int):
            return Place(self.source, f"{self.key}[{part}]", self.warnings, self.origins)
        return Place(self.source, f"{self.key}.{part}" if self.key else part, self.warnings, self.origins)

    @property
    def origin(self) -> str:
        """The line that gave this key, or the nearest key around it; or else the source."""
        ends = [found.start() for found in re.finditer(r"^|[.\[:]|$", self.key)]
        around = (self.key[:end] for end in reversed(ends))
        return next((self.origins[key] for key in around if key in self.origins), self.source)

    def warn(self, *texts: str) -> None:
        self.warnings.extend(text for text in texts if text not in self.warnings)

    def error(
        self,
        cause: str,
        cure: str = "",
        text: str = "",
        position: int | None = None,
        kind: type[ProblemError] = ProblemError,
    ) -> ProblemError:
        lines = [": ".join(filter(None, [self.origin, self.key, cause]))]
        if text and position is not None:
            start = max(0, position - 50)
            before = ("…" if start else "") + text[start:position]
            after = text[position : position + 40] + ("…" if len(text) > position + 40 else "")
            lines += ["    " + before + after, "    " + " " * len(before) + "^"]
        return kind("\n".join(printable(line) for line in [*lines, cure] if line))


def printable(text: str) -> str:
    """Return a user's text without the characters that would steer a terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def shown(value: object) -> str:
    text = {dict: "an object", list: "a list", type(None): "null"}.get(type(value)) or repr(value)
    return text if len(text) <= 60 else text[:57] + "…"


def suggest(word: str, known: Iterable[str]) -> str:
    names = list(known)
    by_case = {name.lower(): name for name in names}
    close = difflib.get_close_matches(word[:100].lower(), by_case, n=1)
    listed = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
    return f"Known here: {listed or 'none'}." + (f" Did you mean '{by_case[close[0]]}'?" if close else "")
