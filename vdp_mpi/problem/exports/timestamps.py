"""A column of dates or clock times to seconds since the earliest of them."""

import re
from datetime import date

import numpy as np

from ...arrays import Floats
from ..place import Place, shown

HOUR, DAY = 3600, 86400
UNITS = {"seconds": 1, "minutes": 60, "hours": HOUR, "days": DAY}
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": HOUR, "CEST": 2 * HOUR}
_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)  # to or from summer time, in either hemisphere

_DATE = r"(?P<first>\d{4}|\d\d?)(?P<mark>[-./])(?P<second>\d\d?)(?P=mark)(?P<third>\d{4}|\d\d?)"
_CLOCK = r"(?P<hours>\d\d?):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[AP]M)?"
_ZONE = rf"(?P<zone>{'|'.join(_ZONES)})?(?:(?P<sign>[-+])(?P<ahead>[0-2]\d):?(?P<part>[0-5]\d)?)?"
_FLAGS = re.ASCII | re.IGNORECASE
# A market gives a period, of which the beginning counts.
_DATED = re.compile(rf"{_DATE}(?:(?:T|,? +){_CLOCK} ?{_ZONE})?(?: +- +\d.*)?", _FLAGS)
_UNDATED = re.compile(rf"{_CLOCK}(?: *- *\d\d?:\d\d.*)?", _FLAGS)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED = [
    re.compile(rf"{day_and_month},?[ -](?P<year>\d{{4}}|\d\d)", _FLAGS)
    for day_and_month in (rf"(?P<day>\d\d?)\.?[ -]{_MONTH}", rf"{_MONTH} (?P<day>\d\d?)")
]

Cell = tuple[str, str]
"""Where it stands, and its text."""


def _in_digits(text: str) -> str:
    """1-Mar-2024 and March 1, 2024 as 1.3.2024."""
    match = _NAMED[0].match(text) or _NAMED[1].match(text)
    if not match:
        return text
    return f"{match['day']}.{_MONTHS.index(match['month'].lower()) + 1}.{match['year']}{text[match.end() :]}"


def is_timestamp(text: str) -> bool:
    return bool(_DATED.fullmatch(_in_digits(text)) or _UNDATED.fullmatch(text))


def are_date_and_time(day: str, time: str) -> bool:
    match = _DATED.fullmatch(_in_digits(day))
    return bool(match and not match["hours"] and is_timestamp(f"{day} {time}"))


def elapsed(cells: list[Cell], place: Place) -> Floats:
    pattern = _DATED if _DATED.fullmatch(_in_digits(cells[0][1])) else _UNDATED
    matches = []
    for line, text in cells:
        match = pattern.fullmatch(_in_digits(text))
        if not match or _clock(match) > DAY or (match["half"] and int(match["hours"]) > 12):
            cause = f"{line}: {shown(text)} is not a time like {shown(cells[0][1])}"
            raise place.error(cause, "Write all the times alike, or delete the row.")
        matches.append(match)
    seconds = np.array([_clock(match) for match in matches])
    if pattern is _UNDATED:
        return _across_midnight(seconds, place)
    days = _days(cells, matches, place)
    seconds += (days - days.min()) * DAY
    if any(match["zone"] or match["sign"] for match in matches):
        seconds -= _offsets(cells, matches, seconds % DAY, place)
    else:
        oldest_first = slice(None, None, -1 if seconds[0] > seconds[-1] else 1)
        _undo_summer_time(seconds[oldest_first], days[oldest_first], cells[oldest_first], place)
    return seconds - seconds.min()


def _across_midnight(clock: Floats, place: Place) -> Floats:
    """The rows run forwards or backwards, in steps of under half a day. A step back of an hour is no midnight."""
    if (np.diff(clock) >= -HOUR).all():
        return clock - clock.min()
    for order in (1, -1) if len(clock) > 2 else (1,):
        seconds = clock[::order] + DAY * np.cumsum(np.diff(clock[::order], prepend=0) < -HOUR)
        if np.diff(seconds).max() < DAY / 2:
            return seconds[::order] - seconds.min()
    raise place.error("these clock times do not show where midnight falls", "Put them in order, or give their dates.")


