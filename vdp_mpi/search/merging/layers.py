"""The layers of a decision diagram: how they begin, what a forward pass leaves of them, and how they are refined.

Progress is heuristic. A box is cut in two if it loses much and a history can reach it with little excess, so the
boxes become small near the best histories and stay large elsewhere.
"""

from collections.abc import Iterator

import numpy as np

from ... import clock
from ...arrays import Bools, Floats, Ints
from ...discrete.rules import ragged_range
from .arcs import Steps, meeting
from .patches import ReducedProblem
from .records import Layer, Records, box_type, joined, taken

OFF_CENTRE = 0.493  # where a box is cut; the sums that a schedule reaches would often lie on a wall in the middle
POINT = 1e-9  # of a number's size: a box no wider than this is a point
NEAR = 0.003  # of the gap: an excess under this is as good as none
SLIGHT = 0.01  # of the gap for each stage: a loss under this is not worth a cut, while other cuts pay
LEAN = 0.5  # the anchor lies this share of the way from the middle to where the best history arrives
POWER = 0.8  # of the loss in a priority. Less raises a weak bound sooner, and more clears out what can be pruned
EXACT = 16, 30_000  # the most moves out of a layer of points to follow: for each box of a mean layer, and in all
STALE = 0.3  # the halves of a box get new patches if the remainders are this share of its loss


class Unbounded(Exception):
    """The first boxes grow without bound."""


def first_layers(problem: ReducedProblem, compiled: bool) -> Iterator[Layer]:
    """Yield a layer for each stage and for T, with one box for each mode. They end early if no history goes on."""
    boxes = np.zeros(1, box_type(problem.size))
    boxes["low"] = boxes["high"] = problem.markov.start
    for stage in range(problem.steps + 1):
        if not len(boxes):
            return
        if not np.abs([boxes["low"], boxes["high"]]).max() < 1e100:
            raise Unbounded
        boxes["patch"], boxes["so_far"] = np.arange(len(boxes)), -np.inf if stage else 0.0
        layer = Layer(boxes, *problem.enclosed(np.full(len(boxes), stage), boxes, compiled))
        yield layer
        modes, places = np.unique(layer.moves["mode"], return_inverse=True)
        boxes = np.zeros(len(modes), boxes.dtype)
        boxes["mode"], boxes["low"], boxes["high"] = modes, np.inf, -np.inf
        np.minimum.at(boxes["low"], places, layer.moves["image"]["low"])
        np.maximum.at(boxes["high"], places, layer.moves["image"]["high"])


def reached(boxes: Records, arrivals: Records) -> Records:
    """Return the boxes as a forward pass leaves them: shrunk to what arrives, and without those where nothing does."""
    kept = np.flatnonzero((arrivals["low"] <= arrivals["high"]).all(axis=1))
    walls, boxes, arrivals = boxes["wall"], taken(boxes, kept), taken(arrivals, kept)
    if not len(kept):
        return boxes
    boxes["wall"] = np.minimum.reduceat(walls, kept)  # of the walls between two new neighbours, the oldest parts them
    low, high = arrivals["low"], arrivals["high"]
    blame = boxes["blame"] * np.fmin((high - low) / (boxes["high"] - boxes["low"]), 1.0) ** 2
    boxes["loss"] *= np.fmin(blame.sum(axis=1) / boxes["blame"].sum(axis=1), 1.0)
    boxes["anchor"] = LEAN * np.fmin(np.fmax((2 * arrivals["anchor"] - low - high) / (high - low + 1e-300), -1.0), 1.0)
    boxes["low"], boxes["high"], boxes["blame"] = low, high, blame
    boxes["so_far"], boxes["excess"] = arrivals["so_far"], arrivals["excess"]
    clock.spend(1e-4 + 1.5e-9 * boxes.nbytes)
    return boxes


