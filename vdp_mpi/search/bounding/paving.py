"""Refines boxes along the edge of a block's conditions, as in set inversion by interval analysis.

A box with an inadmissible corner is dropped if its enclosure rules it out, and halved otherwise.
"""

from itertools import product

import numpy as np

from .cells import Boxes
from .lure import Block
from .samples import values_at

ROUNDS = 8
MOST_ARGUMENTS = 3


def paved(block: Block, boxes: Boxes, budget: float, compiled: bool) -> Boxes:
    """Return boxes that hold all that is admissible in these, after looking at about `budget` more."""
    count = len(boxes.low)
    if not (block.enclosure.conditions and 0 < count <= MOST_ARGUMENTS and np.isfinite(boxes.high - boxes.low).all()):
        return boxes
    corners = np.array(list(product((False, True), repeat=count))).T[:, None]
    units, kept = boxes.high.max(axis=1, keepdims=True) - boxes.low.min(axis=1, keepdims=True), []
    for _ in range(ROUNDS):
        places = np.where(corners, boxes.high[..., None], boxes.low[..., None])
        cost, _ = values_at(block, boxes.points, boxes.choices[:, None].repeat(2**count, axis=1), places)
        is_inside = np.all(np.isfinite(cost), axis=1)
        budget -= np.count_nonzero(~is_inside)
        if is_inside.all() or budget < 0:
            break
        kept.append(boxes.only(is_inside))
        boxes = boxes.only(~is_inside)
        boxes = boxes.only(block.enclosure(boxes, True, compiled).possible)
        widest = np.nan_to_num((boxes.high - boxes.low) / units).argmax(axis=0)
        middles = np.clip(boxes.low / 2 + boxes.high / 2, boxes.low, boxes.high)
        boxes = boxes.halved(widest, middles[widest, np.arange(len(widest))])
    return Boxes(*(np.concatenate(arrays, axis=-1) for arrays in zip(*kept, boxes)))
