"""The continuous relaxation: the problem with continuous controls, and with its conditions as quadratic penalties.

With few levels, the new controls are weights that mix each level's g and Φ. This is outer convexification, and is what
a control achieves by chattering between levels. Relaxing u itself would solve another problem, and round worse. With
many levels, u itself will do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Floats, spread
from ...discrete import Discrete, PointTables, margins
from ...formula import Expr, Symbol
from ..bounding.smoothness import Smoothness
from .penalties import FEW_LEVELS, usual_sizes

MAX_WEIGHTS = 8  # the most levels that get weights, where g is not smooth in u


@dataclass(frozen=True, eq=False)
class Relaxed:
    discrete: Discrete
    """The relaxed problem. The last row of its `by_point` is the strength of the penalties."""
    coordinates: Floats
    """The relaxed controls that stand for each level, of shape (levels, controls). A level that is left out has NaN."""
    normals: Floats
    """With `offsets`, the box or simplex of the relaxed controls v: at each stage, normals·v + offsets > 0."""
    offsets: Floats
    scale: float
    """The size of the cost."""
    has_penalties: bool

    def with_strength(self, strength: float) -> Discrete:
        by_point = self.discrete.by_point.copy()
        by_point[-1] = strength
        return replace(self.discrete, by_point=by_point)

    @property
    def middle(self) -> Floats:
        return np.nanmean(self.coordinates, axis=0)


@lru_cache(maxsize=2)
@clock.uncounted()
@np.errstate(all="ignore")
def relaxed(discrete: Discrete, by_weights: bool) -> Relaxed:
    """Return the relaxation of a problem.

    With `by_weights`, a few of the levels get weights even if there are many. That helps if the cost is not convex in
    u.
    """
    levels = discrete.levels
    count = levels.shape[1]
    scale, soft = _penalised(discrete)
    controls = sorted(
        {symbol for formula in discrete.formulas for symbol in formula.symbols if symbol.kind == "control"}
    )
    is_categorical = not Smoothness([term.g for term in discrete.terms], controls).is_certain
    if count > FEW_LEVELS and not (by_weights or is_categorical):
        least, span = levels.min(axis=1), np.ptp(levels, axis=1)
        values = {
            symbol: fm.total(
                [fm.constant(least[symbol.number]), fm.apply("*", span[symbol.number], fm.variable(symbol))]
            )
            for symbol in controls
        }
        soft = _mapped(soft, lambda formula: fm.substitute(formula, values))
        coordinates, identity = (levels.T - least) / np.where(span > 0, span, 1), np.eye(len(levels))
        normals, offsets = np.vstack([identity, -identity]), np.repeat([0.0, 1.0], len(levels))
        return Relaxed(soft, np.where(span > 0, coordinates, 0.5), normals, offsets, scale, discrete.constrained)
    chosen = spread(count, MAX_WEIGHTS if is_categorical else FEW_LEVELS)
    soft = _mapped(soft, lambda formula: _mixture(formula, levels[:, chosen]))
    coordinates, identity = np.full((count, len(chosen) - 1), np.nan), np.eye(len(chosen) - 1)
    coordinates[chosen] = np.eye(len(chosen))[:, 1:]
    normals, offsets = np.vstack([identity, -np.ones(len(identity))]), np.eye(len(chosen))[-1]
    return Relaxed(soft, coordinates, normals, offsets, scale, discrete.constrained)


def _mapped(discrete: Discrete, change: Callable[[Expr], Expr]) -> Discrete:
    terms = tuple(replace(term, g=change(term.g)) for term in discrete.terms)
    return replace(discrete, terms=terms, kinds=tuple(replace(kind, cost=change(kind.cost)) for kind in discrete.kinds))


def _mixture(formula: Expr, levels: Floats) -> Expr:
    """Return the formula as a weighted mean over the levels.

    Control k becomes the weight of level k + 1, and level 0 has the rest. A lagged control becomes its weighted mean.
    """

    def mixed(values: list[Expr], lag: int) -> Expr:
        weights = (fm.variable(Symbol("control", k, lag)) for k in range(len(values) - 1))
        rises = (fm.apply("-", value, values[0]) for value in values[1:])
        return fm.total([values[0], *(fm.apply("*", weight, rise) for weight, rise in zip(weights, rises))])

    def relaxed_part(part: Expr) -> Expr:
        controls = [symbol for symbol in part.symbols if symbol.kind == "control"]
        past = {each: mixed(list(map(fm.constant, levels[each.number])), each.lag) for each in controls if each.lag}
        present = [each for each in controls if not each.lag]
        if not present:
            return fm.substitute(part, past)
        at_levels = ({each: fm.constant(level[each.number]) for each in present} | past for level in levels.T)
        return mixed([fm.substitute(part, values) for values in at_levels], 0)

    return fm.total(map(relaxed_part, fm.regroup(formula)))


def _penalised(discrete: Discrete) -> tuple[float, Discrete]:
    """Return the size of the cost, and the problem with penalties in place of its conditions.

    Each penalty is strength × the size of the cost × (the violation / its usual size)².
    """
    scale, sizes = usual_sizes(discrete)
    tables = PointTables(discrete.grid.last + 1, discrete.by_point)
    strength, kinds = tables.unshared(np.ones(discrete.grid.last + 1)), []
    for kind, own in zip(discrete.kinds, sizes):
        penalties = []
        for condition, size in zip(kind.conditions, own):
            for margin, is_equality in margins(condition.holds):
                miss = margin if is_equality else fm.apply("min", 0, margin)
                penalties.append(fm.apply("*", fm.apply("*", scale / size / size, strength), fm.apply("^", miss, 2)))
        kinds.append(kind.with_penalties(penalties))
    return scale, replace(discrete, kinds=tuple(kinds), by_point=tables.by_point)
