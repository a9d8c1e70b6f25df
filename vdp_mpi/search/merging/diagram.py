"""A relaxed decision diagram: Bellman's recursion over boxes of the state, in place of histories.

At each stage some boxes hold every history that may still beat the cutoff. A box only ever allows more than its
histories do, so the recursion over the boxes bounds V from below. A *refinement* is three passes over the stages: one
back, which gives the bound; one forward, which prunes; and one that cuts the boxes that matter most.

This is the master's side. It splits each pass into slabs of equal work, for as many workers as the pass can feed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Floats
from ...parallel.worker import Task
from ...store.shelf import FolderShelf, MemoryShelf
from ..bounding.taylor import ROUND_OFF
from ..jobs import checkpoint
from ..settings import Settings
from .layers import first_layers
from .patches import ReducedProblem
from .shelving import Ticket, mark_latest, shelved
from .slabs import Census, Joint, Layers, Pruning, name_of

SAMPLE = 20_000  # priorities, from which the threshold is found
SETTLED = 0.05  # of the gap: what the joints between the slabs may lose together
UNSETTLED = 0.2  # if they lose more than this, there are fewer slabs in the next pass
RESOLUTION = 1e-7  # of the bound: round-off keeps a diagram from closing a gap much smaller than this
STALLED = 0.01  # a refinement that closes less of the gap has stalled

InParallel = Callable[[Sequence[Task[Any]]], list[Any]]
"""It runs tasks on as many ranks, and returns their replies in order."""


def slabs_of(work: Floats, count: int, shortest: int) -> list[range]:
    """Cut the stages, which have this work, into at most `count` slabs of about equal work and at least this length."""
    count = max(min(count, len(work) // shortest), 1)
    done, cuts = np.append(0.0, np.cumsum(work)), [0]
    for left in range(count, 1, -1):
        even = np.abs(done - done[cuts[-1]] - (done[-1] - done[cuts[-1]]) / left).argmin()
        cuts.append(int(np.clip(even, cuts[-1] + shortest, len(work) - (left - 1) * shortest)))
    return [range(first, last) for first, last in pairwise([*cuts, len(work)])]


def first_generation(problem: ReducedProblem, is_compiled: bool) -> Layers | None:
    """Return layers with one box for each mode, in memory; None if no history gets through them."""
    shelf = MemoryShelf()
    for stage, layer in enumerate(first_layers(problem, is_compiled)):
        checkpoint()
        shelf.put(name_of(0, "layer", stage), *layer)
    return Layers(problem, shelf, 0, is_compiled) if len(shelf.held) > problem.steps else None


class Diagram:
    """Call `go_back`, `go_forward` and `refine` in turn. With shelved layers they raise OSError."""

    def __init__(self, layers: Layers, cutoff: float, settings: Settings, in_parallel: InParallel) -> None:
        self.layers, self.settings, self._in_parallel = layers, settings, in_parallel
        self.cutoff = cutoff
        """The boxes hold every history that costs less."""
        self.value = -math.inf
        """No history costs less, by the last pass."""
        self.workers = 1
        """The ranks that can read the layers."""
        stages = layers.problem.steps + 1
        self.boxes, self.sizes = stages, np.zeros(stages)
        self._work = {name: np.zeros(stages) for name in ("go_back", "go_forward", "refine")}
        """For each stage, in the last pass of each kind."""
        self._most_slabs, self._is_stalled = stages, True

    @property
    def work(self) -> float:
        """That of the last refinement."""
        return float(sum(each.sum() for each in self._work.values()))

    def shelve(self, place: Path, ranks: int) -> None:
        """Move the layers into this place if they are not there yet, and share them if all these ranks can see it."""
        if isinstance(self.layers.shelf, MemoryShelf):
            self.layers = shelved(self.layers, place)
        try:
            self._each(Layers.boxes, [("layer", 0)] * min(ranks, len(self.sizes)))
            self.workers = ranks
        except OSError:
            self.workers = 1

    def _each(self, method: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> list[Any]:
        """Call a method of the layers with each of these arguments, on as many ranks."""
        layers = self.layers
        if len(arguments) <= 1:
            return [method(layers, *own) for own in arguments]
        assert isinstance(layers.shelf, FolderShelf)
        ticket = Ticket(layers.shelf, layers.generation, layers.is_compiled)
        replies = self._in_parallel([partial(ticket.run, method, own) for own in arguments])
        for error in replies:
            if isinstance(error, OSError):
                raise error
        return replies

    def _pass(self, method: Callable[..., list[Census]], slabs: list[range], *arguments: Any) -> list[Census]:
        work = self._work[method.__name__]
        by_slab = self._each(method, [(slab, *arguments) for slab in slabs])
        found = [census for own in by_slab for census in own]
        work[: len(found)] = [census.work for census in found]
        return found

    def _slabs(self, name: str, most: int, shortest: int) -> list[range]:
        work = self._work[name]
        return slabs_of(work, min(self.workers, most, int(work.sum() / self.settings.least_slab_work)), shortest)

    def go_back(self, cutoff: float) -> None:
        """Find `value`, for the histories that cost less than this."""
        self.cutoff, before, problem = min(self.cutoff, cutoff), self.value, self.layers.problem
        gap = self.cutoff - before
        slabs = self._slabs("go_back", self._most_slabs if gap < math.inf else 1, self.settings.shortest_slab)
        self._pass(Layers.go_back, slabs)
        joints: list[Joint] = self._each(Layers.settle, [(slab, SETTLED * gap / len(slabs)) for slab in slabs[:-1]])
        self._is_settled, self._rises = np.zeros(len(self.sizes), bool), np.zeros(len(self.sizes))
        for slab, joint in zip(slabs, joints):
            self._is_settled[joint.stage + 1 : slab.stop] = True
            self._rises[: joint.stage + 1] += joint.rise - ROUND_OFF * abs(joint.rise) * math.isfinite(joint.rise)
        lost = sum(joint.loss for joint in joints)
        self._most_slabs = len(slabs) + len(slabs) // 2 + 1 if lost <= UNSETTLED * gap else max(2 * len(slabs) // 3, 1)
        root, start = self.layers.boxes("values", 0)[0], problem.markov.start
        plane = root["offset"] + root["slope"] @ start - ROUND_OFF * np.abs(root["slope"]) @ np.abs(start)
        terms = np.array([np.fmax(plane, root["floor"]), self._rises[0], problem.at_start])
        self._size = float(np.abs(terms[np.isfinite(terms)]).sum())
        value = math.inf if math.inf in terms else np.fmax(terms.sum() - ROUND_OFF * self._size, -math.inf)
        self.value = min(float(value), self.cutoff)
        self._is_stalled = not self.value - before > STALLED * gap

    def go_forward(self, scale: float) -> None:
        """Prune the boxes, and find which to cut. A gap wider than `scale` counts as that."""
        gap = self.cutoff - self.value
        self._gap = min(gap, scale) if min(gap, scale) < math.inf else self._size or 1.0
        most_excess = gap + ROUND_OFF * len(self.sizes) * (self._size + gap)
        every = self.boxes // SAMPLE + 1
        pruning = Pruning(self._is_settled, self._rises, self.cutoff, most_excess, self._gap, self._is_stalled, every)
        slabs = self._slabs("go_forward", self._most_slabs, self.settings.shortest_slab)
        found = self._pass(Layers.go_forward, slabs, pruning)
        if not all(census.boxes for census in found):
            self.value = self.cutoff
            return
        self.boxes = sum(census.boxes for census in found)
        share = max(self.settings.cut_share, self.settings.few_boxes * len(self.sizes) / self.boxes)
        sample = np.concatenate([[0.0], *(census.priorities for census in found)])
        self._threshold = float(np.quantile(sample, 1 - min(share, 1.0), method="lower"))
        self.is_exhausted = self._is_stalled and (gap < RESOLUTION * self._size or not sample.any())
        """Whether no box can be cut or enclosed anew."""

    def refine(self) -> None:
        found = self._pass(Layers.refine, self._slabs("refine", len(self.sizes), 1), self._threshold, self._gap)
        self.sizes = np.array([census.size for census in found])
        self.layers = replace(self.layers, generation=self.layers.generation + 1)
        if isinstance(self.layers.shelf, FolderShelf):
            mark_latest(self.layers.shelf, self.layers.generation, self.cutoff)
