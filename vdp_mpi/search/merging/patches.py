"""The moves of a Markov problem, enclosed on boxes.

Their costs are *reduced*: Φ + λ(i+1)·(the next state) − λ(i)·x, where λ is the co-state of the best linear bound. Along
a history the added terms cancel but for λ(0)·x(0), and what is left of V is nearly flat where that bound is good.
"""

from dataclasses import dataclass, replace

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ..bounding.cells import Boxes, Cells
from ..bounding.taylor import ROUND_OFF, Taylor, magnitude
from .markov import Markov
from .outer import OuterBounds
from .records import MARGINS, Records, move_type, patch_type, taken


@dataclass(frozen=True, eq=False)
class ReducedProblem:
    markov: Markov
    outer: OuterBounds

    @property
    def steps(self) -> int:
        return self.markov.discrete.steps

    @property
    def size(self) -> int:
        """The count of the state's numbers."""
        return len(self.markov.start)

    @property
    def at_start(self) -> float:
        """A lower bound of λ(0)·x(0), which the reduced costs leave out of J."""
        terms = self.outer.slopes[0] * self.markov.start
        return float(terms.sum() - ROUND_OFF * np.abs(terms).sum())

    def enclosed(self, stages: Ints, boxes: Records, compiled: bool) -> tuple[Records, Records]:
        """Return a patch for each box, and their moves. Either all the boxes are at T or none is."""
        markov, at_end = self.markov, bool(stages[0] == self.steps)
        places, choices, modes = (markov.moves_at_end if at_end else markov.moves)(boxes["mode"])
        own = Boxes(stages, boxes["mode"], boxes["low"].T, boxes["high"].T)
        cells = markov.enclosures[at_end](own.only(places)._replace(choices=choices), True, compiled)
        moves = self._moves(stages[places], cells, at_end)
        moves["mode"] = modes
        kept = np.flatnonzero(cells.possible & (moves["image"]["low"] <= moves["image"]["high"]).all(axis=1))
        patches = np.zeros(len(boxes), patch_type(self.size))
        patches["middle"], patches["radius"] = (each.T for each in own.middle_and_radius())
        patches["last"] = np.cumsum(np.bincount(places[kept], minlength=len(boxes)))
        patches["first"][1:] = patches["last"][:-1]
        clock.spend(5e-4 + 3e-9 * moves.nbytes)
        return patches, taken(moves, kept)

    def _moves(self, stages: Ints, cells: Cells, at_end: bool) -> Records:
        outer, size, count = self.outer, self.size, len(stages)
        (low, high), image = cells.extent(), slice(1 + size, None)
        weights = np.vstack([np.ones(count), -outer.slopes[stages].T, np.zeros((size, count))])
        if not at_end:
            weights[image] = outer.slopes[stages + 1].T
            low[image] = np.fmax(low[image], outer.low[stages + 1].T)
            high[image] = np.fmin(high[image], outer.high[stages + 1].T)
        zeros = np.broadcast_to(0.0, (len(low), size, size, count))
        taylor = cells.taylor or Taylor(low, zeros[:, 0], zeros, np.full(low.shape, np.nan))
        taylor = taylor.or_interval(low, high, taylor.rest <= high / 2 - low / 2 + 1e-10 * magnitude(low, high))
        moves, cost = np.zeros(count, move_type(size)), taylor.combined(weights)
        forms = moves["cost"]
        forms["centre"], forms["rest"] = _finite_centre(cost.centre, cost.rest)
        forms["slope"], forms["curvature"] = cost.slope.T, cost.curvature.T
        forms["low"] = replace(cells, low=low, high=high, taylor=taylor).lowest(weights)
        _write_rows(moves["image"], Taylor._make(array[image] for array in taylor))
        moves["image"]["low"], moves["image"]["high"] = low[image].T, high[image].T
        moves["is_doubtful"] = ~cells.certain
        if cells.margins:
            _write_margins(moves, cells.margins)
        return moves


def _finite_centre(centre: Floats, rest: Floats) -> tuple[Floats, Floats]:
    is_finite = np.isfinite(centre + rest)
    return np.where(is_finite, centre, 0.0), np.where(is_finite, rest, np.inf)


def _write_rows(rows: Records, forms: Taylor) -> None:
    """The second-order terms go into the rest. A square lies between 0 and 1, so half of it goes into the centre."""
    curved, squares = np.abs(forms.curvature).sum(axis=2), np.einsum("okkc->okc", forms.curvature)
    rest = forms.rest + (curved - np.abs(squares) / 2).sum(axis=1)
    centre, rest = _finite_centre(forms.centre + squares.sum(axis=1) / 2, rest)
    rows["centre"], rows["rest"] = centre.T, rest.T
    rows["slope"], rows["curved"] = forms.slope.transpose(2, 0, 1), curved.transpose(2, 0, 1)
    rows["high"] = (centre + np.abs(forms.slope).sum(axis=1) + rest).T


def _write_margins(moves: Records, margins: Taylor) -> None:
    """Keep those that may fail on the largest share of the patch."""
    rows = np.zeros((len(moves), len(margins.centre)), moves["margins"].dtype)
    _write_rows(rows, margins)
    may_fail = rows["high"] > 0
    share = np.where(may_fail, np.fmax(rows["high"] / (rows["high"] - rows["centre"]), 0.0), -1.0)
    order = np.argsort(-share, axis=1, kind="stable")[:, :MARGINS]
    places = order + rows.shape[1] * np.arange(len(moves))[:, None]
    moves["margins"][:, : order.shape[1]] = taken(rows.ravel(), places.ravel()).reshape(places.shape)
    moves["is_doubtful"] |= may_fail.sum(axis=1) > MARGINS
