"""Computes m, a lower bound of a block's cost − q for each point and group, by interval branch and bound.

A box that is not settled within the budget counts with its lower end, so the answer is rigorous whenever it is given.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ..jobs import checkpoint
from .cells import Boxes
from .lure import Block, LureForm
from .multipliers import Multipliers
from .pieces import in_pieces
from .ranges import Ranges, cells_of, cut, scales_of
from .samples import values_at

CHUNK = 2**12  # boxes at a time, for the cache
MAX_OPEN = 2**17  # the most open boxes of a block; beyond it, those with the least shortfall are settled as they are
FAR_SHORT = 5  # the budget may be overrun while the mean shortfall is more than this many tolerances
PROGRESS = 0.75  # an overrun ends once doubling the work leaves more than this share of the shortfall
OVERRUN = 12  # it also ends after this many budgets
EVEN = 0.3  # the share of a shortfall that is put down to the widest side, when the side to cut is chosen
NARROWEST = 1e-9  # a box with this share of a range is at a jump or a constraint's edge, where halving gains nothing


class Question(NamedTuple):
    """A request for the minima of the block with this `number`, at some of its points."""

    number: int
    places: Ints
    """The indices of those points among the block's own. The arrays below cover only these."""
    multipliers: Multipliers
    tolerance: Floats
    """How far below the true minimum each bound may be, with shape (points, groups)."""
    sampled: Floats
    """Values that cost − q is known to reach, with the same shape. They only decide when to stop."""

    @staticmethod
    def of(
        form: LureForm, number: int, multipliers: Multipliers, tolerance: float, sampled: Floats | None = None
    ) -> "Question":
        """Ask about all the points of a block. A group that the rules forbid at a point gets an infinite tolerance."""
        block = form.blocks[number]
        is_reached = np.zeros((block.groups, len(block.points)), bool)
        np.logical_or.at(is_reached, block.group_of_key, form.automaton.reachable[form.stage_of(block.points)].T)
        tolerances = np.where(is_reached.T, tolerance, np.inf)
        sampled = np.full(tolerances.shape, np.inf) if sampled is None else sampled
        return Question(number, np.arange(len(block.points)), multipliers, tolerances, sampled)

    def only(self, which: slice) -> "Question":
        return Question(
            self.number, self.places[which], self.multipliers.only(which), self.tolerance[which], self.sampled[which]
        )


class Minima(NamedTuple):
    """The answer to a `Question`. The last two axes of each array are the points and the groups."""

    least: Floats
    """The lower bound m. It is inf where no box can be admissible."""
    choices: Ints
    free: Floats
    """The free numbers of the best sample that was met. `choices` has that sample's choice."""


def reunited(shares: Sequence[Minima]) -> Minima:
    """Join the answers of n ranks, of which number k has every n-th point from the k-th on."""
    order = np.argsort(np.concatenate([k + len(shares) * np.arange(len(own.least)) for k, own in enumerate(shares)]))
    return Minima(*(np.concatenate(arrays, axis=-2)[..., order, :] for arrays in zip(*shares)))


@np.errstate(all="ignore")
def minima(ranges: Ranges, questions: Sequence[Question], budget: float, compiled: bool) -> list[Minima]:
    """Answer the questions, each to within its tolerance if the budget of work allows.

    If the bounds would end far short of that, the budget is doubled for as long as doubling makes good progress.
    """
    began, searches = clock.spent(), [_BranchAndBound(ranges, question, compiled) for question in questions]
    end, earlier = began + budget / 2, np.inf
    while unsettled := [search for search in searches if search.settle()]:
        if clock.spent() > end:
            shortfall = sum(search.shortfall for search in searches) / len(searches)
            is_paying = FAR_SHORT < shortfall < PROGRESS * earlier and end - began < OVERRUN * budget
            if not (is_paying or end - began < budget):
                break
            end, earlier = 2 * end - began, shortfall
        for search in unsettled:
            search.split(began + 2 * (end - began))
    return [search.result() for search in searches]


