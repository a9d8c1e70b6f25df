"""What the parts of the Lagrangian bound share: making a bound of multipliers, with the minima found by all ranks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Floats
from ...discrete import Simulator, Trajectory
from ...parallel import Worker
from ..part import BoundingPart
from .adjoint import adjoint
from .lagrangian import LagrangianBound, form_of
from .lure import LureForm
from .minima import Minima, Question, minima, reunited
from .multipliers import Multipliers
from .programs import may_compile
from .ranges import Ranges

POINTS_PER_RANK = 16  # fewer are not worth a message


def _minima(arrays: tuple[Floats, ...], questions: list[Question], budget: float, worker: Worker) -> list[Minima]:
    ranges = Ranges(form_of(worker.kernel.discrete), *arrays)
    return minima(ranges, questions, budget, may_compile(worker.kernel))


class LagrangianPart(BoundingPart):
    kind: str
    """The kind of the bounds that it saves."""

    @property
    def form(self) -> LureForm:
        return form_of(self.instance.discrete)

    def prove(
        self,
        kind: str,
        ranges: Ranges,
        multipliers: Sequence[Multipliers],
        gap: float,
        budget: float,
        sampled: Sequence[Floats] | None = None,
    ) -> dict[int, Minima]:
        """Offer the bound of multipliers that are expected to leave this gap. Returns its blocks' minima."""
        form, cutoff = ranges.form, self.known.cutoff
        if kind == "linear":
            multipliers = adjoint(ranges, multipliers).multipliers
        count = sum(len(each.points) for each in form.blocks if each.free)
        tolerance = self.settings.minima_share * gap / max(count, 1)
        questions = [
            Question.of(form, number, multipliers[number], tolerance, sampled[number] if sampled else None)
            for number, block in enumerate(form.blocks)
            if block.square is None or kind != "quadratic"
        ]
        found = dict(zip((each.number for each in questions), self._minima(ranges, questions, budget)))
        least = [
            found[k].least if k in found else np.zeros((len(each.points), 1)) for k, each in enumerate(form.blocks)
        ]
        with suppress(np.linalg.LinAlgError):
            self.offer(LagrangianBound.of(kind, ranges, multipliers, least, cutoff))
        return found

    def _minima(self, ranges: Ranges, questions: list[Question], budget: float) -> list[Minima]:
        """Find the minima on all ranks, or here alone for a derived problem, whose form the others do not know."""
        if ranges.form is not self.form or not any(self.form.blocks[each.number].free for each in questions):
            return minima(ranges, questions, budget, may_compile(self.instance.kernel))

        def shares(ranks: int) -> list[Callable[[Worker], list[Minima]]]:
            is_long = self.known.work > self.settings.minima_work
            count = int(np.clip(ranges.form.points // POINTS_PER_RANK, 1, ranks if is_long else 1))
            shared = ([each.only(slice(k, None, count)) for each in questions] for k in range(count))
            return [partial(_minima, ranges.arrays, own, budget) for own in shared]

        return [reunited(own) for own in zip(*self.in_parallel(shares))]

    def offer(self, bound: LagrangianBound) -> None:
        if bound.kind == "plain" or bound.value > -math.inf:  # or its terms would not be numbers
            self.known.offer_bound(bound.kind, bound)

    def path(self, form: LureForm) -> Trajectory | None:
        """Return the incumbent's trajectory, if there is one."""
        history = self.known.best.history
        return Simulator(form.discrete)(form.discrete.held(np.array(history))) if history else None

    def gap(self, path: Trajectory | None) -> float:
        """Return the size of what multipliers may gain, or inf if there is nothing to tell it by."""
        scale, plain = float(np.abs(path.costs()).sum()) if path else math.inf, self.known.bounds.get("plain")
        gap = min(self.known.best.cost - plain.value if plain else math.inf, scale or math.inf)
        return gap if gap > 0 else math.inf

    def saved(self) -> dict[str, Any]:
        bound = self.known.bounds.get(self.kind)
        return {"bound": bound.saved() if isinstance(bound, LagrangianBound) else None}

    def restore(self, saved: dict[str, Any]) -> None:
        if saved["bound"]:
            self.offer(LagrangianBound.restored(saved["bound"]))
