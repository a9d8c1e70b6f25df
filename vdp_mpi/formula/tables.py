"""Measured data as a function, and the tolerance that look-ups share with comparisons."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats

RELATIVE = 1e-9


def upper_edge(b: Any, tolerance: Any = 1e-12) -> Any:
    """The largest a that counts as equal to b: a - b ≤ tolerance + 1e-9·max(|a|, |b|), solved for a."""
    return np.maximum((b + tolerance) * (1 / (1 - RELATIVE)), b * (1 - RELATIVE) + tolerance)


def lower_edge(b: Any, tolerance: Any = 1e-12) -> Any:
    return -upper_edge(-b, tolerance)


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    at: Floats
    values: Floats
    hold: bool
    outside: float | None
    """The value out of range, NaN if the user gave none; None keeps the value at the nearer end."""

    def covers(self, x: Any) -> Any:
        return (x >= lower_edge(self.at[0])) & (x <= upper_edge(self.at[-1]))

    def gap(self, x: Any) -> tuple[str, str] | None:
        """The cause and the cure, if the table has no value for some of these arguments."""
        asked = np.ravel(x)
        beyond = asked[~self.covers(asked) & ~np.isnan(asked)]
        if self.outside is None or not np.isnan(self.outside) or not len(beyond):
            return None
        worst = beyond.max() if beyond.max() > self.at[-1] else beyond.min()
        cause = f"the table '{self.name}' is asked for {worst:g}, but covers {self.at[0]:g} to {self.at[-1]:g}"
        return cause, 'Extend it, or give it "outside": a number or "hold".'

    def row(self, x: Any) -> Any:
        """The last row whose argument is at most x, or the first."""
        return np.maximum(np.searchsorted(self.at, upper_edge(x) if self.hold else x, "right") - 1, 0)

    def within(self, x: Any) -> Any:
        return self.values[self.row(x)] if self.hold else np.interp(x, self.at, self.values)

    def __call__(self, x: Any) -> Any:
        y = self.within(x)
        if self.outside is not None:
            y = np.where(self.covers(x), y, self.outside)
        return np.where(np.isnan(x), np.nan, y)[()]

    def slope(self) -> Table:
        slopes = np.diff(self.values) / np.diff(self.at) * (not self.hold)
        return Table(self.name, self.at, np.append(slopes, slopes[-1:] if len(slopes) else 0.0), True, 0.0)
