"""The last few stages as nested loops in registers. Nearly all histories are here, so this is where the time goes.

The layout's moves are composed, and each part of the result is computed in the outermost loop that knows it: what the
last level leaves alone is shared by the M histories that differ only there.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..discrete.compose import Composition
from ..discrete.layout import Layout, read, strict_parts, trap
from ..formula import Expr, Symbol
from .printer import CPrinter, Data

MAX_SIZE = 800  # the most operations in the loop bodies, counting loads and the tests that states are finite
MAX_UNROLLED = 900  # the most operations after unrolling; these two limits keep a build near half a second
LEAVES = 64  # with this many histories under one call, the stages above it take little of the time


@dataclass
class _LoopBody:
    """The costs, conditions and states that can first be computed in the body of one loop."""

    costs: list[Expr] = field(default_factory=list)
    holds: Expr = fm.ONE
    states: list[tuple[Expr, Expr]] = field(default_factory=list)
    """Each state, with those conditions of this loop that are checked before it."""


def _depth(symbol: Symbol) -> int:
    return symbol.lag  # `_Unrolling` keeps the number of a level's loop in its lag; other symbols have 0


class _Unrolling(Composition):
    """The last stages. Each table is read from the C's data, and each stage's level from its own loop."""

    def __init__(self, layout: Layout, data: Data, stages: int) -> None:
        super().__init__(layout, [read("row", r) for r in range(layout.rows(layout.discrete.steps - stages))])
        self.data, self.first = data, layout.last - stages * layout.per_stage

    def loop_of(self, q: int) -> int:
        return (q - self.first) // self.layout.per_stage + 1

    def value(self, symbol: Symbol, q: int, p: int) -> Expr:
        if symbol.kind == "point":
            return read("data", self.data.by_point + symbol.number * (self.layout.last + 1) + q)
        if symbol.kind == "pair":
            return read("data", int(self.data.pair_start[symbol.number, q]) + p)
        return read("level", symbol.number, self.loop_of(q)) if symbol.kind == "level" else super().value(symbol, q, p)


def _unroll(layout: Layout, data: Data, stages: int) -> list[_LoopBody]:
    node, loops = _Unrolling(layout, data, stages), [_LoopBody() for _ in range(stages + 1)]
    for q in range(node.first, layout.last + 1):
        move, at = layout.move_at(q), partial(node.at, q)
        known, chosen = node.loop_of(q - 1), node.loop_of(q)
        loops[known].states += [(at(x), loops[known].holds) for x in move.states]
        loop = loops[chosen if move.holds.uses("level") else known]
        if move.holds is not fm.ONE:
            loop.holds = at(move.holds) if loop.holds is fm.ONE else fm.apply("and", loop.holds, at(move.holds))
        for part in move.costs:
            loops[chosen if part.uses("level") else known].costs.append(at(part))
        node.advance(q)
    return loops


def _may_fall_without_bound(cost: Expr, layout: Layout, numbers: Floats) -> bool:
    ranges = {}
    for symbol in cost.symbols:
        if symbol.kind in ("data", "level"):
            values = numbers[symbol.number] if symbol.kind == "data" else layout.by_level[symbol.number]
            ranges[symbol] = fm.Interval(np.fmax(np.min(values), -np.inf), np.fmin(np.max(values), np.inf), True)
    return not fm.enclose(cost, ranges).low > -np.inf


def _all_or_none(loop: _LoopBody, layout: Layout) -> bool:
    """Whether the siblings of the last loop are either all finite or all not, short of an overflow past 1e308.

    If so, it is enough to test the best of them, which spares one operation in four. That test only decides whether to
    warn of non-finite histories, and never changes a value.
    """
    parts = fm.nodes([*loop.costs, *(x for x, _ in loop.states)], lambda expr: not expr.uses("level"))
    total = all(
        expr.op in ("+", "-", "*", "negate", "whole_power", "abs", "sin", "cos")
        for expr in parts
        if expr.args and expr.uses("level")
    )
    return total and loop.holds is fm.ONE and bool(np.isfinite(layout.by_level).all())


def _branching(layout: Layout) -> int:
    rules = layout.discrete.rules
    return rules.level_count if rules.free else 3


def tail_depth(layout: Layout, data: Data) -> int:
    """Return how many of the last stages to write as nested loops."""
    depth = 0
    while depth < min(layout.discrete.steps, 6) and _branching(layout) ** depth < LEAVES:
        points = (depth + 1) * layout.per_stage
        if points * (1 + points * len(layout.channels) / 2) > MAX_SIZE:
            break
        loops = _unroll(layout, data, depth + 1)
        roots = [e for loop in loops for e in (*loop.costs, loop.holds, *(x for x, _ in loop.states))]
        operations = sum(len(part.args) if part.op == "pick" else 1 for part in fm.nodes(roots))
        if operations + 3 * len({state for loop in loops for state in loop.states}) > MAX_SIZE:
            break
        depth += 1
    return depth


def _leaf(symbol: Symbol) -> str:
    if symbol.kind == "level":
        return f"splat(data[LEVEL(move{symbol.lag}) * LEVEL_TABLES + {symbol.number}])"
    return f"frame[{symbol.number}]" if symbol.kind == "row" else f"splat(data[{symbol.number}])"


def _endings(layout: Layout, loops: list[_LoopBody], printer: CPrinter) -> list[list[str]]:
    """Return the lines that end each loop's body.

    They update `best`, the loop's least cost, and `seen`, a sum that is finite only if all its histories were.
    """
    stages, numbers = len(loops) - 1, printer.data.array()
    shown = set() if layout.discrete.constrained else strict_parts([cost for loop in loops for cost in loop.costs])
    judged_by_best = stages > 0 and _all_or_none(loops[-1], layout)
    endings = []
    for d, loop in enumerate(loops):
        cost = fm.total(loop.costs)
        traps = ((trap([x]), holds) for x, holds in dict.fromkeys(loop.states) if x not in shown)
        spoilt = fm.total(z if holds is fm.ONE else fm.apply("where", holds, z, 0) for z, holds in traps)
        # NaN and inf lose in least() by themselves. Only -inf must be turned into NaN.
        guard = fm.total([spoilt, trap([cost]) if _may_fall_without_bound(cost, layout, numbers) else fm.ZERO])
        value = printer(fm.total([cost, guard]))
        seen = printer(cost)
        if d < stages:
            value += f" + best{d + 1}"
            seen = f"seen{d + 1}"
        if loop.holds is not fm.ONE:
            holds = printer.condition(loop.holds)
            value = f"choose({holds}, {value}, splat(INFINITY))"
            seen = f"choose({holds}, {seen}, splat(0))"
        if spoilt is not fm.ZERO:
            seen += f" + {printer(spoilt)}"
        ending = [f"best{d} = least({value}, best{d});", f"seen{d} += {seen};"]
        if judged_by_best and d == stages:
            ending.pop()
        elif judged_by_best and d == stages - 1:
            ending.insert(0, f"seen{stages} += best{stages};")
        endings.append(ending)
    return endings


def _copies(layout: Layout, size: int, innermost: bool) -> int:
    """Return the factor by which to unroll a loop whose body has `size` operations."""
    rules = layout.discrete.rules
    if not rules.free:
        return 1
    if size * rules.level_count <= MAX_UNROLLED:
        return rules.level_count
    return 4 if innermost and size < 50 else 1


def tail(layout: Layout, data: Data, stages: int, unroll: bool) -> list[str]:
    """Return the body of a C function for the last `stages` stages.

    It sets *value to V, and returns a number that is finite only if all the histories that it met were.
    """
    loops = _unroll(layout, data, stages)
    printer = CPrinter(data, _leaf, _depth, stages + 1)
    endings = _endings(layout, loops, printer)
    lines: list[str] = []
    size = 0
    for d in range(stages, -1, -1):
        if d < stages:
            copies = _copies(layout, size, innermost=d == stages - 1) if unroll else 1
            size *= copies
            mode = f"TARGET(move{d})" if d else "mode"
            move = f"move{d + 1}"
            lines = [
                f"vec best{d + 1} = splat(INFINITY), seen{d + 1} = {printer(fm.total(loops[d].costs))};",
                f"#pragma GCC unroll {copies}",
                f"for (int {move} = FIRST_MOVE({mode}); {move} < END_MOVE({mode}); {move}++) {{",
                *(f"  {line}" for line in lines),
                "}",
            ]
        size += len(printer.blocks[d])
        lines = [*printer.blocks[d], *lines, *endings[d]]
    return ["vec best0 = splat(INFINITY), seen0 = splat(0);", *lines, "*value = best0;", "return seen0;"]
