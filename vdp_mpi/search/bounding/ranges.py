"""X(j), the paper's X_rel (section 1): ranges that hold every history still in question, by interval arithmetic.

Going forward in time, each range is cut into cells, Φ and g are bounded on each cell, and the cells that break a
constraint or cannot win are dropped. What is left of g bounds the later states. Nothing here is sampled.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats
from ...discrete import Discrete
from ...formula import Expr
from ..jobs import checkpoint
from .cells import ROUND_OFF, Boxes, Cells, enclosure_of, magnitude, times
from .coordinates import Coordinates, Ranges
from .half_steps import half_steps
from .totals import snap_to_totals

UNDERFLOW = 1e-290  # near the denormals, round-off is no longer relative
MAX_CUT = 8  # free numbers whose ranges are cut
MAX_CELLS = 2**14  # at one point

CellTest = Callable[[int, Cells], Bools]
"""Which cells of a point may hold a history that can win."""


def reachable_ranges(discrete: Discrete) -> Ranges | None:
    """Of all admissible histories; None if there are none."""
    if not discrete.rules.degree[0]:
        return None
    coordinates = Coordinates(discrete)
    return narrowed(coordinates, anywhere(coordinates), 2e5 / coordinates.points / len(coordinates.z), sharp=False)


def anywhere(coordinates: Coordinates) -> Ranges:
    shape = coordinates.states + coordinates.terms, coordinates.points
    return Ranges(np.full(shape, -np.inf), np.full(shape, np.inf), np.abs(coordinates.discrete.x0))


@np.errstate(all="ignore")
def narrowed(
    coordinates: Coordinates,
    known: Ranges,
    cell_count: float,
    sharp: bool,
    may_win: CellTest | None = None,
) -> Ranges | None:
    """One pass forward, within `known`, with about `cell_count` cells at each point. None if no history is left."""
    work = _Pass(coordinates, known)
    for q in range(coordinates.points):
        checkpoint((2e-4 + 3e-8 * coordinates.points) * (coordinates.states + coordinates.terms))
        if not work.begin(q):
            return None
        cells = enclosure_of(coordinates, work.discrete.kind_of[q])(work.boxes(q, min(cell_count, MAX_CELLS)), sharp)
        keep = cells.possible & may_win(q, cells) if may_win else cells.possible
        if not keep.any():
            return None
        work.spread(q, cells if keep.all() else cells.only(keep))
    return work.ranges


def cut(low: Any, high: Any, shares: Any, scale: Any) -> Floats:
    """Places in a range: even near the scale, and ever further apart beyond it, so that a vast one is still of use."""
    first, last = (np.arcsinh(np.clip(end / scale, -1e6, 1e6)) for end in (low, high))
    is_vast = ~(high - low < scale + np.minimum(np.abs(low), np.abs(high)))
    places = np.where(is_vast, np.sinh(first + (last - first) * shares) * scale, low + (high - low) * shares)
    return np.clip(places, low, high)


def _limits(holds: Expr) -> Iterator[tuple[int, Expr | None, Expr | None]]:
    """(state, least, largest) for each part of a condition that limits x or |x| by a formula of time."""
    for part in fm.nodes([holds], lambda part: part.op != "and"):
        sides: list[Any] = []
        if part.op == "within":
            sides = [part.args]
        elif part.op in ("<", "<="):
            sides = [(part.args[0], None, part.args[1]), (part.args[1], part.args[0], None)]
        for value, low, high in sides:
            if value.op == "abs" and high:
                value, low = value.args[0], fm.apply("-", 0, high)
            is_state = value.op == "variable" and value.data.kind == "state" and not value.data.lag
            if is_state and all(limit.only("point") for limit in (low, high) if limit):
                yield value.data.number, low, high


class _Pass:
    def __init__(self, coordinates: Coordinates, known: Ranges) -> None:
        self.coordinates, self.discrete = coordinates, coordinates.discrete
        self.states = coordinates.states
        self.low, self.high = known.low.copy(), known.high.copy()
        self.size = np.abs(self.discrete.x0)
        self.ranges = Ranges(self.low, self.high, self.size)
        self.pending = np.array([self.discrete.x0, self.discrete.x0])
        if np.isinf(self.low).all():  # the first pass
            self._apply_limits()
            for state in range(self.states):
                snap_to_totals(self.discrete, state, self.low[state], self.high[state])

    def _apply_limits(self) -> None:
        for number, kind in enumerate(self.discrete.kinds):
            points = self.discrete.points_of(number)
            tables = {fm.Symbol("point", k): fm.point(row[points]) for k, row in enumerate(self.discrete.by_point)}
            for state, low, high in (limit for condition in kind.conditions for limit in _limits(condition.holds)):
                if low:
                    self.low[state, points] = np.fmax(self.low[state, points], fm.enclose(low, tables).low)
                if high:
                    self.high[state, points] = np.fmin(self.high[state, points], fm.enclose(high, tables).high)

    def begin(self, q: int) -> bool:
        """Returns whether any state is left."""
        self._narrow(q, self.pending[0, :, q], self.pending[1, :, q], slice(self.states))
        return bool((self.low[:, q] <= self.high[:, q]).all())

    def boxes(self, q: int, count: float) -> Boxes:
        coordinates = self.coordinates
        low, high = (end[:, 0] for end in coordinates.range_of(coordinates.free, self.ranges, np.array([q])))
        choices = np.flatnonzero(coordinates.allowed[q])
        matters = enclosure_of(coordinates, self.discrete.kind_of[q]).matters
        split = np.flatnonzero(matters & (low < high))[:MAX_CUT]
        each = max(int((count / len(choices)) ** (1 / len(split))), 1) if len(split) else 1
        choice, *places = np.indices([len(choices), *[each] * len(split)]).reshape(1 + len(split), -1)
        boxes = Boxes(
            np.full(len(choice), q), choices[choice], *(end[:, None].repeat(len(choice), 1) for end in (low, high))
        )
        for k, place in zip(split, places):
            edges = cut(low[k], high[k], np.arange(each + 1) / each, coordinates.scales[k])
            edges[0], edges[-1] = low[k], high[k]
            boxes.low[k], boxes.high[k] = edges[place], edges[place + 1]
        return boxes

    def _narrow(self, q: int, low: Any, high: Any, state: Any, cancelled: float = 0.0) -> None:
        """`cancelled` is the size of any terms that went into these ends, and are not in the sum for x(q)."""
        pad = round_off_share(self.discrete, q) * (self.size[state, q] + cancelled) + UNDERFLOW if q else 0.0
        self.low[state, q] = np.fmax(self.low[state, q], low - pad)
        self.high[state, q] = np.fmin(self.high[state, q], high + pad)

    def spread(self, q: int, cells: Cells) -> None:
        """Carry what is left at q to the later points."""
        discrete = self.discrete
        low, high = cells.extent(slice(1, 1 + len(self.low)))
        self.low[:, q] = np.fmax(self.low[:, q], low.min(axis=1))
        self.high[:, q] = np.fmin(self.high[:, q], high.max(axis=1))
        if q == discrete.grid.last:
            return
        for k, term in enumerate(discrete.terms, self.states):
            added = times(discrete.by_pair[term.weights].column(q), self.low[k, q], self.high[k, q])
            self.pending[:, term.state, q + 1 :] += added
            self.size[term.state, q + 1 :] += magnitude(*added)
        for state in range(self.states):
            self._step(q, state, cells)
            if not discrete.grid.lasting[q]:
                self._half_step(q, state, cells)

    def _step(self, q: int, state: int, cells: Cells) -> None:
        """x(q+1) = ρ·x(q) + W[q+1, q]·g(q) + a small rest. Cell by cell, that keeps the tie between x and g which
        the pending sums lose; without it the range of even x' = -x would grow."""
        discrete = self.discrete
        terms = {k: term for k, term in enumerate(discrete.terms, self.states) if term.state == state}
        if any(term.g.uses("pair") for term in terms.values()):
            return
        ratio = min((discrete.by_pair[term.weights].ratio or 1.0 for term in terms.values()), default=1.0)
        near = np.zeros((len(cells.low), 1))
        near[1 + state] = ratio
        rest = np.full(2, discrete.x0[state, q + 1] - ratio * discrete.x0[state, q])
        for k, term in terms.items():
            weights = discrete.by_pair[term.weights]
            row = weights.row(q + 1)
            near[1 + k] = row[q]
            rest += np.sum(times(row[:q] - ratio * weights.row(q), self.low[k, :q], self.high[k, :q]), axis=1)
        low, high = cells.lowest(near).min(), -cells.lowest(-near).min()
        self._narrow(q + 1, low + rest[0], high + rest[1], state, abs(ratio) * self.size[state, q])

    def _half_step(self, q: int, state: int, cells: Cells) -> None:
        """Narrow x(q+1) by the ranges at the whole steps, as `half_steps.py` explains."""
        found = half_steps(self.coordinates, state)
        if not found or not np.isfinite([ends[list(found.residuals), :q] for ends in (self.low, self.high)]).all():
            return
        shares, x0 = found.shares[q // 2, : q + 1], self.discrete.x0[state]
        near = np.zeros((len(cells.low), 1))
        near[1 + state] = shares[q]
        rest = np.sum(times(shares[:q], self.low[state, :q], self.high[state, :q]), axis=1)
        rest += x0[q + 1] - shares @ x0[: q + 1]
        for k, residual in found.residuals.items():
            near[1 + k] = residual[q // 2, q]
            rest += np.sum(times(residual[q // 2, :q], self.low[k, :q], self.high[k, :q]), axis=1)
        low, high = cells.lowest(near).min(), -cells.lowest(-near).min()
        cancelled = 4 * np.abs(shares) @ self.size[state, : q + 1]  # in the states, in R, and in the two sums above
        self._narrow(q + 1, low + rest[0], high + rest[1], state, cancelled)


def round_off_share(discrete: Discrete, q: Any) -> Any:
    """How far a state at point q may be from x0 + Σ W·g, as a share of its `size`."""
    return ROUND_OFF + q * len(discrete.terms) * fm.EPSILON
