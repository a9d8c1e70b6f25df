"""The plain simulator: (2.1) and (2.2) for given controls, point by point. It shares no loop with the kernels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import clock
from ..arrays import Bools, Floats, Ints
from ..formula import Expr, Program, Symbol, all_nodes
from .form import Condition, Discrete

SCALAR_OPERATOR, SCALAR_CALL = 1.3e-7, 8e-7  # the work of arithmetic on one number, and of any other function


def finite(slopes: Floats) -> Floats:
    """Return the array with 0 for each entry that is not finite, such as the slope of sqrt at 0."""
    return np.where(np.isfinite(slopes), slopes, 0.0)


class Failure(NamedTuple):
    """Where a history ceases to be admissible, and why."""

    point: int
    cause: str


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The states and controls of a simulation, called a *path* for short.

    `x` has shape (states, points) and `u` has shape (controls, points before T). Any further axis is a batch.
    """

    discrete: Discrete
    x: Floats
    u: Floats

    def value_of(self, symbol: Symbol, points: Any, levels: Floats | None = None) -> Any:
        """Return a symbol's values at one point or at several.

        With `levels`, the result has a further last axis, along which the present control runs through them.
        """
        if levels is not None and symbol.kind == "control" and not symbol.lag:
            return levels[symbol.number]
        if symbol.kind == "pair":
            values = self.discrete.by_pair[symbol.number].column(points)
        elif symbol.kind == "point":
            values = self.discrete.by_point[symbol.number, points]
        else:
            path = self.x if symbol.kind == "state" else self.u
            values = path[symbol.number, np.maximum(points - symbol.lag, 0)]
            return values if levels is None else values[..., None]
        return values[..., None] if levels is not None or self.x.ndim > 2 else values

    def evaluate(self, formulas: list[Expr], points: Ints, levels: Floats | None = None) -> Floats:
        """Return the formulas' values, of shape (formulas, points), with a further axis for `levels` or for a batch."""
        shape = (len(points), *self.x.shape[2:], *(() if levels is None else levels.shape[1:]))
        with np.errstate(all="ignore"):
            values = Program(formulas).on(lambda symbol: self.value_of(symbol, points, levels))
        return np.array([np.broadcast_to(value, shape) for value in values]).reshape(len(formulas), *shape)

    def costs(self) -> Floats:
        """Return Φ at each point, whether or not the history is admissible."""
        costs = np.empty(self.x.shape[1:])
        for number, kind in enumerate(self.discrete.kinds):
            points = self.discrete.points_of(number)
            costs[points] = self.evaluate([kind.cost], points)[0]
        return costs

    def conditions(self) -> Iterator[tuple[Condition, Ints]]:
        """Yield each condition, with the points at which it must hold."""
        for number, kind in enumerate(self.discrete.kinds):
            for condition in kind.conditions:
                points = self.discrete.points_of(number)
                if switch := condition.switch:
                    points = points[self.discrete.by_point[switch.data.number, points] != 0]
                    condition = Condition(condition.label, condition.holds.args[1])
                if len(points):
                    yield condition, points

    def _failures(self) -> Iterator[tuple[str, Ints, Bools]]:
        """Yield each way to be inadmissible: its name, the points at which it is checked, and where it happens."""
        everywhere = np.arange(self.x.shape[1])
        yield "a state that is not finite", everywhere, ~np.all(np.isfinite(self.x), axis=0)
        for condition, points in self.conditions():
            yield condition.label, points, self.evaluate([condition.holds], points)[0] == 0
        yield "a cost that is not finite", everywhere, ~np.isfinite(self.costs())

    def broken(self) -> Bools:
        """Return whether the history is inadmissible at each point, with a further axis for a batch."""
        broken = np.zeros(self.x.shape[1:], bool)
        for _, points, fails in self._failures():
            broken[points] |= fails
        return broken

    def first_failure(self) -> Failure | None:
        failures = [Failure(points[fails][0], cause) for cause, points, fails in self._failures() if fails.any()]
        return min(failures, key=lambda failure: failure.point, default=None)

    def cost(self) -> float:
        """Return J, or inf for a history that is not admissible."""
        return np.inf if self.first_failure() else float(self.costs().sum())


class Simulator:
    def __init__(self, discrete: Discrete) -> None:
        self.discrete = discrete
        self._program = Program(term.g for term in discrete.terms)
        parts = all_nodes([term.g for term in discrete.terms])
        self._scalar_work = sum(
            SCALAR_OPERATOR if part.op in ("+", "-", "*", "/") else SCALAR_CALL for part in parts if part.args
        )
        self._plain = (discrete.x0 == discrete.x0[:, :1]).all(axis=1)
        for term in discrete.terms:
            self._plain[term.state] &= discrete.ratio_of(term) == 1

    def __call__(self, u: Floats) -> Trajectory:
        """Simulate controls of shape (controls, points before T), with a further axis for a batch."""
        discrete, batch = self.discrete, u.shape[2:]
        x = np.multiply.outer(discrete.x0, np.ones(batch))
        trajectory = Trajectory(discrete, x, u)
        readers = [self._reader(trajectory, symbol) for symbol in self._program.inputs]
        rows = list(x)
        terms = [(rows[term.state], discrete.by_pair[term.weights], self._plain[term.state]) for term in discrete.terms]
        # A plain integral from a constant start has one total for all later points, so only the next need be kept.
        integrals, latest = [rows[state] for state in np.flatnonzero(self._plain)], 0
        is_scalar = not batch and not any(symbol.kind == "pair" for symbol in self._program.inputs)
        integrands = self._program.uncounted if is_scalar else self._program
        with_memory = sum(not is_plain for _, _, is_plain in terms)
        work = 1e-6 + 6e-7 * len(terms) + with_memory * (2e-6 + 8e-10 * x[0].size) + is_scalar * self._scalar_work
        with np.errstate(all="ignore"):
            for q, lasting in enumerate(discrete.grid.lasting.tolist()):
                clock.spend(work)
                for state in integrals:
                    state[q + 1] = state[latest]
                for (state, weights, is_plain), g in zip(terms, integrands([read(q) for read in readers])):
                    if is_plain or (is_scalar and not lasting):
                        state[q + 1] += weights.nearest[q] * g
                    else:
                        column = weights.column(q) if lasting else weights.column(q)[:1]
                        state[q + 1 : q + 1 + len(column)] += (column[:, None] if batch else column) * g
                if lasting:
                    latest = q + 1
        return trajectory

    def stepwise(self, controls: Floats) -> Trajectory:
        """Simulate controls that have a column for each stage, and are held in between."""
        return self(np.repeat(controls, self.discrete.grid.per_stage, axis=1))

    def _reader(self, trajectory: Trajectory, symbol: Symbol) -> Callable[[int], Floats]:
        """Return a quick function from a point to the symbol's value there."""
        if symbol.kind == "pair":
            table = self.discrete.by_pair[symbol.number]
            lasting = self.discrete.grid.lasting
            spread = trajectory.x.ndim > 2

            def reached(q: int) -> Floats:
                column = table.column(q) if lasting[q] else table.column(q)[:1]
                return column[:, None] if spread else column

            return reached
        path = {"point": self.discrete.by_point, "state": trajectory.x, "control": trajectory.u}[symbol.kind]
        row = path[symbol.number]
        return (lambda q: row[max(q - symbol.lag, 0)]) if symbol.lag else row.__getitem__


def path_of(discrete: Discrete, history: Sequence[int] | Ints) -> Trajectory:
    """Simulate a history, which has a level number for each stage. A second axis is a batch of histories."""
    return Simulator(discrete)(discrete.held(np.asarray(history)))
