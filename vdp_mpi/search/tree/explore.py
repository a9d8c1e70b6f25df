"""A worker's turn at the tree: walk a span for a while, dropping every history whose bound reaches the cutoff."""

import time
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...arrays import Ints
from ...errors import Stopped
from ...kernels import Block, Kernel, Span, Walk, costs_of
from ...parallel import Worker
from ..bounding.lagrangian import LagrangianBound
from ..incumbent import NO_INCUMBENT, Incumbent, to_beat
from .pruning import pruning_by

_last_bounds: WeakKeyDictionary[Worker, tuple[LagrangianBound, ...]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Turn:
    span: Span
    bounds: tuple[LagrangianBound, ...] | None
    """None for those of the worker's last turn."""
    cutoff: float
    seconds: float
    split: bool
    """Whether to return what is left in two parts, for another rank to share."""
    sweep_from: int | None = None
    """The stage at which whole subtrees are swept, where pruning does not pay. It goes with linear bounds."""


class Explored(NamedTuple):
    found: Incumbent
    left: list[Span]
    nodes: int
    met_non_finite: bool


@np.errstate(all="ignore")
def explore(turn: Turn, worker: Worker) -> Explored:
    if turn.bounds:
        _last_bounds[worker] = turn.bounds
    pruning, steps = pruning_by(_last_bounds[worker], worker.kernel), worker.kernel.discrete.steps
    kernel, deadline = pruning.kernel, time.monotonic() + turn.seconds
    walk = Walk(kernel, turn.span, steps)
    found = NO_INCUMBENT
    cutoff = turn.cutoff
    nodes = 0
    moved = False  # a turn that only found its way back to the start would gain nothing
    try:
        for block in walk:
            nodes += len(block)
            kept = pruning.below(block, cutoff)
            if len(kept) and block.stage == steps:
                found = min(found, _best_leaf(worker.kernel, kernel, block, kept))
                cutoff = min(cutoff, to_beat(found.cost))
            elif len(kept) and turn.sweep_from is not None and block.stage >= turn.sweep_from:
                nodes += int(kernel.rules.paths(steps - block.stage)[block.modes[kept]].sum())
                walk.open(block, _best_subtree(kernel, block, kept, cutoff))
            else:
                walk.open(block, kept)
            moved |= not block.at_first
            if moved and time.monotonic() > deadline:
                break
        left = walk.left(turn.split)
    except Stopped:
        left = [turn.span]
    return Explored(found, left, nodes, kernel.met_non_finite)


def _best_leaf(own: Kernel, walked: Kernel, block: Block, kept: Ints) -> Incumbent:
    if walked is own:
        costs = block.so_far[kept] + own.to_go(block.stage, block.nodes, 0 * block.modes, kept)[0]
    else:
        costs = costs_of(own, block.histories(kept))
    return Incumbent(float(costs.min()), block.history(kept[costs.argmin()])) if costs.min() < np.inf else NO_INCUMBENT


def _best_subtree(kernel: Kernel, block: Block, kept: Ints, cutoff: float) -> Ints:
    """The one node to go on from, if any can beat the cutoff."""
    kept = kept[np.argsort(block.modes[kept], kind="stable")]
    totals = block.so_far[kept] + kernel.to_go(block.stage, block.nodes, block.modes, kept)[0]
    return kept[[totals.argmin()]] if totals.min() < cutoff else kept[:0]
