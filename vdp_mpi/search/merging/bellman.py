"""One stage of Bellman's recursion over boxes, back and forward, in NumPy. `bellman.c` does the same in C.

Going back, each box gets a W that keeps Bellman's inequality on every arc that leaves it:

    W(i, x) = max(offset + slope·x, floor) ≤ the move's cost + W(i+1, the next state).

Any slope will do, since the offset is then the largest that keeps it. A good slope prices the freedom that a box gives
a history, so that the box gives away only the square of its size. The floor keeps a steep plane from harming a large
box.

Going forward, what an arc costs above the inequality is its *excess*. A history costs at least W(0) plus its excesses.
So an arc that cannot be reached with a small excess is dropped, and a box shrinks to what the other arcs bring.
"""

import numpy as np

from ...arrays import Floats, Ints
from .arcs import ROUND_OFF, Arcs, Steps, frame_of, meeting
from .records import Layer, Records, no_arrivals, taken

SLOPES = 4  # that are tried for a box, besides 0
CHUNK = 1024  # boxes at a time


def _chunks(layer: Layer) -> list[Layer]:
    return [layer._replace(boxes=layer.boxes[first : first + CHUNK]) for first in range(0, len(layer.boxes), CHUNK)]


def _first_of_each(groups: Ints, *keys: Floats) -> Ints:
    """Return the least item of each group, by these keys, of which the last counts most."""
    order = np.lexsort((*keys, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]


def _size_of_plane(boxes: Records) -> Floats:
    middle, radius = frame_of(boxes)
    return (np.abs(boxes["slope"]) * (np.abs(middle) + radius)).sum(axis=1)


@np.errstate(all="ignore")
def backward(layer: Layer, following: Records, refits: bool = True) -> None:
    """Write W into the layer's boxes; inf if no arc leaves one. With `refits` they get new slopes, and shrink."""
    for chunk in _chunks(layer):
        steps = Steps(chunk)
        arcs = Arcs(steps, np.flatnonzero(steps.is_possible), following)
        live, firsts, own = np.unique(arcs.source, return_index=True, return_inverse=True)
        boxes = taken(chunk.boxes, live)
        chunk.boxes["offset"] = chunk.boxes["floor"] = np.inf
        if not len(live):
            continue
        boxes["floor"] = np.minimum.reduceat(arcs.least, firsts)
        if refits:
            _fit(boxes, own, steps, arcs)
        middle, radius = frame_of(boxes)
        least = np.minimum.reduceat(arcs.piece.lowest((boxes["slope"] * radius)[own]), firsts)
        offset = least - (boxes["slope"] * middle).sum(axis=1) - ROUND_OFF * (np.abs(least) + _size_of_plane(boxes))
        boxes["offset"] = np.fmax(offset, -np.inf)
        if refits:
            part, pad = arcs.piece.part, ROUND_OFF * (np.abs(middle) + radius)
            low = middle + radius * np.minimum.reduceat(part.middle - part.radius, firsts) - pad
            high = middle + radius * np.maximum.reduceat(part.middle + part.radius, firsts) + pad
            boxes["low"], boxes["high"] = np.fmax(boxes["low"], low), np.fmin(boxes["high"], high)
        chunk.boxes[live] = boxes


def _fit(boxes: Records, own: Ints, steps: Steps, arcs: Arcs) -> None:
    """Choose the slopes that give the highest planes at the anchors, and estimate what is lost. This is heuristic.

    The trials are the last slope, the gradient of the anchor's best arc, and then slopes that lean towards the gradient
    of the arc that holds the plane down. `own` has each arc's place in `boxes`.
    """
    piece, anchor, radius = arcs.piece, boxes["anchor"].astype(float), frame_of(boxes)[1]
    gradients, curved = piece.slope + 2 * piece.bend * anchor[own], steps.curved[arcs.step]
    miss, doubt = steps.miss[arcs.step], steps.moves["cost"]["rest"][arcs.step]
    felt = (np.abs(steps.cost.slope[arcs.step]) + curved) ** 2
    for k, line in enumerate(arcs.image):
        miss += line.miss(anchor[own], arcs.targets["low"][:, k], arcs.targets["high"][:, k])
        doubt += np.fmax(np.abs(arcs.targets["slope"][:, k]) * line.rest, 0.0)
        felt += (line.slope * arcs.targets["sensitivity"][:, k, None]) ** 2
    at_anchor = piece.value + doubt + ((piece.slope + piece.bend * anchor[own]) * anchor[own] + curved).sum(axis=1)
    best = _first_of_each(own, at_anchor, miss)

    def tried(slope: Floats) -> tuple[Floats, Ints]:
        active = _first_of_each(own, least := piece.lowest(slope[own]))
        return least[active] + (slope * anchor).sum(axis=1), active

    slope = np.zeros(anchor.shape)
    value, active = tried(slope)
    for attempt in range(SLOPES):
        trial = [boxes["slope"] * radius, gradients[best], slope + (gradients[active] - slope) / 2][min(attempt, 2)]
        found, holding = tried(trial)
        is_better = found > value
        slope[is_better], value[is_better], active[is_better] = trial[is_better], found[is_better], holding[is_better]
    loss = np.where(value > -np.inf, np.fmax(at_anchor[best] - np.fmax(value, boxes["floor"]), 0.0), np.inf)
    jump = np.minimum(loss, 1e30)[:, None] * (1 - piece.part.radius[active])
    boxes["slope"], boxes["loss"] = np.where(radius > 0, slope / radius, 0.0), loss
    boxes["blame"] = np.abs(piece.slope[active] - slope) + curved[active] + jump
    boxes["doubt"] = np.where(steps.is_doubtful[arcs.step[active]], np.inf, doubt[active])
    boxes["sensitivity"] = np.where(radius * felt[best] > 0, np.sqrt(felt[best]) / radius, boxes["sensitivity"])


@np.errstate(all="ignore")
def forward(layer: Layer, following: Records, most_excess: float, most_so_far: float) -> Records:
    """Return what arrives at each of the following boxes with less excess and less cost so far than these."""
    arrivals = no_arrivals(following)
    for chunk in _chunks(layer):
        steps, boxes, (middle, radius) = Steps(chunk), chunk.boxes, frame_of(chunk.boxes)
        before = boxes["so_far"][steps.source]
        so_far = np.fmax(before + steps.least - ROUND_OFF * (np.abs(before) + np.abs(steps.least)), -np.inf)
        arcs = Arcs(steps, np.flatnonzero(steps.is_possible & ~(so_far >= most_so_far)), following)
        plane = boxes["offset"] + (boxes["slope"] * middle).sum(axis=1)
        plane += ROUND_OFF * (np.abs(boxes["offset"]) + _size_of_plane(boxes))
        floor, above_plane = boxes["floor"][arcs.source], arcs.piece.lowest((boxes["slope"] * radius)[arcs.source])
        own = np.fmax(np.fmin(above_plane - plane[arcs.source], arcs.least - floor), 0.0) * (1 - ROUND_OFF)
        excess = boxes["excess"][arcs.source] + np.where(floor > -np.inf, own, 0.0)
        low, high = np.transpose([line.ends(arcs.piece.part) for line in arcs.image], (1, 2, 0))
        low = np.fmax(low, np.maximum(steps.low[arcs.step], arcs.targets["low"]))
        high = np.fmin(high, np.minimum(steps.high[arcs.step], arcs.targets["high"]))
        kept = np.flatnonzero(excess < most_excess)
        best = kept[_first_of_each(arcs.target[kept], excess[kept])]
        best = best[excess[best] < arrivals["excess"][arcs.target[best]]]
        arrivals["anchor"][arcs.target[best]] = low[best] / 2 + high[best] / 2
        for name, values in ("low", low), ("excess", excess), ("so_far", so_far[arcs.step]):
            np.minimum.at(arrivals[name], arcs.target[kept], values[kept])
        np.maximum.at(arrivals["high"], arcs.target[kept], high[kept])
    return arrivals


@np.errstate(all="ignore")
def judge(boxes: Records, modes: Ints, x: Floats, blur: Floats) -> Floats:
    """Return the least W within `blur` of each state; inf if no box is there. Both are states × numbers."""
    given, found = meeting(boxes, modes, x - blur, x + blur)
    slope, values = boxes["slope"][found], np.full(len(modes), np.inf)
    plane = boxes["offset"][found] + (slope * x[given] - np.abs(slope) * blur[given]).sum(axis=1)
    np.minimum.at(values, given, np.fmax(plane, boxes["floor"][found]))
    return values
