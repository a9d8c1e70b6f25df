"""Constraints as penalties. Each miss is measured against its usual size, so a model's units do not matter."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Floats, Ints
from ...discrete import Condition, Discrete, Pairs, Term, margins, path_of, violation
from ...discrete.simulate import finite
from ...formula import Symbol
from ...kernels import Kernel

FEW_LEVELS = 4  # up to this many levels are treated as separate choices, and more as samples of a range


@lru_cache(maxsize=2)
@clock.uncounted()
def usual_sizes(discrete: Discrete) -> tuple[float, list[list[float]]]:
    """Return typical sizes of the cost and of the conditions, the latter as a list for each kind of point.

    They are measured along one path, which cycles through the levels if they are few, and else holds the middle one.
    """
    count = discrete.levels.shape[1]
    usual = np.arange(discrete.steps) % count if count <= FEW_LEVELS else np.full(discrete.steps, count // 2)
    path = path_of(discrete, usual)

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
        kinds.append(kind.with_penalties(penalty))
    soft = replace(
        discrete,
        x0=np.vstack([discrete.x0, np.ones(points + 1)]),
        terms=(*discrete.terms, Term(state, len(discrete.by_pair), fm.ZERO)),
        by_pair=(*discrete.by_pair, Pairs.ones(points)),
        kinds=tuple(kinds),
    )
    found = kernel.for_another(soft)
    return found, found.layout.sums.index((state, 1.0))


def weighted_root(kernel: Kernel, weight: float) -> Floats:
    """Return the root of the energy kernel with this weight, as a column."""
    soft, row = energy_kernel(kernel)
    root = soft.layout.root[:, None].copy()
    if row is not None:
        root[row] = weight
    return root


def costs_from(kernel: Kernel, roots: Floats, heads: Ints, parents: Ints, tails: Ints) -> Floats:
    """Return the costs of histories that share their beginnings, with inf for those that are not admissible.

    Column k of `heads` is simulated once, from column k of `roots`. Column j of `tails` continues head `parents[j]` to
    T.
    """
    count, zeros = heads.shape[1], np.zeros(len(parents), int)
    nodes, so_far = kernel.advance(0, roots, np.zeros(count), np.arange(count), heads)
    nodes, so_far = kernel.advance(len(heads), nodes, so_far, parents, tails)
    costs, live = np.full(len(parents), np.inf), np.flatnonzero(so_far < np.inf)
    costs[live] = so_far[live] + kernel.to_go(len(heads) + len(tails), nodes, zeros, live)[0]
    return np.where(np.isnan(costs), np.inf, costs)
