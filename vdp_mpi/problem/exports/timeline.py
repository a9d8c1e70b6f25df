"""The problem's one clock. t is 0 at the instant that `start` names, and every timestamped table is placed on it."""

import re
from collections.abc import Mapping
from datetime import date, datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..place import Place, shown
from .spellings import DAY, UNITS, is_timestamp
from .timestamps import Timestamps, read_timestamps


class Timeline(NamedTuple):
    unit: str
    day: int | None
    """The ordinal of the start's date, if that is known."""
    local: float
    """The start's time of day, in seconds."""
    ahead: float | None
    """The start's offset from UTC in seconds, if that is known."""

    @property
    def date(self) -> date | None:
        return None if self.day is None else date.fromordinal(self.day)

    def timestamp(self, t: float) -> str:
        """Return the time t in ISO 8601, at the start's offset. Without a date, it is the time of day alone."""
        zone = None if self.ahead is None else timezone(timedelta(seconds=self.ahead))
        midnight = datetime.fromordinal(self.day or date(2001, 1, 1).toordinal()).replace(tzinfo=zone)
        try:
            instant = midnight + timedelta(seconds=round(self.local + t * UNITS[self.unit], 3))
        except OverflowError:
            return ""
        digits = "milliseconds" if instant.microsecond else "seconds" if instant.second else "minutes"
        return instant.isoformat(timespec=digits) if self.day else instant.time().isoformat(digits)

    def times(self, stamps: Timestamps, place: Place) -> Floats:
        """Return the t of each row of a table."""
        start = self._on_clock_of(stamps)
        if stamps.has_offsets and self.ahead is not None:
            return (stamps.seconds - (start - self.ahead)) / UNITS[self.unit]
        if self.ahead is not None and stamps.day is not None:
            place.warn(f"{place.key}: its times have no offset from UTC, so they are taken to have that of the start.")
        return (stamps.seconds - (start - _ahead_at(stamps, start))) / UNITS[self.unit]

    def _on_clock_of(self, stamps: Timestamps) -> float:
        """Return the start as `stamps.local` would show it. Without dates, that may be after the table's midnight."""
        if self.day is not None and stamps.day is not None:
            return (self.day - stamps.day) * DAY + self.local
        is_next_day = self.local < stamps.local.min() and self.local + DAY <= stamps.local.max()
        return self.local + DAY * is_next_day

    def completed(self, tables: Mapping[str, Timestamps], place: Place) -> "Timeline":
        """Return it with the date and the offset that the tables show, where `start` has left those out."""
        dated = {name: stamps for name, stamps in tables.items() if stamps.day is not None}
        timeline = self
        if self.day is None and dated:
            first = min(dated.values(), key=lambda stamps: (stamps.day, stamps.local.min()))
            timeline = self._replace(day=int((first.day or 0) + self._on_clock_of(first) // DAY))
        offsets = {
            _ahead_at(stamps, timeline._on_clock_of(stamps)): name
            for name, stamps in dated.items()
            if stamps.has_offsets
        }
        if self.ahead is not None or not offsets:
            return timeline
        if len(offsets) > 1:
            example = timeline._replace(ahead=next(iter(offsets))).timestamp(0)
            cause = f"it has no offset from UTC, and the tables {' and '.join(offsets.values())} have different ones"
            raise place.error(cause, f"Give it a date and an offset, as in {example}.")
        return timeline._replace(ahead=next(iter(offsets)))


def _ahead_at(stamps: Timestamps, local: float) -> float:
    """Return how far a table's clock is ahead when it first shows this time."""
    waits = local - stamps.local
    return float(stamps.ahead[np.where(waits >= 0, waits, np.inf).argmin() if waits.max() >= 0 else waits.argmax()])


def read_start(start: object, unit: str | None, place: Place) -> Timeline | None:
    """Return None for a `start` that is a number or a formula."""
    text = start.strip() if isinstance(start, str) else ""
    if not is_timestamp(text) or not (unit or re.search(r":|^\d{4}-\d\d-\d\d$", text)):
        return None
    if not unit:
        cure = 'Add "unit" beside it: "seconds", "minutes", "hours" or "days".'
        raise place.error(f"{shown(text)} is a date or a clock time, and the problem has no unit of time", cure)
    stamps = read_timestamps([("as written", text)], place)
    if stamps.day is None and re.search(r"\d[-/]\d+[-/]\d", text):
        cause = f"in {shown(text)}, the day and the month could go either way"
        raise place.error(cause, "Write the date with the year first, as 2024-03-01.")
    if abs(stamps.ahead[0]) >= DAY:
        raise place.error(f"the offset in {shown(text)} is a day or more", "Write it as +01:00.")
    return Timeline(unit, stamps.day, float(stamps.local[0]), float(stamps.ahead[0]) if stamps.has_offsets else None)


def doubts_about_start(start: float, tables: Mapping[str, Timestamps], units: Mapping[str, str]) -> list[str]:
    """Return warnings where a table that begins at a numeric `start` is unlikely to be meant to."""
    doubts, firsts = [], {}
    cure = 'To give the problem one clock, write "start" as a timestamp, such as "{}", with "unit": "{}" beside it.'
    for name, stamps in tables.items():
        k = stamps.seconds.argmin()
        ahead = float(stamps.ahead[k]) if stamps.has_offsets else None
        firsts[name] = first = Timeline(units[name], stamps.day, float(stamps.local[k]), ahead)
        meant = start * UNITS[first.unit]
        if first.local < meant <= min(stamps.local.max(), DAY) and first.unit != "days":
            doubts.append(
                f"tables.{name}: its first row, {first.timestamp(0)}, is placed at the start, t = {start:g}. "
                + cure.format(first._replace(local=meant).timestamp(0), first.unit)
            )
    for name, first in list(firsts.items())[1:]:
        other_name, other = next(iter(firsts.items()))
        if not _is_same_instant(first, other):
            doubts.append(
                f"tables.{other_name} begins at {other.timestamp(0)} and tables.{name} at {first.timestamp(0)}, but "
                f"both are placed at the start. {cure.format(other.timestamp(0), other.unit)}"
            )
    return doubts


def _is_same_instant(a: Timeline, b: Timeline) -> bool:
    apart = a.local - b.local
    if a.day is None or b.day is None:
        return apart % DAY == 0
    if a.ahead is not None and b.ahead is not None:
        apart -= a.ahead - b.ahead
    return apart + (a.day - b.day) * DAY == 0
