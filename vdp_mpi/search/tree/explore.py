"""A worker's turn at the tree: walk some spans on a budget, dropping every history whose bound reaches the cutoff."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Ints
from ...errors import Stopped
from ...kernels import Kernel, NodeBlock, Span, Walk, costs_of
from ...parallel import Worker
from ..bound import NodeBound, Parcel, unpacked
from ..incumbent import NO_INCUMBENT, Incumbent, to_beat

JUDGING = 3e-5, 1e-8  # the work of comparing bounds with the cutoff: for a block, and for each of its nodes


class Assignment(NamedTuple):
    """A worker's task: to walk these spans until it has done `budget` work."""

    spans: list[Span]
    bounds: Parcel
    cutoff: float
    budget: float
    pieces: int = 1
    """The number of spans into which to cut what is left of an unfinished one, for other ranks to share."""
    sweep_from: int | None = None
    """If pruning does not pay, the stage from which whole subtrees are swept. The bounds must then be cheap ones."""


@dataclass
class Explored:
    """A worker's reply: the best history that it found, and the spans that it has not finished."""

    found: Incumbent = NO_INCUMBENT
    left: list[Span] = field(default_factory=list)
    nodes: int = 0
    met_non_finite: bool = False


@np.errstate(all="ignore")
def explore(assignment: Assignment, worker: Worker) -> Explored:
    """Walk the spans in order until the budget is spent or the worker is stopped."""
    end, bound = clock.spent() + assignment.budget, unpacked(assignment.bounds, worker)
    explored, waiting = Explored(), assignment.spans[::-1]
    while waiting:
        walk = Walk(bound.kernel, waiting.pop(), worker.kernel.discrete.steps)
        try:
            _go_on(walk, assignment, bound, worker.kernel, end, explored)
        except Stopped:
            explored.left += walk.left_when_stopped()
            break
        explored.left += walk.left(assignment.pieces)
        if clock.spent() > end:
            break
    explored.left += waiting[::-1]
    explored.met_non_finite = bound.kernel.met_non_finite
    return explored


def _go_on(walk: Walk, assignment: Assignment, bound: NodeBound, own: Kernel, end: float, explored: Explored) -> None:
    """Walk and prune until the span is finished or the count of work reaches `end`, and record it in `explored`.

    `own` is the problem's kernel. The walk may use another, whose costs are those of a bound.
    """
    kernel, steps, sweep_from = bound.kernel, own.discrete.steps, assignment.sweep_from
    moved = False  # a turn that only found its way back to the start would gain nothing
    for block in walk:
        cutoff = min(assignment.cutoff, to_beat(explored.found.cost))
        explored.nodes += len(block)
        kept = np.flatnonzero(bound.lower(block) < cutoff)
        clock.spend(JUDGING[0] + JUDGING[1] * len(block))
        if len(kept) and block.stage == steps:
            explored.found = min(explored.found, _best_leaf(own, kernel, block, kept))
        elif len(kept) and sweep_from is not None and block.stage >= sweep_from:
            leaves = int(kernel.rules.paths(steps - block.stage)[block.modes[kept]].sum())
            explored.nodes += leaves
            with clock.uncounted():
                walk.open(block, _best_subtree(kernel, block, kept, cutoff))
            clock.spend(leaves * kernel.seconds_per_node(kernel.discrete))
        else:
            walk.open(block, kept)
        moved |= not block.at_first
        if moved and clock.spent() > end:
            break


def _best_leaf(own: Kernel, walked: Kernel, block: NodeBlock, kept: Ints) -> Incumbent:
    if walked is own:
        costs = block.so_far[kept] + own.to_go(block.stage, block.nodes, 0 * block.modes, kept)[0]
    else:
        costs = costs_of(own, block.histories(kept))
    return Incumbent(float(costs.min()), block.history(kept[costs.argmin()])) if costs.min() < np.inf else NO_INCUMBENT


def _best_subtree(kernel: Kernel, block: NodeBlock, kept: Ints, cutoff: float) -> Ints:
    """Sweep the subtrees of the kept nodes. Returns the best node's index if it beats the cutoff, and else no index."""
    kept = kept[np.argsort(block.modes[kept], kind="stable")]
    totals = block.so_far[kept] + kernel.to_go(block.stage, block.nodes, block.modes, kept)[0]
    return kept[[totals.argmin()]] if totals.min() < cutoff else kept[:0]
