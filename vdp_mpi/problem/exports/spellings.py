"""The ways in which a date or a clock time is written, in one cell or over several."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from .cells import folded

HOUR, DAY = 3600, 86400
UNITS = {"seconds": 1, "minutes": 60, "hours": HOUR, "days": DAY}
ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": HOUR, "CEST": 2 * HOUR}

_DATE = r"(?P<first>\d{4}|\d\d?)(?P<mark>[-./])(?P<second>\d\d?)(?P=mark)(?P<third>\d{4}|\d\d?)"
_CLOCK = r"(?P<hours>\d\d?):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[AP]M)?"
_ZONE = rf"(?P<zone>{'|'.join(ZONES)})?(?:(?P<sign>[-+])(?P<ahead>[0-2]\d):?(?P<part>[0-5]\d)?)?"
_FLAGS = re.ASCII | re.IGNORECASE
# A market gives a period, of which the beginning counts.
DATED = re.compile(rf"{_DATE}(?:(?:T|,? +){_CLOCK} ?{_ZONE})?(?: +\(CES?T\))?(?: +- +\d.*)?", _FLAGS)
UNDATED = re.compile(rf"{_CLOCK}(?: *- *\d\d?:\d\d.*)?", _FLAGS)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", _FLAGS)
_NAMED = [
    re.compile(rf"{day_and_month},?[ -](?P<year>\d{{4}}|\d\d)", _FLAGS)
    for day_and_month in (rf"(?P<day>\d\d?)\.?[ -]{_MONTH}", rf"{_MONTH} (?P<day>\d\d?)")
]
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[:T _]?([0-2]\d)(?::?([0-5]\d)(?::?([0-5]\d))?)?)?(Z|[-+][\d:]+)?",
    _FLAGS,
)
_PARTS = ("year|yyyy|yr", "month|mm|mo", "day|dd|dy", "hour|hh|hr|hour ending|he", "minute|min")

SERIAL_DAYS = (20_000, 80_000)  # a spreadsheet's count of days, from 1954 to 2119
UNIX_SECONDS = (3e8, 4e9)  # from 1979 to 2096


def in_digits(text: str) -> str:
    """Rewrite a date with the name of its month, or with no separators, so that DATED matches it."""
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00")[:6]) + (compact[7] or "")
    text = _WEEKDAY.sub("", text)
    match = _NAMED[0].match(text) or _NAMED[1].match(text)
    if not match:
        return text
    return f"{match['day']}.{_MONTHS.index(match['month'].lower()) + 1}.{match['year']}{text[match.end() :]}"


def is_timestamp(text: str) -> bool:
    """Say whether the text is a date or a clock time, and could not be taken for a number."""
    return not text.isdigit() and bool(DATED.fullmatch(in_digits(text)) or UNDATED.fullmatch(text))


def _count(text: str) -> tuple[datetime, float, float] | None:
    """Return the origin, the seconds since then, and their precision, for a serial date or a Unix time."""
    if not (match := re.fullmatch(r"[0-9]{5,13}(?:[.,]([0-9]{0,20}))?", text)):
        return None
    value, last_digit = float(text.replace(",", ".")), 10.0 ** -len(match[1] or "")
    if SERIAL_DAYS[0] <= value <= SERIAL_DAYS[1]:
        return datetime(1899, 12, 30), value * DAY, last_digit * DAY
    for unit in 1, 1e-3:
        if UNIX_SECONDS[0] <= value * unit <= UNIX_SECONDS[1]:
            return datetime(1970, 1, 1), value * unit, 0.0
    return None


def is_date_as_number(text: str) -> bool:
    return bool(_COMPACT.fullmatch(text) or _count(text))


def spelt_out(texts: list[str]) -> list[str]:
    """Return a column of timestamps in digits, with any serial dates or Unix times as ISO 8601.

    A serial date has few digits for its time of day, so it becomes the roundest time that those digits allow.
    """
    counts = [] if all(map(_COMPACT.fullmatch, texts)) or not _count(texts[0]) else list(map(_count, texts))
    if not counts or None in counts:
        return list(map(in_digits, texts))
    origins, seconds, precisions = zip(*filter(None, counts))
    times, precision = np.array(seconds), min(precisions)
    for step in (HOUR, 900, 300, 60, 1) if precision else ():
        if np.abs(times - np.round(times / step) * step).max() <= 0.51 * precision + 1e-3:
            times = np.round(times / step) * step
            break
    zone = "" if precision else "Z"
    return [(origin + timedelta(seconds=time)).isoformat() + zone for origin, time in zip(origins, times.tolist())]


def joiner(headings: list[str], sample: list[list[str]], is_timed: bool) -> tuple[int, Callable[[list[str]], str]]:
    """Return how many columns make up an argument, and the function that joins their cells.

    The headings and the sample rows begin at the argument's column. A timestamp may be a date and a time, a date and
    the number of an hour, or columns headed year, month, day, hour and minute.
    """

    def is_headed(k: int, pattern: str) -> bool:
        return k < len(headings) and bool(re.fullmatch(pattern, folded(headings[k])))

    def by_parts(cells: list[str]) -> str:
        if not all(cell.isdigit() for cell in cells):
            return " ".join(cells).strip()
        return "{}-{}-{} {}:{:0>2}".format(*cells, *["0"] * 5)

    def with_hour(cells: list[str]) -> str:
        return " ".join(cells).strip() + (":00" if cells[1:] and cells[1].isdigit() else "")

    parts = next((k for k, pattern in enumerate(_PARTS) if not is_headed(k, pattern)), len(_PARTS))
    if is_timed and parts >= 3:
        return parts, by_parts
    dated = [cells for cells in sample if is_timed and len(cells) > 1]
    has_hours = is_headed(1, _PARTS[3]) and len({cells[0] for cells in dated}) < len(dated)
    for cells in dated:
        is_date = bool(re.fullmatch(r"\d{8}", cells[0]) or re.fullmatch(_DATE, in_digits(cells[0])))
        if is_date and (has_hours or (":" in cells[1] and is_timestamp(" ".join(cells[:2])))):
            return 2, with_hour
    return 1, "".join
