"""The solution of y = F(y) as formulas.

Affine equations are solved by elimination, in plain formulas. Others become a node `solve`, which runs Newton's
method; root(k) of that node is y(k).
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np

from .algebra import total
from .derivatives import differentiate
from .operations import apply, rewrite, substitute
from .program import Program
from .tree import ONE, ZERO, Expr, Symbol, nodes, variable

ROUNDS = 100  # of Newton's method. A quadratic term can take a round for each halving, before it converges
SETTLED = 1e-10  # of y: the error after a step this small is round-off
LATE = 40  # from this round on, a y that is only the round-off of the others may settle
SMALL_PIVOT = 0.01  # of an entry below it. Swapping more often would cost a sparse matrix its zeros
NEARLY_ZERO = 1e-9
ROUND = Symbol("round")

Matrix = list[list[Expr]]


def _minus(a: Expr, factor: Expr, b: Expr) -> Expr:
    return a if ZERO in (factor, b) else total([a, apply("negate", apply("*", factor, b))])


def _swap_if_small(pivot: list[Expr], row: list[Expr], k: int) -> None:
    is_small = apply("<", apply("abs", pivot[k]), apply("*", SMALL_PIVOT, apply("abs", row[k])))

    def either(a: Expr, b: Expr) -> Expr:
        if a is b or is_small.op == "constant":
            return a if is_small is ONE else b
        return apply("where", is_small, a, b)

    pivot[k:], row[k:] = list(map(either, row[k:], pivot[k:])), list(map(either, pivot[k:], row[k:]))


def _eliminate(slopes: Matrix, sides: Sequence[Expr]) -> list[Expr]:
    """(I − slopes)⁻¹·sides."""
    count = len(sides)
    rows = [
        [*(_minus(ONE if j == k else ZERO, ONE, slope) for j, slope in enumerate(row)), side]
        for k, (row, side) in enumerate(zip(slopes, sides))
    ]
    for k, pivot in enumerate(rows):
        for row in rows[k + 1 :]:
            if row[k] is not ZERO:
                _swap_if_small(pivot, row, k)
            if row[k] is not ZERO:
                factor = apply("/", row[k], pivot[k])
                row[k + 1 :] = [_minus(a, factor, b) for a, b in zip(row[k + 1 :], pivot[k + 1 :])]
    found = [ZERO] * count
    for k in reversed(range(count)):
        rest = rows[k][-1]
        for j in range(k + 1, count):
            rest = _minus(rest, rows[k][j], found[j])
        found[k] = ZERO if rest is ZERO else apply("/", rest, rows[k][k])
    return found


@dataclass(frozen=True, eq=False)
class Newton:
    """Its formulas are in `guess` k, and in `given` j, the node's arguments. The first of those are the start."""

    sides: tuple[Expr, ...]
    slopes: Matrix
    step: tuple[Expr, ...]
    """The next guesses, and then whether they are settled. A guess that is NaN is settled."""

    @staticmethod
    def of(sides: Sequence[Expr]) -> Newton:
        guesses, starts = ([variable(Symbol(kind, k)) for k in range(len(sides))] for kind in ("guess", "given"))
        slopes = [[differentiate(side, guess.data) for guess in guesses] for side in sides]
        changes = _eliminate(slopes, [apply("-", side, guess) for side, guess in zip(sides, guesses)])
        sizes = [apply("+", apply("abs", guess), apply("abs", start)) for guess, start in zip(guesses, starts)]
        of_all = apply("where", apply("<", variable(ROUND), LATE), 0, total(sizes))
        moving = [
            apply("<", apply("*", SETTLED, apply("max", size, of_all)), apply("abs", change))
            for size, change in zip(sizes, changes)
        ]
        settled = apply("not", reduce(partial(apply, "or"), moving))
        return Newton(tuple(sides), slopes, (*map(_next_guess, guesses, changes, starts), settled))

    def __call__(self, *given: Any) -> list[Any]:
        """Each element stops by itself, so none depends on the others. It is NaN if it does not settle."""
        values = {Symbol("given", j): value for j, value in enumerate(given)}
        guesses, done = list(given[: len(self.sides)]), np.False_
        for number in range(ROUNDS):
            values |= {Symbol("guess", k): guess for k, guess in enumerate(guesses)} | {ROUND: np.float64(number)}
            *following, settled = _program(self).on(values.__getitem__)
            guesses = [np.where(done, *pair) for pair in zip(guesses, following)] if done.any() else following
            done = done | (settled != 0)
            if done.all():
                return guesses
        return [np.where(done, guess, np.nan)[()] for guess in guesses]

    def derivatives(self, node: Expr, of_given: Sequence[Expr]) -> list[Expr]:
        """Of the roots, from those of the node's arguments: dy = (I − ∂F/∂y)⁻¹·dF."""
        values = {Symbol("given", j): arg for j, arg in enumerate(node.args)}
        values |= {Symbol("guess", k): apply("root", node, data=k) for k in range(len(self.sides))}
        moved = []
        for side in self.sides:
            links = [(differentiate(side, Symbol("given", j)), d) for j, d in enumerate(of_given) if d is not ZERO]
            moved.append(total(apply("*", substitute(slope, values), d) for slope, d in links if slope is not ZERO))
        return _eliminate([[substitute(slope, values) for slope in row] for row in self.slopes], moved)


