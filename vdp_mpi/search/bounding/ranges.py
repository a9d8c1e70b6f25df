"""X(j), the paper's X_rel (section 1): ranges that hold every history still in question, by interval arithmetic.

Going forward in time, each range is cut into cells, Φ and g are bounded on each cell, and the cells that break a
constraint or cannot win are dropped. What is left of g bounds the later states. Nothing here is sampled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import formula as fm
from ...arrays import Bools, Floats
from ...discrete import Discrete
from ...formula import Interval, Symbol

MAX_LEVEL_GROUPS = 48
ROUND_OFF = 1e-13  # of a short sum, against the size of its terms
UNDERFLOW = 1e-290  # near the denormals, round-off is no longer relative


@dataclass(frozen=True)
class Cells:
    """At one point, for each cell and level: a bound on Φ, and bounds on z = (the states, then each term's g)."""

    cost: Floats
    low: Floats
    high: Floats

    def lowest(self, slopes: Floats) -> Floats:
        """A lower bound of Φ + slopes·z on each cell, for each row of `slopes`."""
        if np.isfinite(self.low).all() and np.isfinite(self.high).all():
            return self.cost + np.maximum(slopes, 0) @ self.low + np.minimum(slopes, 0) @ self.high
        return self.cost + _times(slopes[:, :, None], self.low, self.high)[0].sum(axis=1)

    def size(self, slopes: Floats) -> Floats:
        """The sum of the magnitudes of the terms of `lowest`, to which its round-off is in proportion."""
        return _size(self.cost, self.cost) + np.abs(slopes) @ _size(self.low, self.high)

    def only(self, keep: Bools) -> "Cells":
        return self if keep.all() else Cells(self.cost[keep], self.low[:, keep], self.high[:, keep])


@dataclass(frozen=True)
class Ranges:
    low: Floats
    """States × points; `high` likewise."""
    high: Floats
    cells: list[Cells] | None
    """None if no history is left."""


def _times(weight: Any, low: Any, high: Any) -> tuple[Floats, Floats]:
    """weight × [low, high], where 0 × inf is 0."""
    ends = np.where(weight == 0, 0.0, weight * low), np.where(weight == 0, 0.0, weight * high)
    return np.fmax(np.minimum(*ends), -np.inf), np.fmin(np.maximum(*ends), np.inf)


def _size(low: Any, high: Any) -> Any:
    return np.maximum(*(np.where(np.isfinite(end), np.abs(end), 0.0) for end in (low, high)))


def _edges(low: float, high: float, count: int, scale: float) -> Floats:
    """Even near the state's own scale, and ever wider beyond it, so that a vast range is still of use."""
    first, last = np.arcsinh(np.clip([low / scale, high / scale], -1e6, 1e6))
    edges = np.clip(np.sinh(np.linspace(first, last, count + 1)) * scale, low, high)
    edges[0], edges[-1] = low, high
    return edges


class _Pass:
    def __init__(self, discrete: Discrete, known: Ranges | None, budget: float) -> None:
        self.discrete, last = discrete, discrete.grid.last
        self.low = known.low.copy() if known else np.full(discrete.x0.shape, -np.inf)
        self.high = known.high.copy() if known else np.full(discrete.x0.shape, np.inf)
        self.pending = np.array([discrete.x0, discrete.x0])
        self.size = np.abs(discrete.x0)
        self.g = np.zeros((2, len(discrete.terms), last))
        self.scale = 4 * np.maximum(np.abs(discrete.x0).max(axis=1), 1.0)
        self.levels = [self._groups(allowed) for allowed in discrete.rules.reachable(discrete.steps)]
        self.count = min(budget / (last + 1) / (len(discrete.x0) + len(discrete.terms)), 2**14)
        self.programs = [
            fm.Program([kind.cost, *(t.g for t in terms), *(c.holds for c in kind.conditions)], "interval")
            for kind, terms in zip(discrete.kinds, [discrete.terms] * (len(discrete.kinds) - 1) + [()])
        ]

    def _groups(self, allowed: Bools) -> tuple[Floats, Floats]:
        levels = self.discrete.levels[:, allowed]
        starts = np.unique(np.linspace(0, levels.shape[1], MAX_LEVEL_GROUPS, endpoint=False).astype(int))
        return np.minimum.reduceat(levels, starts, axis=1), np.maximum.reduceat(levels, starts, axis=1)

    def cells(self, q: int) -> Cells:
        discrete = self.discrete
        program = self.programs[discrete.kind_of[q]]
        split = [s for s in program.inputs if s.kind == "state" and np.less(*self._range(s, q))][:8]
        groups = self.levels[min(q // discrete.grid.per_stage, discrete.steps - 1)][0].shape[1]
        each = max(int((self.count / groups) ** (1 / len(split))), 1) if split else 1

        def interval(symbol: Symbol) -> Interval:
            if symbol in split:
                edges = _edges(*self._range(symbol, q), each, self.scale[symbol.number])
                shape = [-1 if other == symbol else 1 for other in split]
                return Interval(edges[:-1].reshape(shape), edges[1:].reshape(shape))
            if symbol.kind == "state":
                return Interval(*self._range(symbol, q))
            if symbol.kind == "control":
                low, high = (
                    end[symbol.number] for end in self.levels[max(q - symbol.lag, 0) // discrete.grid.per_stage]
                )
                shape = [-1] + [1] * len(split)
                return (
                    Interval(low.min(), high.max()) if symbol.lag else Interval(low.reshape(shape), high.reshape(shape))
                )
            if symbol.kind == "point":
                return fm.point(discrete.by_point[symbol.number, q])
            values = fm.point(discrete.by_pair[symbol.number].column(q)[: None if discrete.grid.lasting[q] else 1])
            return Interval(values.low.min(), values.high.max(), values.nan.any())

        cost, *rest = program.on(interval)
        count = len(discrete.terms) * (q < discrete.grid.last)
        z = [interval(Symbol("state", a)) for a in range(len(discrete.x0))] + rest[:count]
        z += [Interval(0.0, 0.0)] * (len(discrete.terms) - count)
        parts = [
            cost.low,
            *(v.low for v in z),
            *(v.high for v in z),
            *(holds.high for holds in map(fm.nonzero, rest[count:])),
        ]
        table = np.array(np.broadcast_arrays(*parts)).reshape(len(parts), -1)
        cells = Cells(table[0], table[1 : 1 + len(z)], table[1 + len(z) : 1 + 2 * len(z)])
        return cells.only(table[1 + 2 * len(z) :].all(axis=0))

    def _range(self, symbol: Symbol, q: int) -> tuple[Any, Any]:
        place = symbol.number, max(q - symbol.lag, 0)
        return self.low[place], self.high[place]

    def narrow(self, q: int, low: Any, high: Any, state: Any = slice(None), cancelled: float = 0.0) -> None:
        """`cancelled` is the size of any terms that went into these ends, and are not in the sum for x(q)."""
        share = ROUND_OFF + q * len(self.discrete.terms) * np.finfo(float).eps
        pad = share * (self.size[state, q] + cancelled) + UNDERFLOW if q else 0.0
        self.low[state, q] = np.fmax(self.low[state, q], low - pad)
        self.high[state, q] = np.fmin(self.high[state, q], high + pad)

    def spread(self, q: int, cells: Cells) -> None:
        """Carry what is left at q to the later points."""
        discrete, states = self.discrete, len(self.low)
        low, high = cells.low.min(axis=1), cells.high.max(axis=1)
        self.low[:, q], self.high[:, q] = low[:states], high[:states]
        if q == discrete.grid.last:
            return
        self.g[:, :, q] = low[states:], high[states:]
        for k, term in enumerate(discrete.terms):
            added = _times(discrete.by_pair[term.weights].column(q), *self.g[:, k, q])
            self.pending[:, term.state, q + 1 :] += added
            self.size[term.state, q + 1 :] += _size(*added)
        for state in range(states):
            self._step(q, state, cells)

    def _step(self, q: int, state: int, cells: Cells) -> None:
        """x(q+1) = ρ·x(q) + W[q+1, q]·g(q) + a small rest. Cell by cell, that keeps the tie between x and g which
        the pending sums lose; without it the range of even x' = -x would grow."""
        discrete, states = self.discrete, len(self.low)
        terms = [
            (k, term, discrete.by_pair[term.weights]) for k, term in enumerate(discrete.terms) if term.state == state
        ]
        if any(term.g.uses("pair") for _, term, _ in terms):
            return
        ratio = min((weights.ratio or 1.0 for *_, weights in terms), default=1.0)
        low, high = _times(ratio, cells.low[state], cells.high[state])
        rest = np.full(2, discrete.x0[state, q + 1] - ratio * discrete.x0[state, q])
        for k, _, weights in terms:
            row = weights.row(q + 1)
            near = _times(row[q], cells.low[states + k], cells.high[states + k])
            low, high = low + near[0], high + near[1]
            rest += np.sum(_times(row[:q] - ratio * weights.row(q), *self.g[:, k, :q]), axis=1)
        self.narrow(q + 1, low.min() + rest[0], high.max() + rest[1], state, abs(ratio) * self.size[state, q])


@np.errstate(all="ignore")
def reachable_ranges(
    discrete: Discrete,
    budget: float = 2e5,
    known: Ranges | None = None,
    worth_keeping: Callable[[int, Cells], Bools] | None = None,
    check: Callable[[], None] = lambda: None,
) -> Ranges:
    """One pass forward, within `known`, with about `budget` numbers in all the cells."""
    if not discrete.rules.degree[0]:
        return Ranges(discrete.x0, discrete.x0, None)
    work, found = _Pass(discrete, known, budget), []
    for q in range(discrete.grid.last + 1):
        check()
        work.narrow(q, *work.pending[:, :, q])
        if (work.low[:, q] > work.high[:, q]).any():
            return Ranges(work.low, work.high, None)
        cells = work.cells(q)
        cells = cells.only(worth_keeping(q, cells)) if worth_keeping else cells
        if not len(cells.cost):
            return Ranges(work.low, work.high, None)
        work.spread(q, cells)
        found.append(cells)
    return Ranges(work.low, work.high, found)
