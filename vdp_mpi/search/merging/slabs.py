"""The passes over a *slab*, a run of consecutive stages. In each pass the slabs are independent, so each is a task.

Going back, a slab cannot wait for the W of the slab after it, and starts from that of the last refinement. Then it
*settles*: it takes its last stages again, from the new W and with the slopes that it has found. A system forgets, so
after a few stages the new W is the old plus nearly a constant. All earlier stages are raised by the least difference,
which keeps Bellman's inequality. This is the rank convergence of Maleki, Musuvathi and Mytkowicz, "Parallelizing
dynamic programming through rank convergence".

Going forward, a slab starts a few stages early, where it takes every excess to be 0.

A pass holds two layers at a time. The rest are on a shelf, under names that begin with their *generation*.
"""

from dataclasses import dataclass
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
from .layers import halved, patched, priorities, reached
from .patches import ReducedProblem
from .records import Layer, Records, box_type, joined, move_type, patch_type

KINDS = "layer", "values", "settled", "reached"
"""What the passes leave for a stage, in order. Only the first has patches."""
OVERLAP = 8  # stages by which a forward pass starts early
BATCH = 600  # boxes that are enclosed together


def name_of(generation: int, kind: str, stage: int) -> str:
    return f"{generation}-{kind}-{stage}"


def recursion(size: int, is_compiled: bool) -> ModuleType:
    """Return `compiled` or `bellman`, which have the same functions."""
    return compiled if is_compiled and library(compiled.source(size)) else bellman


class Joint(NamedTuple):
    """How a slab has settled."""

    stage: int
    """The later stages of the slab have a new W."""
    rise: float
    """By how much W may be raised at this stage and at all earlier ones."""
    loss: float
    """By how much more a usual box has risen."""


class Pruning(NamedTuple):
    """What a forward pass must know. Its arrays have an item for each stage."""

    is_settled: Bools
    rises: Floats
    cutoff: float
    most_excess: float
    gap: float
    """The finite scale of losses and excesses."""
    is_stalled: bool
    every: int
    """The priority of one box in so many is reported."""


class Census(NamedTuple):
    """Of one stage, after a pass."""

    work: float
    boxes: int = 0
    size: int = 0
    """In bytes."""
    priorities: Floats = np.zeros(0)


@dataclass(frozen=True)
class Layers:
    """One generation of a diagram's layers."""

    problem: ReducedProblem
    shelf: Shelf
    generation: int
    is_compiled: bool

    def boxes(self, kind: str, stage: int) -> Records:
        """After T there is one box, on which W is 0."""
        if stage > self.problem.steps:
            return np.zeros(1, box_type(self.problem.size))
        return self.shelf.get(name_of(self.generation, kind, stage), box_type(self.problem.size))[0]

    def layer(self, stage: int, boxes: Records | None = None) -> Layer:
        """Return it with a copy of its boxes, or of these in their place."""
        types = (each(self.problem.size) for each in (box_type, patch_type, move_type))
        layer = Layer(*self.shelf.get(name_of(self.generation, "layer", stage), *types))
        return layer._replace(boxes=joined(layer.boxes if boxes is None else boxes))

    def _put(self, kind: str, stage: int, boxes: Records) -> None:
        self.shelf.put(name_of(self.generation, kind, stage), boxes)

    @property
    def _recursion(self) -> ModuleType:
        return recursion(self.problem.size, self.is_compiled)

    def go_back(self, stages: range) -> list[Census]:
        """Find W. The last generation is no longer needed, and is dropped on the way."""
        following, found = self.boxes("layer", stages.stop), []
        for stage in reversed(stages):
            checkpoint()
            began, layer = clock.spent(), self.layer(stage)
            self._recursion.backward(layer, following)
            self._put("values", stage, following := layer.boxes)
            for kind in KINDS:
                self.shelf.drop(name_of(self.generation - 1, kind, stage))
            found.append(Census(clock.spent() - began))
        return found[::-1]

    def settle(self, stages: range, tolerance: float) -> Joint:
        """Go back from the next slab's W until the loss is within the tolerance, or to the slab's first stage."""
        following = self.boxes("values", stages.stop)
        for stage in reversed(stages):
            checkpoint()
            layer = self.layer(stage, old := self.boxes("values", stage))
            self._recursion.backward(layer, following, False)
            rises = np.fmin(*(_least_difference(layer.boxes[name], old[name]) for name in ("offset", "floor")))
            rises = np.fmax(rises, -np.inf)[layer.boxes["floor"] < np.inf]
            if not len(rises):
                return Joint(stage, np.inf, 0.0)
            joint = Joint(stage, float(rises.min()), float(np.median(rises) - rises.min()))
            if joint.loss <= tolerance or stage == stages.start:
                break
            self._put("settled", stage, following := layer.boxes)
        return joint

    def go_forward(self, stages: range, pruning: Pruning) -> list[Census]:
        """Drop what cannot beat the cutoff, and give priorities to the rest. It ends early at an empty layer."""
        problem, first, found = self.problem, max(stages.start - OVERLAP, 0), []
        for stage in range(first, stages.stop):
            checkpoint()
            began, kind = clock.spent(), "settled" if pruning.is_settled[stage] else "values"
            following = _raised(self.boxes(kind, stage), pruning.rises[stage])
            if stage == first:
                boxes = following
                boxes["excess"] = 0.0
            else:
                most_so_far = -_least_difference(problem.at_start + problem.outer.offsets[stage], pruning.cutoff)
                layer = self.layer(stage - 1, boxes)
                boxes = reached(following, self._recursion.forward(layer, following, pruning.most_excess, most_so_far))
            if not len(boxes):
                return [Census(0.0)]
            if stage in stages:
                boxes["priority"] = priorities(boxes, pruning.gap, problem.steps, pruning.is_stalled)
                self._put("reached", stage, boxes)
                sample = boxes["priority"][stage % pruning.every :: pruning.every].astype(float)
                found.append(Census(clock.spent() - began, len(boxes), priorities=sample))
        return found

    def refine(self, stages: range, threshold: float, gap: float) -> list[Census]:
        """Make the next generation's layers."""
        waiting: dict[int, tuple[Layer, Ints]] = {}
        found, began = [], clock.spent()
        for stage in stages:
            checkpoint()
            waiting[stage] = halved(self.layer(stage, self.boxes("reached", stage)), threshold, gap)
            held = sum(len(stale) + len(layer.boxes) / 10 for layer, stale in waiting.values())
            if held > BATCH or stage in (stages[-1], self.problem.steps - 1):
                layers = patched(self.problem, waiting, self.is_compiled)
                for own, layer in zip(waiting, layers):
                    self.shelf.put(name_of(self.generation + 1, "layer", own), *layer)
                work = (clock.spent() - began) / len(layers)
                found += [Census(work, len(layer.boxes), sum(each.nbytes for each in layer)) for layer in layers]
                waiting, began = {}, clock.spent()
        return found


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
