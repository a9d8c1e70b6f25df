"""Measured data as a function."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ..arrays import Floats
from .decimals import EPSILON


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    at: Floats
    values: Floats
    hold: bool
    outside: float | None
    """The value out of range, NaN if the user gave none; None keeps the value at the nearer end."""

    @cached_property
    def _slack(self) -> Floats:
        """How near an argument must come to a row to be on it. Nine digits will do, as a spreadsheet may keep no
        more; but where that is a visible part of the spacing, the rows have an offset and it takes more."""
        size = np.abs(self.at)
        spacing = np.diff(self.at).min() if len(self.at) > 1 else size[0]
        return np.maximum(np.minimum(1e-9 * np.maximum(size, spacing), 1e-6 * spacing), 16 * EPSILON * size)

    @cached_property
    def starts(self) -> Floats:
        """The least argument that falls in each row."""
        return np.maximum.accumulate(self.at - self._slack) if self.hold else self.at

    @cached_property
    def held_until(self) -> float:
        """The end of the last row, if it lasts as long as the one before it: 24 hourly values cover a day."""
        return float(2 * self.at[-1] - self.at[-2] if self.hold and len(self.at) > 1 else self.at[-1])

    @property
    def has_gaps(self) -> bool:
        return self.outside is not None and bool(np.isnan(self.outside))

    @cached_property
    def end(self) -> float:
        """Where the data stops. A number given as `outside` takes over at the last argument."""
        return self.held_until if self.has_gaps else float(self.at[-1])

    @cached_property
    def domain(self) -> tuple[float, float]:
        return float(self.at[0] - self._slack[0]), float(self.end + self._slack[-1])

    def covers(self, x: Any) -> Any:
        return (x >= self.domain[0]) & (x <= self.domain[1])

    def gap(self, x: Any) -> tuple[str, str] | None:
        """Return the cause and the cure, if the table has no value for some of these arguments."""
        asked = np.ravel(x)
        beyond = asked[~self.covers(asked) & ~np.isnan(asked)]
        if not self.has_gaps or not len(beyond):
            return None
        worst = beyond.max() if beyond.max() > self.end else beyond.min()
        cause = f"the table '{self.name}' is asked for {worst:g}, but covers {self.at[0]:g} to {self.end:g}"
        return cause, 'Extend it, or give it "outside": a number or "hold".'

    def row(self, x: Any) -> Any:
        """Return the last row whose argument is at most x, or the first."""
        return np.maximum(np.searchsorted(self.starts, x, "right") - 1, 0)

    def within(self, x: Any) -> Any:
        return self.values[self.row(x)] if self.hold else np.interp(x, self.at, self.values)

    def __call__(self, x: Any) -> Any:
        y = self.within(x)
        if self.outside is not None:
            y = np.where(self.covers(x), y, self.outside)
        return np.where(np.isnan(x), np.nan, y)[()]

    @cached_property
    def row_numbers(self) -> Table:
        """A table that changes exactly where this one passes a row."""
        if len(self.at) == 1:
            return self
        at = np.append(2 * self.at[0] - self.at[1], self.at)
        return Table(self.name, at, np.arange(len(at), dtype=float), True, None)

    def slope(self) -> Table:
        slopes = np.zeros(len(self.at) - 1) if self.hold else np.diff(self.values) / np.diff(self.at)
        return Table(self.name, self.at, np.append(slopes, slopes[-1:] if len(slopes) else 0.0), True, 0.0)


_KNOWN: WeakValueDictionary[tuple[Any, ...], Table] = WeakValueDictionary()


def shared_table(name: str, at: Floats, values: Floats, hold: bool, outside: float | None) -> Table:
    """Return the one Table with this data, so that a formula that is read again is the same object."""
    key = (name, at.tobytes(), values.tobytes(), hold, repr(outside))
    return _KNOWN.setdefault(key, Table(name, at.copy(), values.copy(), hold, outside))
