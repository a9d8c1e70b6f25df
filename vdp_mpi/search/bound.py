"""The one interface of lower bounds, and how they reach the ranks that judge nodes with them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..kernels import Kernel, NodeBlock
from ..parallel import Worker


class NodeBound(NamedTuple):
    kernel: Kernel
    """The kernel whose nodes it judges. If that is not the worker's own, its costs are not J."""
    lower: Callable[[NodeBlock], Floats]
    """For each node, a lower bound of J over its continuations; inf or NaN if none is in question."""


class Bound:
    """Every history that costs less than `cutoff` costs at least `value`. It is never changed, and it pickles."""

    value: float
    cutoff: float = math.inf

    @property
    def is_dear(self) -> bool:
        """Whether it makes a node of the tree take much longer. Only such a bound may use another kernel's nodes."""
        return False

    @property
    def gains_with_depth(self) -> bool:
        """Whether it outdoes the cheap bounds deep in the tree, even if it only matches them at the root."""
        return False

    def at_nodes(self, kernel: Kernel) -> NodeBound:
        """Return the bound at the kernel's nodes.

        What holds at the root holds at each admissible node. A bound that knows more of a node overrides this.
        """
        return NodeBound(kernel, lambda block: np.where(block.so_far < np.inf, self.value, np.inf))


@dataclass(frozen=True, eq=False)
class RootBound(Bound):
    """A bound that cannot tell nodes apart, and so is not sent to the ranks."""

    value: float
    cutoff: float = math.inf


def cheap(bounds: Iterable[Bound]) -> tuple[Bound, ...]:
    return tuple(bound for bound in bounds if not (bound.is_dear or isinstance(bound, RootBound)))


def for_nodes(bounds: Iterable[Bound], cost: float, share: float) -> tuple[Bound, ...]:
    """Return the best dear bound if it closes this share of the gap that the cheap ones leave, and else all of those.

    One that gains with depth may even leave that share more. Of the cheap ones, a weaker one at the root may be the
    stronger deep in the tree.
    """
    bounds = list(bounds)
    least = max((bound.value for bound in cheap(bounds)), default=-math.inf)
    dear = max((bound for bound in bounds if bound.is_dear), key=lambda bound: bound.value, default=None)
    share = -share if dear and dear.gains_with_depth else share
    return (dear,) if dear and cost - dear.value < (1 - share) * (cost - least) else cheap(bounds)


@np.errstate(all="ignore")
def combined(bounds: Iterable[Bound], kernel: Kernel) -> NodeBound:
    """Return the largest of these at each node. They are one dear bound, or any number of cheap ones."""
    each = [bound.at_nodes(kernel) for bound in list(bounds) or [RootBound(-math.inf)]]
    return NodeBound(each[0].kernel, lambda block: reduce(np.fmax, [bound.lower(block) for bound in each]))


Parcel = tuple[Bound, ...] | None
"""The bounds that a task brings. None stands for those that the rank was last sent."""


class Courier:
    """Sends bounds to each rank once, since they are large and take long to prepare."""

    def __init__(self) -> None:
        self._sent: dict[int, tuple[Bound, ...]] = {}

    def parcel(self, rank: int, bounds: tuple[Bound, ...]) -> Parcel:
        is_known = self._sent.get(rank) == bounds
        self._sent[rank] = bounds
        return None if is_known else bounds


def unpacked(parcel: Parcel, worker: Worker) -> NodeBound:
    if parcel is not None:
        worker.kept["bounds"] = combined(parcel, worker.kernel)
    bound: NodeBound = worker.kept["bounds"]
    return bound
