"""What a polish may change, as numbers in [0, 1]: the controls that have min and max, and then such unknowns."""

from contextlib import suppress

import numpy as np

from .. import formula as fm
from ..arrays import Floats, Ints
from ..discrete import lower
from ..discrete.before import before_of
from ..errors import ProblemError
from ..problem import Control, Problem, Unknown, fixed
from .instants import refuse_lost_instants


def _value_before(control: Control, problem: Problem) -> float | None:
    if control.before is None:
        return None
    if control.has_rules:
        return before_of(control, problem).value
    return float(fm.evaluate(control.before.expr, {fm.S: problem.start - problem.h}))


class ControlVariables:
    """The controls' variables: one for each step, or for each run where switches are counted, paid or timed."""

    def __init__(self, problem: Problem, start: Floats, owner: Ints | None = None) -> None:
        """`owner` is the variable of each control and step, or -1 where it stays as in `start`."""
        self.problem, self.start = problem, start
        self.before = [_value_before(control, problem) for control in problem.controls]
        self.reach = [np.inf if c.max_rate is None else c.max_rate * problem.h for c in problem.controls]
        self.owner = self._owners() if owner is None else owner
        self.free = self.owner >= 0
        self.low, self.high = np.zeros((2, self.owner.max() + 1))
        for control, own, free in zip(problem.controls, self.owner, self.free):
            self.low[own[free]], self.high[own[free]] = control.span or (0, 0)

    def _owners(self) -> Ints:
        problem, owner = self.problem, np.full(self.start.shape, -1)
        equalities = [part for part in fm.nodes([problem.step_cost.expr]) if part.op == "within"]
        paid = {symbol.number for part in equalities for symbol in part.symbols if symbol.kind == "control"}
        for k, (control, row) in enumerate(zip(problem.controls, self.start)):
            if control.span and control.span[0] < control.span[1] and self.reach[k]:
                is_new = np.ones(problem.steps, bool)
                if control.counts_switches or k in paid:
                    is_new = ~np.isclose(row, np.append(np.array(self.before[k], float), row[:-1]), 1e-9, 1e-12)
                if control.may_change is not None:
                    is_new &= control.may_change
                owner[k] = np.where(np.cumsum(is_new) > 0, owner.max() + np.cumsum(is_new), -1)
        return owner

    def on(self, problem: Problem) -> "ControlVariables":
        """Return the same variables for other values of the unknowns, on which limits and levels may depend."""
        rows = [
            row if old.span else new.levels[old.nearest_levels(row)]
            for old, new, row in zip(self.problem.controls, problem.controls, self.start)
        ]
        return ControlVariables(problem, np.array(rows), self.owner)

    def initial(self) -> Floats:
        values = np.zeros(len(self.low))
        values[self.owner[self.free]] = self.start[self.free]
        return (values - self.low) / (self.high - self.low)

    def controls(self, z: Floats) -> Floats:
        """Return the controls that z stands for, of shape (controls, steps). A further axis of z is a batch."""
        values = (self.low * (1 - z.T) + self.high * z.T).T
        controls = np.multiply.outer(self.start, np.ones(z.shape[1:]))
        controls[self.free] = values[self.owner[self.free]]
        return controls

    def gradient(self, by_step: Floats) -> Floats:
        return np.bincount(self.owner[self.free], by_step[self.free], len(self.low)) * (self.high - self.low)

    def rate_margins(self, controls: Floats) -> list[Floats]:
        """Return, for each control with max_rate, the shares of its reach that are left for rising and for falling."""
        found = []
        for k in self._rate_limited():
            row, before = controls[k], self.before[k]
            moves = np.diff(row, axis=0) if before is None else np.diff(row, axis=0, prepend=before)
            found += [1 - moves / self.reach[k], 1 + moves / self.reach[k]]
        return found

    def rate_gradient(self, weights: Floats) -> Floats:
        """Return the gradient of weights·(those margins, end to end), of shape (controls, steps)."""
        by_step = np.zeros(self.start.shape)
        for k in self._rate_limited():
            first = int(self.before[k] is None)  # the first step that a move leads to
            count = self.problem.steps - first
            by_move = np.zeros(self.problem.steps + 1)
            by_move[first:-1] = (weights[count : 2 * count] - weights[:count]) / self.reach[k]
            by_step[k], weights = -np.diff(by_move), weights[2 * count :]
        return by_step

    def _rate_limited(self) -> list[int]:
        return [k for k, reach in enumerate(self.reach) if reach < np.inf and self.free[k].any()]


class UnknownVariables:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._free = [unknown for unknown in problem.unknowns if self._can_move(unknown)]
        self._low, self._high = np.array([unknown.span for unknown in self._free]).reshape(-1, 2).T

    def _can_move(self, unknown: Unknown) -> bool:
        """Whether the unknown can leave its level without taking an event or an instant off the grid."""
        if unknown.span is None or unknown.span[0] == unknown.span[1]:
            return False
        value = self._problem.chosen[unknown.name]
        farther_end = max(unknown.span, key=lambda end: abs(end - value))
        with suppress(ProblemError):
            moved = fixed(self._problem, {unknown.name: value + 1.234e-4 * (farther_end - value)})
            refuse_lost_instants(moved, lower(moved).grid)
            return True
        return False

    def initial(self) -> Floats:
        values = np.array([self._problem.chosen[unknown.name] for unknown in self._free])
        return (values - self._low) / (self._high - self._low)

    def problem(self, z: Floats) -> Problem:
        values = self._low * (1 - z) + self._high * z
        return fixed(self._problem, {unknown.name: value for unknown, value in zip(self._free, values)})
