"""A relaxed decision diagram: Bellman's recursion over boxes of the state, in place of histories.

At each stage some boxes hold every history that may still beat the cutoff. A box only ever allows more than its
histories do, so the recursion over the boxes bounds V from below. A *refinement* is three passes over the stages: one
back, which gives the bound; one forward, which prunes; and one that cuts the boxes that matter most.

This is the master's side. It cuts the stages into slabs of equal work, one for each worker unless their joints lose too
much.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise, starmap
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Bools, Floats
from ...parallel.worker import Task
from ...store.shelf import FolderShelf, MemoryShelf
from ..bounding.taylor import ROUND_OFF
from ..incumbent import NO_INCUMBENT, Incumbent, to_beat
from ..jobs import checkpoint
from ..settings import Settings
from .layers import first_layers
from .patches import ReducedProblem
from .shelving import Progress, call, mark_latest, shelved
from .slabs import Census, Layers, Pruning, Settled

UNSETTLED = 0.2  # of the gap: if the joints between the slabs lose more together, the next refinement has fewer
WORTH = 0.25  # of one stage's share of the gap: a loss at a joint that is as bad as settling one more stage
RESOLUTION = 1e-7  # of the bound: round-off keeps a diagram from closing a gap much smaller than this
STALLED = 0.01  # a refinement that closes less of the gap has stalled

FRESH = Progress(0, [], -math.inf, NO_INCUMBENT)

InParallel = Callable[[Callable[[int], list[Task[Any]]]], list[Any]]
"""As `BoundingPart.in_parallel`."""


def cuts_of(work: Floats, count: int, shortest: int) -> list[int]:
    """Return the ends of at most `count` slabs of about equal work and at least this length."""
    count = max(min(count, len(work) // shortest), 1)
    done, cuts = np.append(0.0, np.cumsum(work)), [0]
    for left in range(count, 1, -1):
        even = np.abs(done - done[cuts[-1]] - (done[-1] - done[cuts[-1]]) / left).argmin()
        cuts.append(int(np.clip(even, cuts[-1] + shortest, len(work) - (left - 1) * shortest)))
    return [*cuts, len(work)]


def first_generation(problem: ReducedProblem, is_compiled: bool) -> Layers | None:
    """Return layers with one box for each mode, in memory; None if no history gets through them."""
    layers, stage = Layers(problem, MemoryShelf(), 0, is_compiled), 0
    for stage, layer in enumerate(first_layers(problem, is_compiled)):
        checkpoint()
        layers.put_layer(stage, layer)
    return layers if stage == problem.steps else None


class Diagram:
    """Call `go_back`, `go_forward` and `refine` in turn. With shelved layers they raise OSError."""

    def __init__(self, layers: Layers, settings: Settings, in_parallel: InParallel, begun: Progress = FRESH) -> None:
        self.layers, self.settings, self._in_parallel = layers, settings, in_parallel
        self.incumbent, self._cuts_to_resume = begun.incumbent, begun.cuts
        self.value = begun.value
        """No history costs less."""
        self.workers = 1
        """The ranks that can read the layers."""
        self._stages = self.boxes = self._most_slabs = layers.problem.steps + 1
        self.sizes, self._work_by_stage, self._work_of_cutting = np.zeros(self._stages), np.zeros(self._stages), 0.0

    @property
    def cutoff(self) -> float:
        """The boxes hold every history that costs less."""
        return to_beat(self.incumbent.cost)

    @property
    def work(self) -> float:
        """That of the last refinement."""
        return float(self._work_by_stage.sum() + self._work_of_cutting)

    def shelve(self, place: Path, ranks: int) -> None:
        """Move the layers into this place if they are not there yet, and share them if all these ranks can see it."""
        if isinstance(self.layers.shelf, MemoryShelf):
            self.layers = shelved(self.layers, place)
        self.workers = min(ranks, self._stages)
        try:
            self._each(Layers.boxes, [("boxes", 0)] * self.workers)
        except OSError:
            self.workers = 1

    def _each(self, method: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> list[Any]:
        """Call a method of the layers with each of these arguments. An earlier sitting may have had more workers."""
        if min(len(arguments), self.workers) <= 1:
            return [method(self.layers, *own) for own in arguments]
        fields = vars(self.layers) | {"problem": None}  # which each rank reads from the folder, once
        tasks: list[Task[Any]] = [partial(call, method, own, fields) for own in arguments]
        replies: list[Any] = []
        while len(replies) < len(tasks):
            replies.extend(self._in_parallel(lambda ranks: tasks[len(replies) :][: self.workers]))
        for error in replies:
            if isinstance(error, OSError):
                raise error
        return replies

    def _pass(self, method: Callable[..., list[Census]], slabs: list[range], *arguments: Any) -> list[Census]:
        return [census for own in self._each(method, [(slab, *arguments) for slab in slabs]) for census in own]

    def go_back(self, incumbent: Incumbent, scale: float) -> Pruning:
        """Raise `value`, for the histories that beat this one. A gap wider than `scale` counts as that."""
        self.incumbent, before, work = min(self.incumbent, incumbent), self.value, self._work_by_stage
        count = min(self.workers, self._most_slabs if self.cutoff - before < math.inf else 1)
        cuts, self._cuts_to_resume = self._cuts_to_resume or cuts_of(work, count, self.settings.shortest_slab), []
        if isinstance(self.layers.shelf, FolderShelf):
            mark_latest(self.layers.shelf, Progress(self.layers.generation, cuts, before, self.incumbent))
        found = self._pass(Layers.go_back, slabs := list(starmap(range, pairwise(cuts))))
        self._work_by_stage, self.sizes = np.array([(census.work, census.nbytes) for census in found]).T
        is_settled, rises = self._settle(slabs)
        bound, size = self._at_root(rises[0])
        self.value, cutoff = min(max(before, bound), self.cutoff), self.cutoff
        most_excess = cutoff - bound + ROUND_OFF * self._stages * (size + cutoff - bound)
        gap = min(cutoff - self.value, scale) if min(cutoff - self.value, scale) < math.inf else size or 1.0
        is_stalled = not self.value - before > STALLED * (cutoff - before)
        return Pruning(slabs, is_settled, rises, cutoff, most_excess, size, gap, is_stalled, self.boxes / self._stages)

    def _settle(self, slabs: list[range]) -> tuple[Bools, Floats]:
        """Return, for each stage, whether it has a new W, and by how much its W may be raised."""
        gap, is_settled, rises = self.cutoff - self.value, np.zeros(self._stages, bool), np.zeros(self._stages)
        joints: list[Settled] = self._each(Layers.settle, [(slab, WORTH * gap / self._stages) for slab in slabs[:-1]])
        for slab, joint in zip(slabs, joints):
            is_settled[joint.stage + 1 : slab.stop] = True
            rises[: joint.stage + 1] += joint.rise - ROUND_OFF * abs(joint.rise) * math.isfinite(joint.rise)
        is_good = sum(joint.loss for joint in joints) <= UNSETTLED * gap
        self._most_slabs = len(slabs) + len(slabs) // 2 + 1 if is_good else max(2 * len(slabs) // 3, 1)
        return is_settled, rises

    def _at_root(self, rise: float) -> tuple[float, float]:
        """Return the bound, and the size of its terms."""
        problem = self.layers.problem
        root, start = self.layers.boxes("values", 0)[0], problem.markov.start
        plane = root["offset"] + root["slope"] @ start - ROUND_OFF * np.abs(root["slope"]) @ np.abs(start)
        terms = np.array([np.fmax(plane, root["floor"]), rise, problem.at_start])
        size = float(np.abs(terms[np.isfinite(terms)]).sum())
        return math.inf if math.inf in terms else float(np.fmax(terms.sum() - ROUND_OFF * size, -math.inf)), size

    def go_forward(self, pruning: Pruning) -> float | None:
        """Prune the boxes. Return the priority above which to cut them; None if none can be cut or enclosed anew."""
        found = self._pass(Layers.go_forward, pruning.slabs, pruning)
        if not all(census.boxes for census in found):
            self.value = self.cutoff
            return None
        self._work_by_stage += [census.work for census in found]
        self.boxes = sum(census.boxes for census in found)
        share = max(self.settings.cut_share, self.settings.few_boxes * self._stages / self.boxes)
        sample = np.concatenate([[0.0], *(census.priorities for census in found)])
        if pruning.is_stalled and (self.cutoff - self.value < RESOLUTION * pruning.size or not sample.any()):
            return None
        return float(np.quantile(sample, 1 - min(share, 1.0), method="lower"))

    def refine(self, threshold: float, gap: float) -> None:
        """The stages are independent here. They are dealt out in turn, which gives each worker about the same work."""
        shares = [(range(first, self._stages, self.workers), threshold, gap) for first in range(self.workers)]
        self._work_of_cutting = sum(self._each(Layers.refine, shares))
        self.layers = replace(self.layers, generation=self.layers.generation + 1, left=frozenset())
