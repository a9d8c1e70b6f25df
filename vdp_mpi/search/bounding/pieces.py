"""A block with kinks, as a block with none.

Across a kink of min, max or abs there is no Taylor form, and yet the minimum often lies along it. So each kink gets a
switch, which picks one smooth piece and brings the condition for that piece. The switches are further choices.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from ... import formula as fm
from ...arrays import Ints
from ...formula import Expr, Symbol
from .lure import Block
from .ranges import Ranges, cells_of

MOST_KINKS = 3  # each doubles the first boxes


def in_pieces(ranges: Ranges, block: Block, points: Ints, compiled: bool) -> Block:
    """Return a block with the same minima at these points. Each of the old choices becomes a run of new ones."""
    if not (found := _switched(block)):
        return block
    pieces, differences = found
    probe = replace(pieces.enclosure, outputs=differences, conditions=(), sharp_outputs=len(differences))
    low, high, nan = probe.plain(cells_of(ranges, pieces, points, 1), compiled)
    return pieces if np.isfinite(high - low).all() and not nan.any() else block  # NaN would be on neither side


@lru_cache(maxsize=256)
def _switched(block: Block) -> tuple[Block, tuple[Expr, ...]] | None:
    """Return the block with its switches, and for each of them what is positive on its first piece."""
    enclosure = block.enclosure
    outputs = enclosure.outputs[: enclosure.sharp_outputs]
    kinks = [
        part
        for part in fm.nodes(outputs)
        if part.op in ("min", "max", "abs") and not part.symbols.isdisjoint(block.free)
    ]
    if not (0 < len(kinks) <= MOST_KINKS and len(block.free) > 1):
        return None
    switches = [Symbol("control", -1 - k) for k in range(len(kinks))]
    smooth: dict[Expr, Expr] = {}
    differences, conditions = [], []
    for kink, switch in zip(kinks, map(fm.variable, switches)):  # the inner ones come first
        first, *others = (fm.rewrite(arg, smooth.get) for arg in kink.args)
        second = others[0] if others else fm.apply("negate", first)
        smooth[kink] = fm.apply("where", switch, first, second)
        differences.append(fm.apply("-", *((second, first) if kink.op == "min" else (first, second))))
        conditions.append(
            fm.apply("<=", 0, fm.apply("where", switch, differences[-1], fm.apply("negate", differences[-1])))
        )
    settings = np.array(list(product((0.0, 1.0), repeat=len(kinks)))).T
    pieces = replace(
        enclosure,
        outputs=tuple(fm.rewrite(output, smooth.get) for output in outputs),
        conditions=(*enclosure.conditions, *conditions),
        chosen=(*enclosure.chosen, *switches),
        choices=np.vstack(
            [enclosure.choices.repeat(settings.shape[1], axis=1), np.tile(settings, enclosure.choices.shape[1])]
        ),
    )
    return (replace(block, enclosure=pieces), tuple(differences)) if pieces.can_be_sharp else None
