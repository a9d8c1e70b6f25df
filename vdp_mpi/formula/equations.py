"""The solution of c·y = F(y) as formulas. An implicit step has c = 1, and an algebraic equation has c = 0.

Affine equations are solved by elimination, in plain formulas. Others become a node `solve`, which runs Newton's
method; root(k) of that node is y(k).
"""

from collections.abc import Callable, Iterable, Mapping

from .derivatives import differentiate
from .elimination import eliminate
from .newton import Newton
from .operations import apply, rewrite, substitute
from .tree import ONE, ZERO, Expr, Symbol, constant, nodes, variable


def solution(
    sides: Mapping[Symbol, Expr],
    starts: Mapping[Symbol, Expr],
    round_off: Callable[[Symbol], float] = lambda _: 0.0,
    c: Expr = ONE,
) -> dict[Symbol, Expr]:
    """Return for each symbol y a formula with c·y = its side. Independent equations are solved apart.

    `round_off` gives the error that the data of an equation may already carry.
    """
    found: dict[Symbol, Expr] = {}
    for block in _blocks(sides):
        own = [substitute(sides[symbol], found) for symbol in block]
        if _are_affine(own, set(block)):
            slopes = [[differentiate(side, symbol) for symbol in block] for side in own]
            values = eliminate(slopes, [substitute(side, dict.fromkeys(block, ZERO)) for side in own], c)
        else:
            first = [starts[symbol] for symbol in block] + [constant(sum(map(round_off, block)))]
            values = _by_newton(block, own, first, c)
        found |= dict(zip(block, values))
    return found


def _blocks(sides: Mapping[Symbol, Expr]) -> list[list[Symbol]]:
    """Return the strongly connected sets of the symbols, each after the sets that it needs."""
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


def _by_newton(block: list[Symbol], sides: list[Expr], first_arguments: list[Expr], c: Expr) -> list[Expr]:
    given = list(first_arguments)

    def local(part: Expr) -> Expr | None:
        if part.op == "variable" and part.data in block:
            return variable(Symbol("guess", block.index(part.data)))
        if part.symbols and part.symbols.isdisjoint(block):
            if part not in given:
                given.append(part)
            return variable(Symbol("given", given.index(part)))
        return None

    newton = Newton.of([rewrite(side, local) for side in sides], c)
    node = apply("solve", *given, data=newton)
    return [apply("root", node, data=k) for k in range(len(block))]


def all_nodes(formulas: Iterable[Expr]) -> list[Expr]:
    """Return the parts as `nodes` does, with those inside each Newton's method before it."""
    found = []
    for part in nodes(formulas):
        found += [*all_nodes(part.data.linearised.values()), part] if part.op == "solve" else [part]
    return found