def parted(layer: Layer, following: Records, width: float) -> Records:
    """Return the following boxes. If the layer is a few points, return in their place the points that it leads to.

    So the diagram stays exact while few states can still win, as where many histories meet on a lattice. Each point
    keeps the W and the patch of the box that held it. The walls between the points of one box make a balanced tree.
    """
    if len(layer.boxes) * len(layer.moves) / len(layer.patches) > min(EXACT[0] * width, EXACT[1]):
        return following
    tiny = POINT * np.abs(np.vstack([layer.boxes["high"], following["high"]])).max(axis=0) + 1e-300
    if not _are_within(layer.boxes, tiny) or _are_within(following, tiny):
        return following
    steps = Steps(layer)
    live = np.flatnonzero(steps.is_possible)
    step, target = meeting(following, steps.moves["mode"][live], steps.low[live], steps.high[live])
    points = taken(following, target)
    points["low"] = low = np.fmax(points["low"], steps.low[live[step]])
    points["high"] = high = np.fmin(points["high"], steps.high[live[step]])
    if not (len(points) and _are_within(points, tiny)):
        return following
    _, firsts, twins = np.unique(np.c_[target, np.rint(low / tiny)], axis=0, return_index=True, return_inverse=True)
    points, target, places = taken(points, firsts), target[firsts], np.arange(1, len(firsts) + 1)
    np.minimum.at(points["low"], twins.ravel(), low)
    np.maximum.at(points["high"], twins.ravel(), high)
    balanced = len(tiny) * (following["wall"].max() // len(tiny) + 32 - np.log2(places & -places))
    points["wall"] = np.where(np.diff(target, append=-1), np.minimum.reduceat(following["wall"], target), balanced)
    return points


def _are_within(boxes: Records, widths: Floats) -> bool:
    return bool((boxes["high"] - boxes["low"] <= widths).all())


def _is_wide(boxes: Records) -> Bools:
    """Return, for each box and axis, whether it is wider than round-off."""
    return boxes["high"] - boxes["low"] > POINT * np.maximum(np.abs(boxes["low"]), np.abs(boxes["high"]))


def priorities(boxes: Records, gap: float, steps: int, is_stalled: bool) -> Floats:
    """Return how much each box needs refining; 0 if it does not.

    The losses are estimated at one point of a box, and may miss a jump. So when the bound stalls, every box has some.
    """
    can_be_cut = _is_wide(boxes).any(axis=1)
    loss = np.fmin(np.fmax(boxes["loss"], boxes["doubt"] * ~can_be_cut) / gap, 1.0)
    can_gain = can_be_cut | (boxes["doubt"] > POINT * gap)
    is_wanted = can_gain & (is_stalled | (loss > SLIGHT / steps))
    jitter = 1 + 1e-3 * (np.arange(len(boxes)) * 0.618 % 1)  # so that a threshold can part equals
    excess = boxes["excess"] - boxes["excess"].min()  # what a joint between slabs adds to all says nothing of one box
    return is_wanted * jitter * (loss + SLIGHT / steps) ** POWER / (excess / gap + NEAR)


def halved(boxes: Records, threshold: float, gap: float) -> tuple[Records, Ints]:
    """Return the boxes with each one above this priority cut in two, and those of them that need a new patch."""
    is_chosen = boxes["priority"] > threshold
    is_cut = is_chosen & _is_wide(boxes).any(axis=1)
    is_stale = is_chosen & ~(boxes["doubt"] < STALE * boxes["loss"] * is_cut + POINT * gap)
    clock.spend(1.5e-4 + 1.5e-9 * boxes.nbytes)
    return _cut(boxes, np.flatnonzero(is_cut)), np.flatnonzero(is_stale.repeat(1 + is_cut))


def _axes(boxes: Records, spans: Floats) -> Ints:
    """Return the axis to cut. The part of the loss that has no known cause is blamed on the axes that V feels most."""
    widths = boxes["high"] - boxes["low"]
    shares = [each / each.sum(axis=1, keepdims=True) for each in (widths * boxes["sensitivity"], widths / spans)]
    unexplained = np.fmin(boxes["doubt"], boxes["loss"]).clip(1e-30, 1e30)[:, None]
    blame = np.fmax(boxes["blame"], 0.0) + unexplained * (np.fmax(shares[0], 0.0) + 0.2 * shares[1])
    return np.where(_is_wide(boxes), blame, -1.0).argmax(axis=1)


def _cut(boxes: Records, chosen: Ints) -> Records:
    spans = boxes["high"].max(axis=0) - boxes["low"].min(axis=0) + 1e-300
    axes, size = _axes(taken(boxes, chosen), spans), len(spans)
    depths = np.maximum(boxes["wall"][chosen], boxes["wall"][chosen - 1]) // size + 1
    counts = np.ones(len(boxes), int)
    counts[chosen] = 2
    boxes, left = taken(boxes, np.arange(len(boxes)).repeat(counts)), chosen + np.arange(len(chosen))
    low, high = boxes["low"][left, axes], boxes["high"][left, axes]
    boxes["high"][left, axes] = boxes["low"][left + 1, axes] = low + OFF_CENTRE * (high - low)
    boxes["anchor"][left, axes] = boxes["anchor"][left + 1, axes] = 0.0
    boxes["wall"][left] = size * depths + axes
    return boxes


def patched(problem: ReducedProblem, layers: dict[int, tuple[Layer, Ints]], compiled: bool) -> list[Layer]:
    """Return these layers, which are by stage, with new patches for the given boxes. All are enclosed together."""
    counts = [len(places) for _, places in layers.values()]
    stale = joined(*(taken(layer.boxes, places) for layer, places in layers.values()))
    patches, moves = problem.enclosed(np.repeat(list(layers), counts), stale, compiled)
    return [
        _with_patches(layer, places, own, moves)
        for (layer, places), own in zip(layers.values(), np.split(patches, np.cumsum(counts)))
    ]


def _with_patches(layer: Layer, places: Ints, new: Records, their_moves: Records) -> Layer:
    """Give these boxes the new patches, and drop the old ones that no box uses any more."""
    boxes, others = layer.boxes, np.ones(len(layer.boxes), bool)
    others[places] = False
    used, boxes["patch"][others] = np.unique(boxes["patch"][others], return_inverse=True)
    boxes["patch"][places] = len(used) + np.arange(len(places))
    old = taken(layer.patches, used)
    kept_moves = taken(layer.moves, ragged_range(old["first"], old["last"] - old["first"]))
    patches, moves = joined(old, new), joined(kept_moves, their_moves[new["first"][0] : new["last"][-1]])
    counts = patches["last"] - patches["first"]
    patches["last"] = np.cumsum(counts)
    patches["first"] = patches["last"] - counts
    clock.spend(1e-4 + 4e-10 * moves.nbytes)
    return Layer(boxes, patches, moves)
