"""The passes over a *slab*, a run of consecutive stages. In each pass the slabs are independent, so each is a task.

Going back, a slab cannot wait for the W of the slab after it, and starts from that of the last refinement. Then it
*settles*: it takes its last stages again, from the new W and with the slopes that it has found. A system forgets, so
after a few stages the new W is the old plus nearly a constant. All earlier stages are raised by the least difference,
which keeps Bellman's inequality. This is the rank convergence of Maleki, Musuvathi and Mytkowicz, "Parallelizing
dynamic programming through rank convergence".

Going forward, a slab starts a few stages early, where it takes every excess to be 0.

A pass holds two layers at a time. The rest are on a shelf, under names that begin with their *generation*. A pass
writes each stage as it goes, and skips those that an earlier sitting has left.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Bools, Floats, Ints
from ...store.shelf import Shelf
from ..jobs import checkpoint
from ..libraries import library
from . import bellman, compiled
from .arcs import ROUND_OFF
from .layers import halved, parted, patched, priorities, reached
from .patches import ReducedProblem
from .records import Layer, Records, box_type, joined, move_type, patch_type

KINDS = "boxes", "moves", "values", "settled", "reached"
"""What the passes leave for a stage, in order. The second is the patches and their moves, and the others are boxes."""
OVERLAP = 8  # stages by which a forward pass starts early
SAMPLE = 20_000  # priorities, from which the threshold for a cut is found
BATCH = 600  # boxes that are enclosed together


def name_of(generation: int, kind: str, stage: int) -> str:
    return f"{generation}-{kind}-{stage}"


def recursion(size: int, is_compiled: bool) -> ModuleType:
    """Return `compiled` or `bellman`, which have the same functions."""
    return compiled if is_compiled and library(compiled.source(size)) else bellman


class Settled(NamedTuple):
    """How a slab has settled."""

    stage: int
    """The later stages of the slab have a new W."""
    rise: float
    """By how much W may be raised at this stage and at all earlier ones."""
    loss: float
    """By how much more a usual box has risen."""


class Pruning(NamedTuple):
    """What a forward pass must know. Its arrays have an item for each stage."""

    slabs: list[range]
    is_settled: Bools
    rises: Floats
    cutoff: float
    most_excess: float
    size: float
    """Of the terms of the bound."""
    gap: float
    """The finite scale of losses and excesses."""
    is_stalled: bool
    width: float
    """The mean count of boxes in a layer."""


class Census(NamedTuple):
    """Of one stage, after a pass."""

    work: float
    boxes: int = 0
    nbytes: int = 0
    priorities: Floats = np.zeros(0)


@dataclass(frozen=True)
class Layers:
    """One generation of a diagram's layers."""

    problem: ReducedProblem
    shelf: Shelf
    generation: int
    is_compiled: bool
    left: frozenset[str] = frozenset()
    """The names of what an earlier sitting has left."""

    def boxes(self, kind: str, stage: int) -> Records:
        """After T there is one box, on which W is 0."""
        if stage > self.problem.steps:
            return np.zeros(1, box_type(self.problem.size))
        return self.shelf.get(name_of(self.generation, kind, stage), box_type(self.problem.size))[0]

    def layer(self, stage: int, boxes: Records | None = None) -> Layer:
        """Return it with a copy of its boxes, or of these in their place."""
        types = patch_type(self.problem.size), move_type(self.problem.size)
        patches, moves = self.shelf.get(name_of(self.generation, "moves", stage), *types)
        return Layer(joined(self.boxes("boxes", stage) if boxes is None else boxes), patches, moves)

    def put_layer(self, stage: int, layer: Layer) -> None:
        self._put("moves", stage, layer.patches, layer.moves)
        self._put("boxes", stage, layer.boxes)

    def _put(self, kind: str, stage: int, *records: Records) -> None:
        self.shelf.put(name_of(self.generation, kind, stage), *records)

    def _is_left(self, kind: str, stage: int) -> bool:
        return name_of(self.generation, kind, stage) in self.left

    @property
    def _recursion(self) -> ModuleType:
        return recursion(self.problem.size, self.is_compiled)

    def go_back(self, stages: range) -> list[Census]:
        """Find W. The last generation is no longer needed, and is dropped on the way."""
        following, found = self.boxes("boxes", stages.stop), []
        for stage in reversed(stages):
            checkpoint()
            began, layer = clock.spent(), self.layer(stage)
            if self._is_left("values", stage):
                following = self.boxes("values", stage)
            else:
                self._recursion.backward(layer, following)
                self._put("values", stage, following := layer.boxes)
            for kind in KINDS:
                self.shelf.drop(name_of(self.generation - 1, kind, stage))
            found.append(Census(clock.spent() - began, nbytes=sum(each.nbytes for each in layer)))
        return found[::-1]

    def settle(self, stages: range, worth: float) -> Settled:
        """Go back from the next slab's W until the loss is at most `worth` for each stage that has been taken again."""
        following = self.boxes("values", stages.stop)
        for stage in reversed(stages):
            checkpoint()
            layer = self.layer(stage, old := self.boxes("values", stage))
            self._recursion.backward(layer, following, False)
            rises = np.fmin(*(_least_difference(layer.boxes[name], old[name]) for name in ("offset", "floor")))
            rises = np.fmax(rises, -np.inf)[layer.boxes["floor"] < np.inf]
            if not len(rises):
                return Settled(stage, np.inf, 0.0)
            joint = Settled(stage, float(rises.min()), float(np.median(rises) - rises.min()))
            if joint.loss <= worth * (stages.stop - stage) or stage == stages.start:
                break
            self._put("settled", stage, following := layer.boxes)
        return joint

    def go_forward(self, stages: range, pruning: Pruning) -> list[Census]:
        """Drop what cannot beat the cutoff, and give priorities to the rest. It ends early at an empty layer."""
        problem, left = self.problem, takewhile(partial(self._is_left, "reached"), stages)
        found = [_census(0.0, stage, self.boxes("reached", stage), pruning) for stage in left]
        stages = stages[len(found) :]
        for stage in range(first := max(stages.start - OVERLAP, 0), stages.stop) if stages else ():
            checkpoint()
            began, kind = clock.spent(), "settled" if pruning.is_settled[stage] else "values"
            following = _raised(self.boxes(kind, stage), pruning.rises[stage])
            if stage == first:
                boxes = following
                boxes["excess"] = 0.0
            else:
                most_so_far = -_least_difference(problem.at_start + problem.outer.offsets[stage], pruning.cutoff)
                following = parted(layer := self.layer(stage - 1, boxes), following, pruning.width)
                boxes = reached(following, self._recursion.forward(layer, following, pruning.most_excess, most_so_far))
            if not len(boxes):
                return [Census(0.0)]
            if stage in stages:
                boxes["priority"] = priorities(boxes, pruning.gap, problem.steps, pruning.is_stalled)
                self._put("reached", stage, boxes)
                found.append(_census(clock.spent() - began, stage, boxes, pruning))
        return found

    def refine(self, stages: range, threshold: float, gap: float) -> float:
        """Make the next generation's layers, and return the work. These stages need not be consecutive."""
        waiting: dict[int, tuple[Layer, Ints]] = {}
        refined, began = replace(self, generation=self.generation + 1), clock.spent()
        for stage in stages:
            checkpoint()
            if not refined._is_left("boxes", stage):
                boxes, stale = halved(self.boxes("reached", stage), threshold, gap)
                if len(stale):
                    waiting[stage] = self.layer(stage, boxes), stale
                else:
                    self.shelf.link(*(name_of(each.generation, "moves", stage) for each in (self, refined)))
                    refined._put("boxes", stage, boxes)
            held = sum(len(stale) + len(layer.boxes) / 10 for layer, stale in waiting.values())
            if waiting and (held > BATCH or stage in (stages[-1], self.problem.steps - stages.step)):
                for own, layer in zip(waiting, patched(self.problem, waiting, self.is_compiled)):
                    refined.put_layer(own, layer)
                waiting = {}
        return clock.spent() - began


def _census(work: float, stage: int, boxes: Records, pruning: Pruning) -> Census:
    every = int(pruning.width * len(pruning.rises) / SAMPLE) + 1
    return Census(work, len(boxes), priorities=boxes["priority"][stage % every :: every].astype(float))


def _least_difference(new: Floats, old: Floats | float) -> Floats:
    """Return new − old, rounded down. It is NaN if both are the same infinity."""
    difference = new - old
    return difference - np.where(np.isfinite(difference), ROUND_OFF * (np.abs(new) + np.abs(old)), 0.0)


def _raised(boxes: Records, amount: float) -> Records:
    """Return a copy in which W is higher by this much."""
    boxes = joined(boxes)
    for name in ("offset", "floor") if amount else ():
        boxes[name] = np.where(boxes[name] == np.inf, np.inf, _least_difference(boxes[name], -amount))
    return boxes
