"""Newton's method for c·y = F(y), with c = 1 or 0, as a node of a formula.

Each round linearises the equations at the guess y, with J = ∂F/∂y:

    residual = F(y) − c·y        change = (c·I − J)⁻¹·residual        noise = 8ε·|J|·|y|

The noise is the residual that the last bits of y can cause. `iterations.py` says what is done with these three.

With c = 0 the residual has units of its own, so it counts as 0 once it is within the round-off of computing it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .algebra import total
from .decimals import EPSILON
from .derivatives import differentiate
from .elimination import Matrix, eliminate
from .enclosure import enclose_root
from .intervals import Interval, anything
from .iterations import ROUND, Iteration, iterations, vector
from .operations import apply, are_smooth, substitute
from .program import Program
from .roundoff import is_delicate, rounding_error
from .tree import ONE, ZERO, Expr, Symbol, variable


@dataclass(frozen=True, eq=False)
class Newton:
    """The method for one system. Its formulas are in `guess` k, and in `given` j, the node's arguments.

    For n equations, the first n arguments are the start, and the next is the round-off in their data.
    """

    sides: tuple[Expr, ...]
    c: Expr
    slopes: Matrix
    linearised: dict[Symbol, Expr]
    """The formula for each `residual`, `change` and `noise`."""
    iterations: tuple[Iteration, ...]
    """Each is tried from the start where those before it have failed."""

    @staticmethod
    def of(sides: Sequence[Expr], c: Expr) -> Newton:
        guesses = vector("guess", len(sides))
        slopes = [[differentiate(side, guess.data, flat_is_zero=True) for guess in guesses] for side in sides]
        has_edges = is_delicate(sides, "guess")
        residuals = [apply("-", *pair) for pair in zip(sides, guesses)] if c is ONE else list(map(_beyond_noise, sides))
        changes = eliminate(slopes, residuals, c)
        if c is ZERO and len(sides) == 1:  # the line search goes where the residual points, so make that Newton's way
            residuals = [apply("where", apply("<", 0, slopes[0][0]), apply("negate", residuals[0]), residuals[0])]
        products = [[apply("abs", apply("*", a, y)) for a, y in zip(row, guesses) if a is not ZERO] for row in slopes]
        noises = [apply("*", 8 * EPSILON, total(row)) for row in products]
        parts = {"residual": residuals, "change": changes, "noise": noises}
        linearised = {Symbol(kind, k): part for kind, own in parts.items() for k, part in enumerate(own)}
        return Newton(tuple(sides), c, slopes, linearised, iterations(len(sides), has_edges))

    def __call__(self, *given: Any) -> list[Any]:
        """Return the roots, or NaN where they do not settle. Each element stops by itself, whatever the others do."""
        roots = self._run(self.iterations[0], given)
        for iteration in self.iterations[1:]:
            if not (failed := np.isnan(roots[0])).any():
                break
            if not failed.ndim:
                roots = self._run(iteration, given)
                continue
            failed, *arrays = np.broadcast_arrays(failed, *given)
            roots = [np.array(np.broadcast_to(root, failed.shape)) for root in roots]
            for root, found in zip(roots, self._run(iteration, [array[failed] for array in arrays])):
                root[failed] = found
        return roots

    def enclose(self, *given: Interval) -> list[Interval]:
        """Return an interval for each root. It is finite only for a single algebraic equation that is smooth."""
        if not (program := _interval_program(self)):
            return [anything()] * len(self.sides)
        data = {Symbol("given", j): interval for j, interval in enumerate(given)}
        return [enclose_root(lambda y: program.on((data | {Symbol("guess"): y}).__getitem__), given[0])]

    @property
    def has_edges(self) -> bool:
        return is_delicate(self.sides, "guess")

    def needs_safeguards(self, *given: Any) -> Any:
        """Whether plain steps fail, when nothing is allowed for the round-off in the data."""
        count = len(self.sides)
        return np.isnan(self._run(self.iterations[0], [*given[:count], np.float64(0), *given[count + 1 :]])[0])

    def _run(self, iteration: Iteration, given: Sequence[Any]) -> list[Any]:
        count, (one_round, verdict) = len(self.sides), _programs(self, iteration)
        nan = np.float64(np.nan)
        values = dict.fromkeys(iteration.following, nan) | dict(zip(iteration.following, given[:count]))
        values |= {Symbol("given", j): value for j, value in enumerate(given)}
        roots: list[Any] = [nan] * count
        going = np.True_
        for number in range(iteration.rounds):
            values[ROUND] = np.float64(number)
            may_stop, *outputs = one_round.on(values.__getitem__)
            if np.count_nonzero(asked := going & (may_stop != 0)):
                values.update(zip(self.linearised, outputs[len(iteration.following) :]))
                settles, gives_up, *found = verdict.on(values.__getitem__)
                roots = [np.where(asked & (settles != 0), *pair)[()] for pair in zip(found, roots)]
                going = going & ~(asked & (settles + gives_up != 0))
                if not np.count_nonzero(going):
                    break
            values.update(zip(iteration.following, outputs))
        return roots

    def derivatives(self, node: Expr, of_given: Sequence[Expr]) -> list[Expr]:
        """Return the derivatives of the roots, from those of the node's arguments: dy = (c·I − ∂F/∂y)⁻¹·dF."""
        values = {Symbol("given", j): arg for j, arg in enumerate(node.args)}
        values |= {Symbol("guess", k): apply("root", node, data=k) for k in range(len(self.sides))}
        moved = []
        for side in self.sides:
            links = [(differentiate(side, Symbol("given", j)), d) for j, d in enumerate(of_given) if d is not ZERO]
            moved.append(total(apply("*", substitute(slope, values), d) for slope, d in links if slope is not ZERO))
        return eliminate([[substitute(slope, values) for slope in row] for row in self.slopes], moved, self.c)


def _round_off(side: Expr) -> Expr:
    """Return a running error bound for one evaluation, whose data count as exact."""

    def last_bit(symbol: Symbol) -> Expr:
        return apply("*", EPSILON, apply("abs", variable(symbol))) if symbol.kind == "guess" else ZERO

    return rounding_error(side, 0.0, last_bit, of_number=lambda _: 0.0)


def _beyond_noise(side: Expr) -> Expr:
    return apply("where", apply("<=", apply("abs", side), _round_off(side)), 0, side)


@lru_cache(maxsize=32)
def _interval_program(newton: Newton) -> Program | None:
    if newton.c is ONE or len(newton.sides) > 1 or not are_smooth(newton.sides):
        return None
    return Program([newton.sides[0], newton.slopes[0][0], _round_off(newton.sides[0])], "interval")


@lru_cache(maxsize=32)
def _programs(newton: Newton, iteration: Iteration) -> tuple[Program, Program]:
    """Return one program for `may_stop`, `following` and `linearised`, and one for the verdict."""
    outputs = [substitute(output, newton.linearised) for output in (iteration.may_stop, *iteration.following.values())]
    return Program([*outputs, *newton.linearised.values()]), Program(iteration.verdict)
