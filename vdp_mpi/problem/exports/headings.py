"""Which column a name or a number means, in a file whose header may stand below titles or behind a #."""

import re
import unicodedata
from collections import Counter

from ..place import Place, shown, suggest
from .cells import Row, Sheet, folded
from .spellings import is_timestamp

MAX_TITLES = 1000  # rows above the header


def _pattern(row: Row) -> tuple[int, ...]:
    """Return the columns in which the row has a number or a date."""
    return tuple(k for k, cell in enumerate(row.cells) if re.match(r"[-+.,]?\d", cell) or is_timestamp(cell))


def _loosely(heading: str) -> str:
    return re.sub(r"[ _]|(?<=[^\W\d])-(?=[^\W\d])", "", folded(unicodedata.normalize("NFKC", heading)))


class Headings:
    """The data is recognised as the commonest pattern of numbers in a row. A header is a row that differs from it."""

    def __init__(self, sheet: Sheet, place: Place) -> None:
        self._place = place
        top = sheet.rows[: 2 * MAX_TITLES]
        patterns = list(map(_pattern, top))
        counts = Counter(filter(None, reversed(patterns)))
        self._usual = max(counts, key=lambda pattern: counts[pattern] * len(pattern), default=())
        first = patterns.index(self._usual) if self._usual else len(top)
        data_line = top[first].line if self._usual else 0
        comments = [row for row in sheet.comments[:MAX_TITLES] if row.line < data_line]
        self._titles = [row for row in top[:first] if len(row.cells) > 1]
        self._above = self._titles[::-1] + [row for row in comments[::-1] if len(row.cells) > 1]
        self._below = [row for row, own in zip(top[first:], patterns[first:]) if own != self._usual]
        self._columns = max((len(row.cells) for row in top), default=0)
        self.found: list[Row] = []
        """The rows in which names have been found. The data lies below them."""

    @property
    def header(self) -> Row:
        """The row that names the columns. It has no cells if the file has no header."""
        by_fewest_numbers = sorted(filter(self._could_be_header, self._above), key=lambda row: len(_pattern(row)))
        return next(iter(self.found or by_fewest_numbers), Row(0, []))

    @property
    def width(self) -> int:
        """The most cells in a row above the data, comments apart, or 0 if there is no such row."""
        return max((len(row.cells) for row in [*self._titles, *self.found]), default=0)

    def column(self, name: str, key: str) -> int:
        """Return the column, counted from 0, that the table's `key` names. A heading comes before a count from 1."""
        count = re.fullmatch(r"([0-9]{1,9})(?:\.0)?", name.strip())
        rows = self._numbered_headers() if count else self._above + self._below
        for fold in (str, folded, _loosely):
            for row in rows:
                found = [k for k, cell in enumerate(row.cells) if fold(cell) == fold(name.strip())]
                if len(found) > 1:
                    cause = f"line {row.line}: two columns are called {shown(name)}"
                    raise self._place.error(cause, f"Give the column's number, {found[0] + 1} or {found[1] + 1}.")
                if found:
                    self.found.append(row)
                    return found[0]
        if count and 1 <= int(count[1]) <= self._columns:
            return int(count[1]) - 1
        if not self._columns:
            raise self._place.error("it has no rows of data", "Check that the export is whole.")
        known = list(filter(None, self.header.cells))
        cure = suggest(name, known) if known else "The file has no header."
        cause = f"no column is called {shown(name)}, which '{key}' names"
        raise self._place.error(cause, f"{cure} A number from 1 to {self._columns} counts the columns.")

    def _numbered_headers(self) -> list[Row]:
        """Return the rows in which a number may be a heading. Below a header of words, it is data beside a gap."""
        rows = [row for row in self._above if self._could_be_header(row) and not any(map(is_timestamp, row.cells))]
        worded = [row.line for row in rows if not _pattern(row) and all(row.cell(k) for k in self._usual)]
        return [row for row in rows if row.line <= max(worded, default=row.line)]

    def _could_be_header(self, row: Row) -> bool:
        if not self._usual:
            return True
        return len(row.cells) > self._usual[-1] and self._usual[0] not in _pattern(row)
