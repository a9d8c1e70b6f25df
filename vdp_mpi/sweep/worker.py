"""A worker's share of one stage: V(i, β) = min over ξ in Ξ of Φ(i, x(i; β), ξ) + V(i+1, β⊗ξ), equation (2.25)."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..kernels import Kernel, NodeBlock, Span, Walk
from ..parallel import Worker
from ..store import Piece, StageTable, Stored
from .schedule import policy_type


@dataclass
class SliceTimers:
    """Seconds of φ_eval, φ_comm and φ_sel."""

    compute: float = 0.0
    comm: float = 0.0
    select: float = 0.0

    @contextmanager
    def on(self, name: str) -> Iterator[None]:
        """Add the time of the `with` block to this timer, less what nested blocks add to the others."""
        start = time.perf_counter() - self.total
        yield
        setattr(self, name, getattr(self, name) + time.perf_counter() - self.total - start)

    @property
    def total(self) -> float:
        return self.compute + self.comm + self.select


class Sources(NamedTuple):
    """The stored slices of V(i+1, ·) that a slice of V(i, ·) reads, and the number of the first child that it needs."""

    table: StageTable
    slices: list[Stored]
    first_child: int


class Slice(NamedTuple):
    """A worker's task: the histories numbered from `start` to `stop` - 1, at the stage of `table`."""

    table: StageTable
    start: int
    stop: int
    sources: Sources | None
    """It is None at the deepest stored stage, where whole subtrees are solved instead."""


class Done(NamedTuple):
    """A worker's reply. `edges` holds the bytes that lie on pages shared with other slices, for the master to write."""

    slice: Stored
    edges: list[Piece]
    seconds: tuple[float, float, float]
    """The seconds of φ_eval, φ_comm and φ_sel."""
    met_non_finite: bool


@np.errstate(all="ignore")
def bellman_step(step_cost: Floats, value_next: Floats) -> tuple[Floats, Ints]:
    """Equation (2.25). Both arguments are moves × histories, and inf marks a level outside Ξ. The lowest wins a tie."""
    candidates = step_cost + value_next
    return candidates.min(axis=0), candidates.argmin(axis=0)


def solve_slice(piece: Slice, worker: Worker) -> Done:
    kernel, stage = worker.kernel, piece.table.stage
    timers = SliceTimers()
    value_next = None
    if sources := piece.sources:
        with timers.on("comm"):
            value_next = sources.table.read(sources.slices)
        with timers.on("select"):
            value_next = value_next[sources.first_child - sources.slices[0].start :]
    with timers.on("compute"):
        span = Span(*(kernel.rules.unrank(stage, number) for number in (piece.start, piece.stop - 1)))
        value, policy = slice_values(kernel, stage, span, piece.stop - piece.start, value_next, timers)
    with timers.on("comm"):
        stored, edges = piece.table.write(piece.start, value, policy)
    return Done(stored, edges, (timers.compute, timers.comm, timers.select), kernel.met_non_finite)


def slice_values(
    kernel: Kernel, stage: int, span: Span, count: int, value_next: Floats | None, timers: SliceTimers
) -> tuple[Floats, Ints]:
    """Return V and the policy for the span's `count` histories. Stage N has no policy.

    `value_next` is V(i+1, ·) from their first child on. If it is None, their whole subtrees are solved.
    """
    value = np.empty(count)
    policy = np.empty(count, policy_type(kernel.rules.level_count))
    walk = Walk(kernel, span, stage + 1)
    done = 0
    for block in walk:
        place = slice(done, done + len(block))
        if block.stage < stage:
            walk.open(block)
            continue
        if value_next is None:
            value[place], policy[place] = _from_subtrees(kernel, block, timers)
        else:
            children = int(kernel.rules.degree[block.modes].sum())
            for chosen in np.array_split(np.arange(len(block)), min(-(-children // walk.size), len(block))):
                value[place][chosen], policy[place][chosen] = _from_store(kernel, block, chosen, value_next, timers)
                value_next = value_next[kernel.rules.degree[block.modes[chosen]].sum() :]
        done = place.stop
    policy[value == np.inf] = 0
    return value, policy if stage < kernel.discrete.steps else policy[:0]


def _from_subtrees(kernel: Kernel, block: NodeBlock, timers: SliceTimers) -> tuple[Floats, Ints]:
    with timers.on("select"):
        live = block.live()
    value, policy = np.full(len(block), np.inf), np.zeros(len(block), int)
    value[live], policy[live] = kernel.to_go(block.stage, block.nodes, block.modes, live)
    return value, policy


def _from_store(
    kernel: Kernel, block: NodeBlock, chosen: Ints, below: Floats, timers: SliceTimers
) -> tuple[Floats, Ints]:
    """Return V and the policy of the chosen nodes, given V(i+1, ·) from their first child on in `below`."""
    children = replace(block, so_far=np.where(block.so_far < np.inf, 0.0, np.inf)).children(kernel, chosen)
    with timers.on("select"):  # a history with fewer children repeats its last
        degree = kernel.rules.degree[block.modes[chosen]]
        first = np.cumsum(degree) - degree
        picks = first + np.minimum(np.arange(degree.max())[:, None], degree - 1)
        step_cost, value_next = children.so_far[picks], below[picks]
    value, best = bellman_step(step_cost, value_next)
    return value, children.levels[first + best]
