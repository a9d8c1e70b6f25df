"""m(j): a lower bound of Φ(j) − q(j) over the ranges, by branch and bound on all the points at once.

A box that is not settled within the budget counts with its lower end, so the answer is rigorous whenever it is given.
"""

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ..jobs import checkpoint
from .cells import Boxes, Enclosure, enclosure_of
from .coordinates import Coordinates, Ranges
from .multipliers import Multipliers
from .ranges import cut
from .samples import values_at

CHUNK = 2**12  # boxes at a time, for the cache
MAX_OPEN = 2**17  # boxes kept open; the least urgent of any more are settled as they stand
NARROWEST = 1e-7  # of a range: a box this small is at a jump or a constraint's edge, and halving it gains nothing


@np.errstate(all="ignore")
def minima(
    coordinates: Coordinates,
    multipliers: Multipliers,
    ranges: Ranges,
    points: Ints,
    tolerance: float,
    budget: float,
) -> Floats:
    """For each point, to within `tolerance` if the budget allows. It is inf where no box can be admissible."""
    end = clock.spent() + budget
    least = np.full(coordinates.points, np.inf)
    searches = [
        _Search(enclosure_of(coordinates, kind), multipliers, ranges, own, least)
        for kind in range(len(coordinates.discrete.kinds))
        if len(own := points[coordinates.discrete.kind_of[points] == kind])
    ]
    while searches:
        for search in searches:
            search.settle(tolerance)
        searches = [search for search in searches if len(search.lower)]
        if clock.spent() > end:
            break
        for search in searches:
            search.split(end)
    for search in searches:
        search.settle(np.inf)
    return least[points]


@np.errstate(all="ignore")
def least_costs(coordinates: Coordinates, ranges: Ranges) -> Floats:
    """m with no multipliers, from one plain interval for each point and choice."""
    least = np.full(coordinates.points, np.inf)
    for kind in range(len(coordinates.discrete.kinds)):
        boxes = _whole(coordinates, ranges, coordinates.discrete.points_of(kind))
        cells = enclosure_of(coordinates, kind)(boxes, sharp=False)
        np.minimum.at(least, boxes.points[cells.possible], np.fmax(cells.low[0, cells.possible], -np.inf))
    return least


def _whole(coordinates: Coordinates, ranges: Ranges, points: Ints) -> Boxes:
    place, choices = np.nonzero(coordinates.allowed[points])
    return Boxes(points[place], choices, *coordinates.range_of(coordinates.free, ranges, points[place]))


class _Search:
    """For points of one kind. What it settles goes into `least`."""

    def __init__(
        self, enclosure: Enclosure, multipliers: Multipliers, ranges: Ranges, points: Ints, least: Floats
    ) -> None:
        self.enclosure = enclosure
        self.multipliers = multipliers
        self.least = least
        self.coordinates = coordinates = enclosure.coordinates
        low, high = coordinates.range_of(coordinates.free, ranges, np.arange(coordinates.points))
        self._scales = coordinates.scales
        self._units = np.where(high > low, np.minimum(high - low, 1e3 * self._scales[:, None]), np.inf)
        # A multiplier brings in even a number that no formula reads.
        self._urgency = np.where(enclosure.matters, 1.0, 0.3 if multipliers.linear.any() else 0.0)
        self._seen = np.full(coordinates.points, np.inf)  # the least value met; it only says when to stop
        self.boxes = _whole(coordinates, ranges, points)
        self.lower = np.concatenate([self._bounds(self.boxes.only(part)) for part in _chunks(len(self.boxes.points))])

    def _bounds(self, boxes: Boxes) -> Floats:
        checkpoint(3e-4 + 3e-7 * len(boxes.points))
        cells = self.enclosure(boxes, sharp=True)
        middle = boxes.low / 2 + boxes.high / 2
        cost, z = values_at(self.coordinates, boxes.points, boxes.choices[:, None], middle[:, :, None])
        np.fmin.at(self._seen, boxes.points, (cost - self.multipliers.at(z, boxes.points))[:, 0])
        return np.where(cells.possible, self.multipliers.lowest(cells, boxes.points), np.inf)

    def _widths(self) -> Floats:
        widths = (self.boxes.high - self.boxes.low) / self._units[:, self.boxes.points] * self._urgency[:, None]
        return np.nan_to_num(widths, posinf=1e300)

    def settle(self, tolerance: float) -> None:
        points = self.boxes.points
        shortfall = np.minimum(self._seen, self.least)[points] - self.lower
        is_open = (shortfall > tolerance) & (self._widths().max(axis=0) > NARROWEST)
        if np.count_nonzero(is_open) > MAX_OPEN:
            is_open[np.argsort(np.where(is_open, -shortfall, np.inf))[MAX_OPEN:]] = False
        np.minimum.at(self.least, points[~is_open], self.lower[~is_open])
        self.boxes, self.lower = self.boxes.only(is_open), self.lower[is_open]

    def split(self, end: float) -> None:
        """Halve each box across its widest side."""
        boxes, each = self.boxes, np.arange(len(self.lower))
        side = self._widths().argmax(axis=0)
        middle = cut(boxes.low[side, each], boxes.high[side, each], 0.5, self._scales[side])
        stuck = (middle <= boxes.low[side, each]) | (middle >= boxes.high[side, each])
        np.minimum.at(self.least, boxes.points[stuck], self.lower[stuck])
        each = each[~stuck]
        self.boxes, self.lower = boxes.only(each.repeat(2)), self.lower[each].repeat(2)
        first = 2 * np.arange(len(each))
        self.boxes.high[side[each], first] = self.boxes.low[side[each], first + 1] = middle[each]
        for part in _chunks(len(self.lower)):
            if clock.spent() < end:
                self.lower[part] = np.maximum(self.lower[part], self._bounds(self.boxes.only(part)))


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + CHUNK) for start in range(0, count, CHUNK)]
