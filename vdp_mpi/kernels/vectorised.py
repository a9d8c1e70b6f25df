"""The NumPy back end: the moves of the layout, on blocks of histories that fit in cache."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from .. import clock
from ..arrays import Floats, Ints
from ..discrete.layout import Layout
from ..formula import Program, Symbol
from .kernel import Kernel

BLOCK = 2**15  # children at a time
MEMORY = 2**23  # numbers in all the blocks on the way down
# The work of a point, for a call and for each number. The formulas count their own work on top of this.
POINT = 3e-5, 1.5e-9

Subtree = Generator["Subtree", Any, tuple[Floats, Any]]


class NumpyKernel(Kernel):
    SECONDS_PER_OPERATION = 2e-10

    def __init__(self, layout: Layout, plan: None, stop: Ints) -> None:
        super().__init__(layout, plan, stop)
        self._programs = [
            [Program([*move.tally, *move.sums, *move.records, *later]) for later in (move.later, move.later_split)]
            for move in layout.moves
        ]

    def _stage(self, stage: int, nodes: Floats, levels: Ints) -> tuple[Floats, Any, bool]:
        """Take one stage, and return the children's nodes, their Φ, and whether all of them are admissible.

        `nodes[row]` and `levels` broadcast, so whatever does not depend on the level is computed once for all siblings.
        """
        self.check_stop()
        layout, channels = self.layout, len(self.layout.channels)
        shape = (*levels.shape[:-1], nodes.shape[-1])
        rows = list(nodes[: layout.fixed])
        pending = [nodes[layout.fixed + k :: channels] for k in range(channels)]
        by_level = layout.by_level[:, levels]
        cost = None
        alive = np.float64(1)
        first = stage * layout.per_stage
        for q in range(first, min(first + layout.per_stage, layout.last + 1)):
            kind = self.discrete.kind_of[q]
            move = layout.moves[kind]
            later = slice(0 if move.lasting else -2, -1)

            def value_of(symbol: Symbol, q: int = q, later: slice = later, alive: Any = alive) -> Any:
                kind, number, lag = symbol
                if kind == "pair":
                    column = self.discrete.by_pair[number].column(q)[::-1][later.start + (later.start < 0) :]
                    return column.reshape(-1, *[1] * len(shape))
                if kind in ("pending", "later"):
                    return pending[number][-1 if kind == "pending" else later]
                if kind in ("row", "past"):
                    return rows[number if kind == "row" else layout.ring_row(number, q - lag)]
                if kind == "alive":
                    return alive
                return by_level[number] if kind == "level" else layout.by_point[number, q]

            clock.spend(POINT[0] + POINT[1] * math.prod(shape) * (len(nodes) + 4))
            part, alive, *new = self._programs[kind][layout.splits(q)].on(value_of)
            cost = part if cost is None else cost + part
            rows[: len(move.sums)] = new[: len(move.sums)]
            for ring, value in enumerate(new[len(move.sums) : len(move.sums) + len(move.records)]):
                rows[layout.ring_row(ring, q)] = value
            for k, value in enumerate(new[len(new) - len(move.later) :]):
                if not move.lasting:
                    parts = pending[k][:-2], value
                    value = np.concatenate([np.broadcast_to(part, (len(part), *shape)) for part in parts])
                pending[k] = value
        return self._joined(stage, rows, pending, shape), *self._settled(cost, alive)

    def _joined(self, stage: int, rows: list[Any], pending: list[Floats], shape: tuple[int, ...]) -> Floats:
        """Assemble the children's nodes from their fixed rows and their pending sums."""
        layout = self.layout
        if stage == self.discrete.steps or (not rows and len(pending) == 1 and pending[0].shape[1:] == shape):
            return pending[0] if pending else np.empty(0)
        children = np.empty((layout.rows(stage + 1), *shape))
        for k, value in enumerate(rows):
            children[k] = value
        for k, value in enumerate(pending):
            children[layout.fixed + k :: len(pending)] = value
        return children

    def _settled(self, cost: Any, alive: Any) -> tuple[Any, bool]:
        """Return Φ with inf for the inadmissible children, and whether all are admissible."""
        if math.isfinite(np.add.reduce(cost, None)):
            return (cost, True) if alive.all() else (np.where(alive != 0, cost, np.inf), False)
        finite = np.isfinite(cost)
        self.met_non_finite |= not finite.all()
        return np.where(finite & (alive != 0), cost, np.inf), False

    @np.errstate(all="ignore")
    def advance(self, stage: int, nodes: Floats, so_far: Floats, parents: Ints, levels: Ints) -> tuple[Floats, Floats]:
        nodes, so_far = nodes[:, parents], so_far[parents]
        for i, level in enumerate(levels, stage):
            dead = so_far == np.inf
            if dead.all():
                return np.zeros((self.layout.rows(stage + len(levels)), len(parents))), so_far
            if dead.any():  # inadmissible histories become copies of a live one, so that they set off no warning
                source = np.where(dead, dead.argmin(), np.arange(len(dead)))
                nodes, level = nodes[:, source], level[source]
            nodes, cost, _ = self._stage(i, nodes, level)
            so_far = so_far + cost
        return nodes, so_far

    @np.errstate(all="ignore")
    def to_go(self, stage: int, nodes: Floats, modes: Ints, chosen: Ints) -> tuple[Floats, Ints]:
        rows = sum(self.layout.rows(i) for i in range(stage, self.discrete.steps + 1))
        self._block = min(BLOCK, MEMORY // rows)
        # A stack of generators, because a tree may be deeper than Python can recurse.
        stack = [self._subtrees(stage, nodes[:, chosen], modes[chosen], True)]
        answer = None
        while stack:
            try:
                stack.append(stack[-1].send(None if answer is None else answer[0]))
                answer = None
            except StopIteration as finished:
                answer = finished.value
                stack.pop()
        assert answer
        return answer

    def _subtrees(self, stage: int, nodes: Floats, modes: Ints, with_policy: bool = False) -> Subtree:
        """Compute V and the policy by (2.25).

        To recurse, it yields the generator for the children and is sent their V.
        """
        count, rules = nodes.shape[1], self.rules
        value, policy = np.empty(count), np.zeros(count if with_policy else 0, int)
        if stage == self.discrete.steps:
            cost = self._stage(stage, nodes, np.zeros(1, int))[1]
            return cost if cost.ndim else np.full(count, cost), policy
        width = rules.level_count if rules.free else int(rules.degree[modes].max(initial=1))
        choice, size = np.arange(width)[:, None], max(self._block // width, 1)
        for start in range(0, count, size):
            part = slice(start, start + size)
            moves: Ints = choice
            real = np.array(True)
            if not rules.free:  # a mode with fewer moves repeats its last
                degree = rules.degree[modes[part]]
                moves = rules.first[modes[part]] + np.minimum(choice, degree - 1)
                real = choice < degree
            children, cost, admissible = self._stage(stage, nodes[:, None, part], rules.level[moves])
            shape = children.shape[1:]
            targets = modes if rules.free else rules.target[moves].ravel()
            children = children.reshape(len(children), -1)
            if admissible and rules.free:
                below = yield self._subtrees(stage + 1, children, targets)
            else:
                kept = np.flatnonzero(np.broadcast_to((cost < np.inf) & real, shape))
                below = np.full(children.shape[1], np.inf)
                if len(kept):
                    below[kept] = yield self._subtrees(
                        stage + 1, children.take(kept, 1), targets if rules.free else targets[kept]
                    )
            candidates = cost + below.reshape(shape)
            np.minimum.reduce(candidates, 0, out=value[part])
            if with_policy:
                policy[part] = rules.level[rules.first[modes[part]] + candidates.argmin(axis=0)]
        return value, policy
