"""The Lagrangian bound: multipliers, the minima m of each block's cost − q, and the ranges on which those hold.

    J ≥ the least of [the linear costs + Σ q] + the cheapest path through the rules, with the m as its costs.

With linear multipliers the first term is linear in a node of the tree. With quadratic ones it becomes a problem whose
costs so far are bounds. The *plain* bound has no multipliers, and takes the linear costs at their least.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ... import clock
from ...arrays import Floats
from ...discrete import Discrete
from ...kernels import Kernel, NodeBlock
from ..bound import Bound, NodeBound
from .adjoint import adjoint
from .condense import condensed
from .convex import ConvexPart
from .decompose import lure_form
from .lure import LureForm
from .multipliers import Multipliers
from .ranges import Ranges
from .reduced import reduced_cost_problem
from .resolvent import round_off_share

FEW_ARGUMENTS = 3  # a block's minima are then quickly found


@lru_cache(maxsize=2)
def form_of(discrete: Discrete) -> LureForm:
    """Return the Lur'e form to bound a problem on. Its points are joined, unless that makes the blocks too large."""
    joined = lure_form(condensed(discrete))
    if (largest := joined.most_arguments) <= FEW_ARGUMENTS:
        return joined
    return joined if largest <= lure_form(discrete).most_arguments else lure_form(discrete)


@dataclass(frozen=True, eq=False)
class LagrangianBound(Bound):
    """A bound with all that proves it. Its lists have an item for each block.

    Unlike a `Bound` in general, it also holds for the histories that cost exactly `cutoff`.
    """

    kind: str
    """One of "plain", "linear" and "quadratic"."""
    multipliers: list[Multipliers]
    minima: list[Floats]
    """The minima m, each of shape (points, groups)."""
    range_arrays: tuple[Floats, ...]
    cutoff: float
    value: float = -np.inf

    @staticmethod
    @np.errstate(all="ignore")
    def of(
        kind: str, ranges: Ranges, multipliers: Sequence[Multipliers], minima: Sequence[Floats], cutoff: float
    ) -> LagrangianBound:
        """Compute the bound of these multipliers and minima. Linear multipliers must come from `adjoint`.

        Raises LinAlgError if quadratic ones leave H indefinite.
        """
        form = ranges.form
        share = 10 * round_off_share(form.discrete, form.points * len(form.blocks))  # of the sums that they go into
        minima = [np.fmax(own * (1 - share * np.sign(own)), -np.inf) for own in minima]
        if kind == "quadratic":
            part = ConvexPart.of(ranges, multipliers)
            convex = part.value - part.error
        else:
            costate, constants = _linear_part(kind, ranges, multipliers)
            convex = (costate * form.discrete.x0).sum() + constants[0]
        path = form.cheapest_to_go(minima)[0, 0]
        value = np.inf if path == np.inf else np.fmax(convex + path, -np.inf)
        return LagrangianBound(kind, list(multipliers), minima, ranges.arrays, cutoff, float(value))

    @property
    def is_dear(self) -> bool:
        return self.kind == "quadratic"

    @property
    def gains_with_depth(self) -> bool:
        """A quadratic bound does: a square that the controls can zero at the root grows as they become fixed."""
        return self.kind == "quadratic"

    def ranges(self, form: LureForm) -> Ranges:
        return Ranges(form, *self.range_arrays)

    @np.errstate(all="ignore")
    def at_nodes(self, kernel: Kernel) -> NodeBound:
        form = form_of(kernel.discrete)
        if self.is_dear:
            problem, at_root = reduced_cost_problem(self.ranges(form), self.multipliers)
            kernel, slopes, offsets = kernel.for_another(problem), None, np.full(form.discrete.steps + 1, at_root)
        else:
            slopes, offsets = self._planes(kernel)
        to_go = _sum_or_impossible(form.cheapest_to_go(self.minima), offsets[:, None])

        def lower(block: NodeBlock) -> Floats:
            last_levels = block.levels if len(block.levels) == len(block) else None
            ahead = form.automaton.at_nodes(to_go[block.stage], block.modes, last_levels)
            if slopes is None:
                return block.so_far + ahead
            clock.spend(5e-10 * block.nodes.size)
            return block.so_far + np.fmax(slopes[block.stage] @ block.nodes + ahead, -np.inf)

        return NodeBound(kernel, lower)

    @np.errstate(all="ignore")
    def planes(self, kernel: Kernel) -> tuple[list[Floats] | None, Floats]:
        """Return slopes and offsets such that, at each stage, the cost to go is at least slope·node + offset.

        The slopes are None if they are all 0. The bound must not be quadratic.
        """
        slopes, offsets = self._planes(kernel)
        return slopes, _sum_or_impossible(form_of(kernel.discrete).cheapest_to_go(self.minima).min(axis=1), offsets)

    def _planes(self, kernel: Kernel) -> tuple[list[Floats] | None, Floats]:
        """Return the slopes and offsets of the linear costs + Σ q alone, without the minima."""
        discrete, form = kernel.discrete, form_of(kernel.discrete)
        own, constants = _linear_part(self.kind, self.ranges(form), self.multipliers)
        if not own.any():
            return None, constants
        costate = np.zeros(discrete.x0.shape)
        costate[:, :: discrete.grid.last // (form.points - 1)] = own
        slopes, known = kernel.layout.linear_forms(costate[None])
        return [slope[0] for slope in slopes], constants + known[:, 0]

    def saved(self) -> dict[str, Any]:
        multipliers = [
            {name: each.tolist() for name, each in vars(own).items() if each is not None} for own in self.multipliers
        ]
        arrays = {name: [each.tolist() for each in getattr(self, name)] for name in ("minima", "range_arrays")}
        return vars(self) | arrays | {"multipliers": multipliers}

    @staticmethod
    def restored(saved: dict[str, Any]) -> LagrangianBound:
        multipliers = [Multipliers.restored(own) for own in saved["multipliers"]]
        minima, arrays = ([np.array(each) for each in saved[name]] for name in ("minima", "range_arrays"))
        return LagrangianBound(saved["kind"], multipliers, minima, tuple(arrays), saved["cutoff"], saved["value"])


def _linear_part(kind: str, ranges: Ranges, multipliers: Sequence[Multipliers]) -> tuple[Floats, Floats]:
    """Return the co-state and the constants, as in `Adjoint`."""
    form = ranges.form
    if kind == "linear":
        return adjoint(ranges, multipliers)[1:]
    least = ranges.low[form.linear_cost]
    least = least * (1 - round_off_share(form.discrete, form.points) * np.sign(least))
    return np.zeros(form.discrete.x0.shape), np.cumsum(least[::-1])[:: -form.discrete.grid.per_stage]


def _sum_or_impossible(path: Floats, rest: Floats) -> Floats:
    """Return path + rest, which is inf wherever no path is left, even if the rest is -inf or NaN."""
    return np.where(path == np.inf, np.inf, np.fmax(path + rest, -np.inf))


def lagrangian(bounds: Iterable[Bound]) -> list[LagrangianBound]:
    return [bound for bound in bounds if isinstance(bound, LagrangianBound)]
