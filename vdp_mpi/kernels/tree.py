"""A walk over the tree of histories in lexicographic order: depth first, a block of siblings and cousins at a time.

The sweep uses it to reach the histories of a slice, sharing their past. The search visits what it cannot drop.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .. import clock
from ..arrays import Floats, Ints
from .kernel import Kernel

BLOCK = 2**14  # nodes at a time: enough to hide Python, and few enough for the cache
MEMORY = 2**23  # numbers in all the blocks on the way down
MOVING = 3e-5, 1.2e-8  # the work of finding the moves that the rules allow: for a block, and for each move

History = tuple[int, ...]


class Span(NamedTuple):
    """The histories from `first` to `last` with all their continuations. By default, the whole tree."""

    first: History = ()
    last: History = ()


@dataclass(eq=False)
class NodeBlock:
    """Some nodes of one stage, in lexicographic order, each with its cost so far and its mode of the rules.

    Node k is the child of node `parents[k]` of the block `above`, by the level `levels[k]`.
    """

    stage: int
    nodes: Floats
    so_far: Floats
    modes: Ints
    above: NodeBlock | None = None
    parents: Ints = field(default_factory=lambda: np.zeros(0, int))
    levels: Ints = field(default_factory=lambda: np.zeros(0, int))
    at_first: bool = True
    """Whether node 0 lies on the path to the first history of the span; `at_last` likewise for the last node."""
    at_last: bool = True

    @staticmethod
    def at(kernel: Kernel, history: History = ()) -> NodeBlock:
        """Return a block with just the node of this history. Costs and histories below it count from there."""
        nodes, cost = kernel.layout.root[:, None], np.zeros(1)
        if history:
            nodes, cost = kernel.advance(0, nodes, cost, np.zeros(1, int), np.array(history)[:, None])
        mode = np.array(kernel.rules.modes_along(history)[-1:], np.int32)
        return NodeBlock(len(history), nodes, np.where(cost < np.inf, 0.0, np.inf), mode)

    def __len__(self) -> int:
        return len(self.so_far)

    def history(self, node: int) -> History:
        levels, block = [], self
        while block.above is not None:
            levels.append(int(block.levels[node]))
            node, block = block.parents[node], block.above
        return tuple(reversed(levels))

    def histories(self, nodes: Ints) -> Ints:
        """Return the levels that lead to these nodes, in an array of shape (stages, nodes)."""
        levels, block = [], self
        while block.above is not None:
            levels.append(block.levels[nodes])
            nodes, block = block.parents[nodes], block.above
        return np.array(levels[::-1], np.int32)

    def children(self, kernel: Kernel, chosen: Ints, span: Span = Span()) -> NodeBlock:  # noqa: B008
        """Return the block of those children of the chosen nodes that lie in the span. `chosen` must be sorted."""
        places, levels, modes = kernel.rules.moves(self.modes[chosen])
        parents, i = chosen[places], self.stage
        keep = [0, len(parents)]
        at_first = False
        at_last = False
        if self.at_first and i < len(span.first) and chosen[0] == 0:
            own = levels[: np.searchsorted(places, 0, "right")]
            keep[0], at_first = int(np.searchsorted(own, span.first[i])), True
        if self.at_last and i < len(span.last) and chosen[-1] == len(self) - 1:
            own = levels[np.searchsorted(places, len(chosen) - 1) :]
            keep[1] = len(parents) - len(own) + int(np.searchsorted(own, span.last[i], "right"))
            at_last = True
        parents, levels, modes = (array[slice(*keep)] for array in (parents, levels, modes))
        clock.spend(MOVING[0] + MOVING[1] * len(parents))
        nodes, so_far = kernel.advance(i, self.nodes, self.so_far, parents, levels[None])
        return NodeBlock(i + 1, nodes, so_far, modes, self, parents, levels, at_first, at_last)

    def live(self) -> Ints:
        """Return the numbers of the nodes that have broken no constraint, with equal modes together."""
        live = np.flatnonzero(self.so_far < np.inf)
        if len(live) and (modes := self.modes[live]).any():
            return live[np.argsort(modes.astype(np.uint16) if modes.max() < 2**16 else modes, kind="stable")]
        return live


class Walk:
    """An iterator over the blocks of a span, depth first.

    Nothing below a block is visited unless the caller opens it.
    """

    def __init__(self, kernel: Kernel, span: Span, deepest: int) -> None:
        self.kernel, self.span = kernel, span
        numbers = sum(kernel.layout.rows(stage) + 4 for stage in range(deepest + 1))
        self.size = max(min(BLOCK, MEMORY // numbers), 32)
        self._stack: list[tuple[NodeBlock, Ints]] = []
        self._before_block: list[tuple[NodeBlock, Ints]] = []

    def open(self, block: NodeBlock, chosen: Ints | None = None) -> None:
        """Have the walk visit the children of the chosen nodes, or of all the block's nodes."""
        chosen = np.arange(len(block)) if chosen is None else chosen
        if len(chosen):
            self._stack.append((block, chosen))

    def __iter__(self) -> Iterator[NodeBlock]:
        rules = self.kernel.rules
        yield NodeBlock.at(self.kernel)
        while self._stack:
            self._before_block = self._stack.copy()
            block, chosen = self._stack.pop()
            if rules.free:
                count = self.size // rules.level_count
            else:
                count = int(np.searchsorted(np.cumsum(rules.degree[block.modes[chosen[: self.size]]]), self.size))
            self.open(block, chosen[max(count, 1) :])
            if len(children := block.children(self.kernel, chosen[: max(count, 1)], self.span)):
                yield children

    def left_when_stopped(self) -> list[Span]:
        """Return the spans that are left after an interruption, including the block that was in hand."""
        self._stack = self._before_block
        return self.left() or [self.span]

    def left(self, pieces: int = 1) -> list[Span]:
        """Return what is open and not yet visited, cut into this many spans if possible, for other ranks to share.

        The cuts are made as near the root as they can be, where most of the work lies.
        """
        if not self._stack:
            return []
        block, chosen = self._stack[-1]
        inside = block.at_first and chosen[0] == 0 and block.stage < len(self.span.first)
        first = self.span.first if inside else block.history(chosen[0])
        spans: list[Span] = []
        last = self.span.last
        for (block, chosen), deeper in zip(self._stack, [*self._stack[1:], None]):
            wanted = pieces - len(spans)
            for cut in sorted({len(chosen) * k // wanted for k in range(1, wanted)}, reverse=True):
                if before := (block, chosen[:cut]) if cut else deeper:
                    spans.append(Span(block.history(chosen[cut]), last))
                    last = before[0].history(before[1][-1])
        return [Span(first, last), *reversed(spans)]


def costs_of(kernel: Kernel, histories: Ints) -> Floats:
    """Return J for each column of `histories`, or inf if it is not admissible. A common prefix is simulated once."""
    steps, count = histories.shape
    differs = (histories != histories[:, :1]).any(axis=1)
    start = int(differs.argmax()) if differs.any() else steps - 1
    chosen, costs = np.arange(count), np.full(count, np.inf)
    clock.spend(MOVING[0] + 1e-9 * histories.size)
    if not kernel.rules.free:
        modes = np.full(count, kernel.rules.modes_along(histories[:start, 0])[-1])
        for levels in histories[start:]:
            clock.spend(MOVING[0] / 3 + MOVING[1] * len(chosen))
            modes = kernel.rules.after(modes, levels[chosen])
            chosen, modes = chosen[modes >= 0], modes[modes >= 0]
        histories = histories[:, chosen]
    if len(chosen):
        zeros, root = np.zeros(len(chosen), int), kernel.layout.root[:, None]
        nodes, so_far = kernel.advance(0, root, np.zeros(1), zeros[:1], histories[:start, :1])
        nodes, so_far = kernel.advance(start, nodes, so_far, zeros, histories[start:])
        live = np.flatnonzero(so_far < np.inf)
        costs[chosen[live]] = so_far[live] + kernel.to_go(steps, nodes, zeros, live)[0]
    return costs
