"""A worker's turn at the tree: walk a span for a while, dropping every history whose bound reaches the cutoff."""

import time
from typing import NamedTuple

import numpy as np

from ..errors import Stopped
from ..kernels import Span, Walk
from ..parallel import Seat
from .bounds import TOLERANCE, Bound, NodeBound
from .improve import NOTHING, Found


def to_beat(cost: float) -> float:
    return cost - TOLERANCE * abs(cost) if np.isfinite(cost) else cost


class Walked(NamedTuple):
    found: Found
    left: list[Span]
    nodes: int
    met_non_finite: bool


@np.errstate(all="ignore")
def prove(span: Span, bound: Bound, cutoff: float, seconds: float, split: bool, seat: Seat) -> Walked:
    kernel, deadline = seat.kept["kernel"], time.monotonic() + seconds
    if getattr(seat.kept.get("bound"), "name", None) != bound.name:
        seat.kept["bound"] = NodeBound(bound, kernel.layout)
    steps, found, nodes, moved = kernel.discrete.steps, NOTHING, 0, False
    walk = Walk(kernel, span, steps)
    try:
        for block in walk:
            nodes += len(block)
            kept = seat.kept["bound"].below(block, cutoff)
            if block.stage < steps:
                walk.open(block, kept)
            elif len(kept):
                costs = block.so_far[kept] + kernel.to_go(steps, block.nodes, 0 * block.modes, kept)[0]
                if costs.min() < found.cost:
                    found = Found(float(costs.min()), block.history(kept[costs.argmin()]))
                    cutoff = min(cutoff, to_beat(found.cost))
            moved |= not block.at_first  # a turn that only found its way back to the start would gain nothing
            if moved and time.monotonic() > deadline:
                break
    except Stopped:
        return Walked(found, [span], nodes, kernel.met_non_finite)
    return Walked(found, walk.left(split), nodes, kernel.met_non_finite)