def _offsets(cells: list[Cell], matches: list[re.Match[str]], clock: Floats, place: Place) -> Floats:
    """In 08:00-09:00, 09:00-10:00, … what looks like one is the end of a period."""
    offsets = np.array([_offset(cell, match, place) for cell, match in zip(cells, matches)], float)
    if np.ptp(offsets) and np.ptp((offsets + clock) % DAY) == 0 and offsets.max() <= 0:
        return np.zeros(len(offsets))
    if np.ptp(offsets) > 2 * HOUR and offsets.max() <= 0:
        cause = "the part after the dash could be an offset, or the end of a period"
        raise place.error(cause, "Keep only the beginning of each period, or write all the times with one offset.")
    return offsets


def _clock(match: re.Match[str]) -> float:
    hours = int(match["hours"] or 0)
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].upper() == "PM" else 0)
    return hours * HOUR + int(match["minutes"] or 0) * 60 + float((match["seconds"] or "0").replace(",", "."))


def _offset(cell: Cell, match: re.Match[str], place: Place) -> float:
    if not (match["zone"] or match["sign"]):
        cause = f"{cell[0]}: {shown(cell[1])} has no offset, and other rows have one"
        raise place.error(cause, "Give one in every row, or in none.")
    ahead = int(match["ahead"] or 0) * HOUR + int(match["part"] or 0) * 60
    return _ZONES[(match["zone"] or "Z").upper()] + (-ahead if match["sign"] == "-" else ahead)


def _day(match: re.Match[str], month_first: bool) -> int:
    """Its ordinal; 0 if there is no such day."""
    day, month, year = (int(match[key]) for key in ("first", "second", "third"))
    if len(match["first"]) == 4:
        day, year = year, day
    elif month_first and match["mark"] != ".":
        day, month = month, day
    try:
        return date(year + 2000 if year < 100 else year, month, day).toordinal()
    except ValueError:
        return 0


def _days(cells: list[Cell], matches: list[re.Match[str]], place: Place) -> Floats:
    days, others = (np.array([_day(match, month_first) for match in matches]) for month_first in (False, True))
    if days.all() and others.all() and (days != others).any():
        line, text = cells[int((days != others).argmax())]
        cause = f"{line}: in {shown(text)}, the day and the month could go either way"
        raise place.error(cause, "Save the dates with the year first, as 2024-03-01.")
    if all(match["mark"] == "-" and len(match["first"]) == len(match["third"]) for match in matches):
        cause = f"{cells[0][0]}: in {shown(cells[0][1])}, the day and the year could go either way"
        raise place.error(cause, "Save the dates with the whole year first, as 2024-03-01.")
    days = max(days, others, key=np.count_nonzero)
    if not days.all():
        line, text = cells[int(days.argmin())]
        raise place.error(f"{line}: there is no such day as {shown(text)}", "Correct it, or delete the row.")
    return days


def _undo_summer_time(seconds: Floats, days: Floats, cells: list[Cell], place: Place) -> None:
    """Local times skip or repeat an hour, early on a Sunday. `seconds` is changed in place."""
    gaps = np.diff(seconds)
    usual = np.median(gaps) if len(gaps) else 0
    if not 0 < usual <= HOUR:
        return
    for k in np.flatnonzero((np.abs(gaps - usual) == HOUR) & (seconds[1:] % DAY <= 4 * HOUR)):
        day = date.fromordinal(int(days[k + 1]))
        if day.isoweekday() == 7 and day.month in _MONTHS_OF_CHANGE:
            seconds[k + 1 :] -= gaps[k] - usual
            line, text = cells[k + 1]
            place.warn(
                f"{place.key}: {line}: the clock {'skips' if gaps[k] > usual else 'repeats'} an hour before "
                f"{shown(text)}. That is taken for a change of summer time. If it is none, give the times an offset."
            )
