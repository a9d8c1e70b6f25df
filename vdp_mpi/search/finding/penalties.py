"""Constraints as penalties. Each miss is measured against its usual size, so a model's units do not matter."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Ints
from ...discrete import Condition, Discrete, Pairs, Simulator, Term, margins, violation
from ...discrete.simulate import finite
from ...formula import Symbol
from ...kernels import Kernel

FEW_LEVELS = 4


@lru_cache(maxsize=2)
@clock.uncounted()
def usual_sizes(discrete: Discrete) -> tuple[float, list[list[float]]]:
    """Return the size of the cost along a usual path, and for each kind of point that of each condition's margins."""
    count = discrete.levels.shape[1]
    usual = np.arange(discrete.steps) % count if count <= FEW_LEVELS else np.full(discrete.steps, count // 2)
    path = Simulator(discrete)(discrete.held(usual))

    def size_of(condition: Condition, points: Ints) -> float:
        sizes = []
        for margin, _ in margins(condition.holds):
            states = [symbol.number for symbol in margin.symbols if symbol.kind == "state"]
            slopes = [fm.differentiate(margin, Symbol("state", state)) for state in states]
            swing = np.abs(path.evaluate(slopes, points)).T * np.ptp(path.x[states], axis=1)
            sizes.append(finite(np.append(np.abs(path.evaluate([margin], points)), swing)).max(initial=0))
        return float(max(sizes)) or 1.0

    sizes = [
        [size_of(each, discrete.points_of(k)) for each in kind.conditions] for k, kind in enumerate(discrete.kinds)
    ]
    return float(np.abs(finite(path.costs())).sum()) or 1.0, sizes


@lru_cache(maxsize=1)
@clock.uncounted()
def energy_kernel(kernel: Kernel) -> tuple[Kernel, int | None]:
    """Return the kernel of cost + weight × violation, and the row of its nodes that holds the weight, if it needs one.

    The weight is one more state, which stays constant. So each history has its own, and a change compiles nothing.
    """
    discrete = kernel.discrete
    if not discrete.constrained:
        return kernel, None
    (scale, sizes), state, points = usual_sizes(discrete), len(discrete.x0), discrete.grid.last
    weight, kinds = fm.variable(fm.Symbol("state", state)), []
    for kind, own in zip(discrete.kinds, sizes):
        misses = [
            fm.apply("*", scale / size, violation(condition.holds)) for condition, size in zip(kind.conditions, own)
        ]
        penalty = [fm.apply("*", weight, fm.total(misses))] if misses else []
        kinds.append(replace(kind, cost=fm.total([kind.cost, *penalty]), conditions=()))
    soft = replace(
        discrete,
        x0=np.vstack([discrete.x0, np.ones(points + 1)]),
        terms=(*discrete.terms, Term(state, len(discrete.by_pair), fm.ZERO)),
        by_pair=(*discrete.by_pair, Pairs(np.ones(points), -np.arange(points) - 1, 1.0)),
        kinds=tuple(kinds),
    )
    found = kernel.for_another(soft)
    return found, found.layout.sums.index((state, 1.0))
