"""A worker's turn at the tree: walk a span for a while, dropping every history whose bound reaches the cutoff."""

import time
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...errors import Stopped
from ...kernels import Layout, Span, Walk
from ...parallel import Worker
from ..bounding.bound import Bound, NodeBound
from ..incumbent import NO_INCUMBENT, Incumbent, to_beat


class Explored(NamedTuple):
    found: Incumbent
    left: list[Span]
    nodes: int
    met_non_finite: bool


@lru_cache(maxsize=1)
def _at_nodes(bound: Bound, layout: Layout) -> NodeBound:
    return NodeBound(bound, layout)


@np.errstate(all="ignore")
def explore(span: Span, bound: Bound, cutoff: float, seconds: float, split: bool, worker: Worker) -> Explored:
    kernel, deadline = worker.kernel, time.monotonic() + seconds
    at_nodes, steps = _at_nodes(bound, kernel.layout), kernel.discrete.steps
    walk = Walk(kernel, span, steps)
    found, nodes = NO_INCUMBENT, 0
    moved = False  # a turn that only found its way back to the start would gain nothing
    try:
        for block in walk:
            nodes += len(block)
            kept = at_nodes.below(block, cutoff)
            if block.stage < steps:
                walk.open(block, kept)
            elif len(kept):
                costs = block.so_far[kept] + kernel.to_go(steps, block.nodes, 0 * block.modes, kept)[0]
                if costs.min() < found.cost:
                    found = Incumbent(float(costs.min()), block.history(kept[costs.argmin()]))
                    cutoff = min(cutoff, to_beat(found.cost))
            moved |= not block.at_first
            if moved and time.monotonic() > deadline:
                break
    except Stopped:
        return Explored(found, [span], nodes, kernel.met_non_finite)
    return Explored(found, walk.left(split), nodes, kernel.met_non_finite)
