"""Evaluate formulas on NumPy values or on intervals."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..clock import spend
from .intervals import Interval
from .operations import bound_form
from .tree import Expr, Symbol, nodes

WORK = {"numpy": (1e-6, 1.2e-9), "interval": (1.5e-5, 1.8e-8)}
"""The work of one operation in each form: for the call, and for each number."""


class Program:
    """Formulas as a straight list of operations. Call it with one value for each of `inputs`."""

    def __init__(self, outputs: Iterable[Expr], form: str = "numpy") -> None:
        outputs = list(outputs)
        parts = nodes(outputs)
        leaves = sorted((e for e in parts if e.op == "variable"), key=lambda e: e.data)
        self.inputs: list[Symbol] = [e.data for e in leaves]
        constants = [e for e in parts if e.op == "constant"]
        numbers: list[Any] = [np.float64(e.data) for e in constants]
        self._rest: list[Any] = [point(x) for x in numbers] if form == "interval" else numbers
        slot = {e: k for k, e in enumerate(leaves + constants)}
        last_use: dict[Expr, Expr | None] = {arg: e for e in parts for arg in e.args} | dict.fromkeys(outputs)
        free: list[int] = []  # reused, so that a temporary array is released while it is still in cache
        self._steps: list[tuple[Callable[..., Any], int, int, int, list[int]]] = []
        for expr in (e for e in parts if e.args):
            free += {slot[arg] for arg in expr.args if last_use[arg] is expr}
            if not free:
                free.append(len(leaves) + len(self._rest))
                self._rest.append(None)
            slot[expr] = free.pop()
            first, *others = (slot[arg] for arg in expr.args)
            self._steps.append((bound_form(expr, form), slot[expr], first, others[0] if others else -1, others[1:]))
        self._outputs = [slot[e] for e in outputs]
        self._work = [len(self._steps) * each for each in WORK[form]]

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        results = self.uncounted(inputs)
        spend(self._work[0] + self._work[1] * max(map(_size, results), default=0))
        return results

    def uncounted(self, inputs: Sequence[Any]) -> list[Any]:
        """Evaluate without counting the work, which in a loop on scalars would take as long as the call."""
        slots = [*inputs, *self._rest]
        for function, target, first, second, others in self._steps:
            if second < 0:
                slots[target] = function(slots[first])
            elif not others:
                slots[target] = function(slots[first], slots[second])
            else:
                slots[target] = function(slots[first], slots[second], *[slots[k] for k in others])
        return [slots[k] for k in self._outputs]

    def on(self, value_of: Callable[[Symbol], Any]) -> list[Any]:
        return self([value_of(symbol) for symbol in self.inputs])


def _size(value: Any) -> int:
    return getattr(value.low if type(value) is Interval else value, "size", 1)


def point(x: Any) -> Interval:
    """Return the interval that holds x alone."""
    return Interval(np.fmax(x, -np.inf), np.fmin(x, np.inf), np.isnan(x))


def evaluate(expr: Expr, values: Mapping[Symbol, Any]) -> Any:
    with np.errstate(all="ignore"):
        return Program([expr]).on(lambda symbol: np.asarray(values[symbol], float)[()])[0]


def enclose(expr: Expr, ranges: Mapping[Symbol, Interval]) -> Interval:
    """Return bounds on a formula. A symbol with no range may be anything."""
    whole = Interval(np.float64(-np.inf), np.float64(np.inf), True)
    with np.errstate(all="ignore"):
        bounds: Interval = Program([expr], "interval").on(lambda symbol: ranges.get(symbol, whole))[0]
    return bounds