class _BranchAndBound:
    """The branch and bound for one question.

    A *task* is one minimum, for a point and a group, numbered in that order. The `points` of its boxes are indices into
    the question's points.
    """

    shortfall = 0.0
    """By how many tolerances the open boxes keep the bound below the best sample, averaged over the points."""

    def __init__(self, ranges: Ranges, question: Question, compiled: bool) -> None:
        self.block: Block = ranges.form.blocks[question.number]
        self.question, self.compiled, self.points = question, compiled, self.block.points[question.places]
        self._pieces = (
            in_pieces(ranges, self.block, self.points, compiled) if (question.tolerance < np.inf).any() else self.block
        )
        """The boxes' choices are this block's."""
        self._switches = self._pieces.variants // self.block.variants
        low, high = ranges.of_free(self.block, self.points)
        self._is_sharp = bool((question.tolerance < np.inf).any())
        self._scales = scales_of(ranges.form, self.block)
        self._units = np.where(high > low, np.minimum(high - low, 1e3 * self._scales[:, None]), np.inf)
        self._spans_decades = (low > 0) & (high > 1e3 * low) & (high < np.inf)
        boxes = cells_of(ranges, self._pieces, self.points, 1)
        self.boxes = boxes._replace(points=np.searchsorted(self.points, boxes.points))
        self.least, self._met = np.full((2, question.tolerance.size), np.inf)
        self._choices = self.boxes.choices[:: self._pieces.variants] // self._switches
        self._free = (self.boxes.low / 2 + self.boxes.high / 2)[:, :: self._pieces.variants].copy()
        self.lower, self._sides = np.empty(len(self.boxes.points)), np.empty(len(self.boxes.points), int)
        """For each open box, its lower bound and the side across which it is best cut."""
        for part in _chunks(len(self.lower)):
            self.lower[part], self._sides[part] = self._bounds(self.boxes.only(part))

    def _tasks(self, boxes: Boxes) -> Ints:
        return boxes.points * self.block.groups + boxes.choices // self._pieces.variants

    def _bounds(self, boxes: Boxes) -> tuple[Floats, Ints]:
        """Return a lower bound on each box and its side to cut, or -1 if none. Try its midpoint as a sample."""
        checkpoint(4e-4 + (2e-7 + 1.5e-7 * len(boxes.low)) * len(boxes.points))
        points, multipliers = self.points[boxes.points], self.question.multipliers
        cells = self._pieces.enclosure(boxes._replace(points=points), self._is_sharp, self.compiled)
        middle, choices = boxes.low / 2 + boxes.high / 2, boxes.choices // self._switches
        cost, z = values_at(self.block, points, choices[:, None], middle[:, :, None])
        values, tasks = (cost - multipliers.only(boxes.points).at(z))[:, 0], self._tasks(boxes)
        np.fmin.at(self._met, tasks, values)
        best = np.flatnonzero((values == self._met[tasks]) & (values < np.inf))
        self._choices[tasks[best]], self._free[:, tasks[best]] = choices[best], middle[:, best]
        lower, scores = np.where(cells.possible, multipliers.lowest(cells, boxes.points), np.inf), self._widths(boxes)
        if not len(scores):
            return lower, np.full(len(lower), -1)
        is_wide = scores > NARROWEST
        if cells.taylor and len(scores) > 1:
            causes = np.nan_to_num(multipliers.causes(cells, boxes.points), nan=0.0)
            scores = scores / scores.max(axis=0) * np.clip(self._enough()[tasks] - lower, 1e-300, 1e100) * EVEN + causes
        return lower, np.where(is_wide.any(axis=0), np.where(is_wide, scores, -1.0).argmax(axis=0), -1)

    def _widths(self, boxes: Boxes) -> Floats:
        """Return each side of each box as a share of the range, on a logarithmic scale if the range spans decades."""
        widths = np.nan_to_num((boxes.high - boxes.low) / self._units[:, boxes.points], posinf=1e300)
        if self._spans_decades.any():
            ratios = np.where(self._spans_decades[:, boxes.points], np.log(boxes.high / boxes.low) / 5, 0.0)
            widths = np.maximum(widths, ratios)
        return widths

    def _enough(self) -> Floats:
        """Return, for each task, the lower bound at which a box needs no more splitting."""
        sampled, tolerance = self.question.sampled.ravel(), self.question.tolerance.ravel()
        return np.where(
            tolerance == np.inf, -np.inf, np.minimum(np.minimum(self._met, sampled) - tolerance, self.least)
        )

    def settle(self) -> bool:
        """Close the boxes that need no more splitting, and return whether any is still open."""
        tasks, question = self._tasks(self.boxes), self.question
        shortfall = self._enough()[tasks] - self.lower
        is_open = (shortfall > 0) & (self._sides >= 0)
        if np.count_nonzero(is_open) > MAX_OPEN:
            is_open[np.argsort(np.where(is_open, -shortfall, np.inf))[MAX_OPEN:]] = False
        np.minimum.at(self.least, tasks[~is_open], self.lower[~is_open])
        self.boxes, self.lower, self._sides = self.boxes.only(is_open), self.lower[is_open], self._sides[is_open]
        worst = np.zeros(question.tolerance.shape)
        np.maximum.at(worst.ravel(), tasks[is_open], shortfall[is_open])
        by_point = np.nan_to_num(worst / question.tolerance).max(axis=1)
        self.shortfall = float(by_point.mean()) if len(by_point) else 0.0  # a rank may have no point of a block
        return bool(len(self.lower))

    def split(self, end: float) -> None:
        """Halve each open box. Once the work passes `end`, a half keeps the bound of its parent."""
        boxes, side = self.boxes, self._sides
        low, high = (each[side, np.arange(len(side))] for each in (boxes.low, boxes.high))
        is_by_ratio = self._spans_decades[side, boxes.points] & (high > 4 * low)
        middle = np.where(is_by_ratio, np.sqrt(low) * np.sqrt(high), cut(low, high, 0.5, self._scales[side]))
        stuck = ~((middle > low) & (middle < high))
        np.minimum.at(self.least, self._tasks(boxes)[stuck], self.lower[stuck])
        self.boxes = boxes.only(~stuck).halved(side[~stuck], middle[~stuck])
        self.lower, self._sides = self.lower[~stuck].repeat(2), side[~stuck].repeat(2)
        for part in _chunks(len(self.lower)):
            if clock.spent() < end:
                lower, self._sides[part] = self._bounds(self.boxes.only(part))
                self.lower[part] = np.maximum(self.lower[part], lower)

    def result(self) -> Minima:
        np.minimum.at(self.least, self._tasks(self.boxes), self.lower)
        shape = self.question.tolerance.shape
        return Minima(
            self.least.reshape(shape), self._choices.reshape(shape), self._free.reshape(len(self._free), *shape)
        )


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + CHUNK) for start in range(0, count, CHUNK)]
