"""A file may hold several series, such as areas or sensors, told apart by a column. They must not be merged."""

import json
import re
from collections.abc import Collection

import numpy as np

from ...arrays import Floats, Ints
from ..place import Place, shown
from .cells import Row, is_number

_NAMES_A_SERIES = re.compile(
    r"(?<![a-z])id\b|_id|entity|sensor|device|station|meter\b|area|zone|region|node|site|series|channel", re.IGNORECASE
)
MOST_COLUMNS = 100  # that are examined
JUMPIER = 3  # how much more the values move between two series than within one, where rows alternate between them


def check_one_series(
    body: list[Row], header: Row, taken: Collection[int], at: Floats, values: Floats, place: Place
) -> None:
    """Refuse rows that are plainly several series, and warn of rows that may be. `taken` columns are not examined."""
    clashes, doubtful, fewest = _clashes(at, values, np.zeros(len(at), int)), None, None
    for column in range(min(max(len(row.cells) for row in body), MOST_COLUMNS)):
        numbers: dict[str, int] = {}
        groups = np.array([numbers.setdefault(row.cell(column), len(numbers)) for row in body])
        names = list(numbers)
        if column in taken or not 1 < len(names) < len(body):
            continue
        is_named = bool(_NAMES_A_SERIES.search(header.cell(column)))
        is_text = not any(map(is_number, names))
        if not (is_named or is_text or all(name.isdigit() for name in names)):
            continue
        left = _clashes(at, values, groups)
        if 2 * left < clashes or ((is_named or is_text) and _are_overlapping_blocks(at, groups)):
            rank = (not is_named, left, len(names), column, names)
            fewest = min(fewest or rank, rank)
        elif doubtful is None and all(names) and (is_named or (is_text and _alternate(values, groups))):
            doubtful = column, names
    if fewest:
        raise place.error(*_cause_and_cure(header, *fewest[-2:], "holds"))
    if doubtful:
        place.warn("{}: {}. {}".format(place.key, *_cause_and_cure(header, *doubtful, "is read as one, but may hold")))


def _cause_and_cure(header: Row, column: int, names: list[str], verb: str) -> tuple[str, str]:
    heading = header.cell(column) or str(column + 1)
    listed = ", ".join(map(shown, names[:5])) + (", …" if len(names) > 5 else "")
    selection = json.dumps({heading: names[0][:60]}, ensure_ascii=False)
    cause = f"it {verb} several series, which the column {shown(heading)} tells apart: {listed}"
    return cause, f'Choose one with "rows": {selection}, or give a list of all that belong together.'


def _clashes(at: Floats, values: Floats, groups: Ints) -> int:
    """Count the rows that give another value at the argument of a row in their own group."""
    order = np.lexsort((at, groups))
    order = order[~np.isnan(values[order])]
    at, values, groups = at[order], values[order], groups[order]
    return int(np.sum((at[1:] == at[:-1]) & (groups[1:] == groups[:-1]) & (values[1:] != values[:-1])))


def _are_overlapping_blocks(at: Floats, groups: Ints) -> bool:
    """Say whether each group is one run of rows in order, and two of these runs cover the same arguments."""
    starts = np.flatnonzero(np.diff(groups)) + 1
    if len(starts) != groups.max():
        return False
    blocks = np.split(at, starts)
    if not all((block[1:] >= block[:-1]).all() or (block[1:] <= block[:-1]).all() for block in blocks):
        return False
    low, high = np.array(sorted((block.min(), block.max()) for block in blocks)).T
    return bool((low[1:] < high[:-1]).any())


@np.errstate(all="ignore")
def _alternate(values: Floats, groups: Ints) -> bool:
    """Say whether the rows go to and fro between groups whose values lie far apart, as those of two sensors do."""
    values, groups = values[~np.isnan(values)], groups[~np.isnan(values)]
    crosses, order = np.diff(groups) != 0, np.argsort(groups, kind="stable")
    within = np.abs(np.diff(values[order]))[np.diff(groups[order]) == 0]
    if 4 * crosses.sum() < len(values) or 2 * len(within) < len(values) or not within.any():
        return False
    return bool(np.median(np.abs(np.diff(values))[crosses]) > JUMPIER * within.mean())