def _next_guess(guess: Expr, change: Expr, start: Expr) -> Expr:
    """It stops just short of 0 before it crosses. A leap may land on a false root, as of x/(K + x), or on none."""
    following = apply("+", guess, change)
    is_far = apply("<", apply("*", 2 * NEARLY_ZERO, apply("abs", start)), apply("abs", guess))
    leaves_start = apply("and", apply("<", 0, apply("*", guess, start)), apply("<", apply("*", following, guess), 0))
    return apply("where", apply("and", is_far, leaves_start), apply("*", NEARLY_ZERO, guess), following)


@lru_cache(maxsize=16)
def _program(newton: Newton) -> Program:
    return Program(newton.step)


def solution(sides: Mapping[Symbol, Expr], starts: Mapping[Symbol, Expr]) -> dict[Symbol, Expr]:
    """For each symbol y, a formula with y = its side. Equations that do not depend on each other are solved apart."""
    found: dict[Symbol, Expr] = {}
    for block in _blocks(sides):
        own = [substitute(sides[symbol], found) for symbol in block]
        if _are_affine(own, set(block)):
            slopes = [[differentiate(side, symbol) for symbol in block] for side in own]
            values = _eliminate(slopes, [substitute(side, dict.fromkeys(block, ZERO)) for side in own])
        else:
            values = _by_newton(block, own, [starts[symbol] for symbol in block])
        found |= dict(zip(block, values))
    return found


def _blocks(sides: Mapping[Symbol, Expr]) -> list[list[Symbol]]:
    """Each set of symbols that all need each other, after the sets that it needs."""
    needs = {symbol: {symbol} | (side.symbols & sides.keys()) for symbol, side in sides.items()}
    for middle in sides:
        for symbol in sides:
            if middle in needs[symbol]:
                needs[symbol] |= needs[middle]
    blocks: dict[frozenset[Symbol], list[Symbol]] = {}
    for symbol in sides:
        blocks.setdefault(frozenset(needs[symbol]), []).append(symbol)
    return [blocks[needed] for needed in sorted(blocks, key=len)]


def _are_affine(sides: list[Expr], symbols: set[Symbol]) -> bool:
    for part in nodes(sides, lambda part: symbols.isdisjoint(part.symbols)):
        varying = [not symbols.isdisjoint(arg.symbols) for arg in part.args]
        allowed = {"*": sum(varying) < 2, "/": not any(varying[1:]), "where": not any(varying[:1])}
        if any(varying) and not allowed.get(part.op, part.op in ("+", "-", "negate")):
            return False
    return True


def _by_newton(block: list[Symbol], sides: list[Expr], starts: list[Expr]) -> list[Expr]:
    given = list(starts)

    def local(part: Expr) -> Expr | None:
        if part.op == "variable" and part.data in block:
            return variable(Symbol("guess", block.index(part.data)))
        if part.symbols and part.symbols.isdisjoint(block):
            if part not in given:
                given.append(part)
            return variable(Symbol("given", given.index(part)))
        return None

    newton = Newton.of([rewrite(side, local) for side in sides])
    node = apply("solve", *given, data=newton)
    return [apply("root", node, data=k) for k in range(len(block))]


def all_nodes(formulas: Iterable[Expr]) -> list[Expr]:
    """As `nodes`, with those inside each Newton's method."""
    outer = nodes(formulas)
    return outer + nodes(formula for part in outer if part.op == "solve" for formula in part.data.step)
