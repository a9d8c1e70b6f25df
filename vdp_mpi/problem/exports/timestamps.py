"""A column of dates or clock times as instants: which day each date means, and how far its clock is ahead of UTC."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints
from ..place import Place, shown
from .spellings import DATED, DAY, HOUR, UNDATED, ZONES, spelt_out

_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)  # to or from summer time, in either hemisphere
NEAR = 2  # days between the problem's start and a table's dates, within which they are taken to belong together

Cell = tuple[str, str]
"""A cell's place in the file, and its text."""
Match = re.Match[str]


class Timestamps(NamedTuple):
    day: int | None
    """The ordinal of the earliest date. It is None for clock times, and where the date could be one of two."""
    local: Floats
    """What the clock shows in each row, in seconds from the midnight that begins that day."""
    ahead: Floats
    """By how many seconds that clock is ahead of UTC; or, unless `has_offsets`, of the clock in the earliest row."""
    has_offsets: bool = False

    @property
    def seconds(self) -> Floats:
        """The rows on a clock that never changes."""
        return self.local - self.ahead


def read_timestamps(
    cells: list[Cell], place: Place, near: date | None = None, heading: str = "", is_blank: Bools | None = None
) -> Timestamps:
    """Read one column. `near` is the day on which the problem starts, and `is_blank` marks the rows with no value."""
    texts = spelt_out([text for _, text in cells])
    pattern = DATED if DATED.fullmatch(texts[0]) else UNDATED
    matches = []
    for (line, written), text in zip(cells, texts):
        match = pattern.fullmatch(text)
        if not match or _clock(match) > DAY or (match["half"] and int(match["hours"]) > 12):
            cause = f"{line}: {shown(written)} is not a time like {shown(cells[0][1])}"
            raise place.error(cause, "Write all the times alike, or delete the row.")
        matches.append(match)
    clock = np.array([_clock(match) for match in matches])
    if pattern is UNDATED:
        return Timestamps(None, _across_midnight(clock, place), np.zeros(len(clock)))
    days, is_sure = _days(cells, matches, clock, near, heading, place)
    days = _in_one_year(days, clock, near, place)
    day, local = int(days.min()) if is_sure else None, clock + (days - days.min()) * DAY
    if any(match["zone"] or match["sign"] for match in matches):
        if (offsets := _offsets(cells, matches, clock, place)) is not None:
            return Timestamps(day, local, offsets, has_offsets=is_sure)
    elif re.search(r"(?:utc|gmt)(?![a-z]| ?[-+])", heading, re.IGNORECASE):
        return Timestamps(day, local, np.zeros(len(clock)), has_offsets=is_sure)
    order = slice(None, None, -1 if local[0] > local[-1] else 1)
    is_blank = np.zeros(len(clock), bool) if is_blank is None else is_blank
    return Timestamps(day, local, _summer_time(local[order], days[order], is_blank[order], cells[order], place)[order])


def _clock(match: Match) -> float:
    hours = int(match["hours"] or 0)
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].upper() == "PM" else 0)
    return hours * HOUR + int(match["minutes"] or 0) * 60 + float((match["seconds"] or "0").replace(",", "."))


def _across_midnight(clock: Floats, place: Place) -> Floats:
    """Return clock times as seconds from the first midnight.

    The rows run forwards or backwards, in steps of under half a day. A step back of an hour is no midnight.
    """
    if (np.diff(clock) >= -HOUR).all():
        return clock
    for order in (1, -1) if len(clock) > 2 else (1,):
        seconds = clock[::order] + DAY * np.cumsum(np.diff(clock[::order], prepend=0) < -HOUR)
        if np.diff(seconds).max() < DAY / 2:
            return seconds[::order]
    raise place.error("these clock times do not show where midnight falls", "Put them in order, or give their dates.")


def _offsets(cells: list[Cell], matches: list[Match], clock: Floats, place: Place) -> Floats | None:
    """Return None for 08:00-09:00, 09:00-10:00, …, where what looks like an offset is the end of a period."""
    offsets = np.array([_offset(cell, match, place) for cell, match in zip(cells, matches)], float)
    if np.ptp(offsets) and np.ptp((offsets + clock) % DAY) == 0 and offsets.max() <= 0:
        return None
    if np.ptp(offsets) > 2 * HOUR and offsets.max() <= 0:
        cause = "the part after the dash could be an offset, or the end of a period"
        raise place.error(cause, "Keep only the beginning of each period, or write all the times with one offset.")
    return offsets


def _offset(cell: Cell, match: Match, place: Place) -> float:
    if not (match["zone"] or match["sign"]):
        cause = f"{cell[0]}: {shown(cell[1])} has no offset, and other rows have one"
        raise place.error(cause, "Give one in every row, or in none.")
    ahead = int(match["ahead"] or 0) * HOUR + int(match["part"] or 0) * 60
    return ZONES[(match["zone"] or "Z").upper()] + (-ahead if match["sign"] == "-" else ahead)


def _day(match: Match, month_first: bool) -> int:
    """Return the date's ordinal, or 0 if there is no such day."""
    day, month, year = (int(match[key]) for key in ("first", "second", "third"))
    if len(match["first"]) == 4:
        day, year = year, day
    elif month_first and match["mark"] != ".":
        day, month = month, day
    try:
        return date(year + 2000 if year < 100 else year, month, day).toordinal()
    except ValueError:
        return 0


def _days(
    cells: list[Cell], matches: list[Match], clock: Floats, near: date | None, heading: str, place: Place
) -> tuple[Ints, bool]:
    """Return the ordinal of each date, and whether it is sure. If it is not, the days between the rows still are."""
    if all(match["mark"] == "-" and len(match["first"]) == len(match["third"]) for match in matches):
        cause = f"{cells[0][0]}: in {shown(cells[0][1])}, the day and the year could go either way"
        raise place.error(cause, "Save the dates with the whole year first, as 2024-03-01.")
    readings = np.array([[_day(match, month_first) for match in matches] for month_first in (False, True)])
    if not readings.all() or (readings[0] == readings[1]).all():
        days = max(readings, key=np.count_nonzero)
        if not days.all():
            line, text = cells[int(days.argmin())]
            raise place.error(f"{line}: there is no such day as {shown(text)}", "Correct it, or delete the row.")
        return days, True
    line, text = cells[int((readings[0] != readings[1]).argmax())]
    as_headed = [bool(re.search(order, heading, re.IGNORECASE)) for order in (r"\bdd?\Wmm?\W", r"\bmm?\Wdd?\W")]
    by_start = [bool(near and np.abs(days - near.toordinal()).min() <= NEAR) for days in readings]
    for fits in as_headed, by_start:
        if sum(fits) == 1:
            return readings[fits.index(True)], True
    if np.ptp(readings[0] - readings[1]) == 0 and not near:
        return readings[0], False
    unbroken = [np.diff(np.sort(days * DAY + clock)).max(initial=0) <= DAY / 2 for days in readings]
    if sum(unbroken) == 1:
        place.warn(
            f"{place.key}: {line}: {shown(text)} is read with the {('day', 'month')[unbroken.index(True)]} first, "
            "since the rows then follow each other without a break."
        )
        return readings[unbroken.index(True)], True
    cause = f"{line}: in {shown(text)}, the day and the month could go either way"
    raise place.error(cause, "Save the dates with the year first, as 2024-03-01.")


def _in_one_year(days: Ints, clock: Floats, near: date | None, place: Place) -> Ints:
    """Return the days of a typical-year weather file, whose months come from different years, in the start's year."""
    steps = np.diff(days)
    joins = np.abs(steps) > 300
    if not joins.any() or 4 * joins.sum() > len(steps):
        return days
    dates = [date.fromordinal(day) for day in days.tolist()]
    has_leap_day = any((each.month, each.day) == (2, 29) for each in dates)
    year = near.year if near else 2001
    year -= year % 4 if has_leap_day else 0
    try:
        moved = np.array([each.replace(year=year).toordinal() for each in dates])
    except ValueError:
        return days
    spacing = np.diff(moved * DAY + clock)
    if spacing.min() <= 0 or spacing[joins].max() > spacing[~joins].max() + DAY:
        return days
    place.warn(
        f"{place.key}: its months come from different years, as in a typical-year weather file. It is read in its own "
        "order, as one year."
    )
    return moved


def _summer_time(local: Floats, days: Ints, is_blank: Bools, cells: list[Cell], place: Place) -> Floats:
    """Return how far the clock is ahead of the first row's. It skips or repeats an hour early on a Sunday.

    Some markets list the skipped hour all the same, with no value.
    """
    ahead, spacing = np.zeros(len(local)), np.diff(local)
    usual = np.median(spacing) if len(spacing) else 0
    if not 0 < usual <= HOUR:
        return ahead
    filled = np.flatnonzero(~is_blank)
    changes = np.diff(local[filled]) - usual
    is_early = local[filled[1:]] % DAY <= 4 * HOUR
    for k in np.flatnonzero((np.abs(changes) == HOUR) & is_early):
        row = filled[k + 1]
        day = date.fromordinal(int(days[row]))
        is_listed = row - filled[k] > 1
        if day.isoweekday() == 7 and (_clocks_go_forward(day) if is_listed else day.month in _MONTHS_OF_CHANGE):
            ahead[row:] += changes[k]
            line, text = cells[row]
            place.warn(
                f"{place.key}: {line}: the clock {'skips' if changes[k] > 0 else 'repeats'} an hour before "
                f"{shown(text)}. That is taken for a change of summer time. If it is none, give the times an offset."
            )
    return ahead


def _clocks_go_forward(sunday: date) -> bool:
    """Say whether summer time begins on this Sunday in North America, Europe, New Zealand or Australia."""
    day = (sunday.month, sunday.day)
    return (3, 8) <= day <= (3, 14) or (3, 25) <= day <= (3, 31) or (9, 24) <= day <= (10, 7)
