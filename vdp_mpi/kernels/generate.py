"""Writes the C source of a layout's kernel: vectors.h, and recursion.c with this problem's sizes and formulas."""

import re
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..discrete.layout import Layout, Move
from ..formula import Newton, Symbol
from ..formula.iterations import ROUND, Iteration
from .printer import CPrinter, Data
from .tail import tail, tail_depth

_NUMBER = r"splat\((?:(?P<literal>-?0x[0-9a-f.]+p[-+]\d+)|data\[(?P<entry>\d+)\])\)"


class CSource(NamedTuple):
    text: str
    constants: Floats
    """The numbers that the text reads from c->constants."""


def source_of(layout: Layout) -> CSource:
    """Return a text that problems of one shape share, whatever their numbers and however many steps they have.

    Each literal but 0 and 1 becomes a constant. So does each entry of the data that the last stages read, since its
    place there depends on N.
    """
    data, places, constants = Data(layout).array(), dict[str, int](), list[float]()

    def apart(match: re.Match[str]) -> str:
        value = float.fromhex(match["literal"]) if match["literal"] else data[int(match["entry"])]
        if match["literal"] and value in (0, 1):
            return match[0]
        if match[0] not in places:
            places[match[0]] = len(constants)
            constants.append(value)
        return f"splat(c->constants[{places[match[0]]}])"

    text = re.sub(_NUMBER, apart, generate(layout))
    return CSource(text, np.array(constants, float))


def generate(layout: Layout) -> str:
    data, rules = Data(layout), layout.discrete.rules
    depth = tail_depth(layout, data) if layout.unrolls else 0
    sizes = {
        "PER_STAGE": layout.per_stage,
        "LEVELS": rules.level_count,
        "FREE": rules.free,
        "SUMS": len(layout.sums),
        "FIXED": layout.fixed,
        "CHANNELS": len(layout.channels),
        "FIRST_POINT_LASTS": layout.moves[0].lasting,
        "LEVEL_TABLES": len(layout.by_level),
        "BY_POINT": data.by_point,
        "TAIL": depth,
    }
    formulas = [line for number, newton in enumerate(data.equations) for line in _newton(number, newton, data)]
    formulas += _function(
        "INLINE void point(const Context *c, int64_t q, const vec *from, vec *to, const vec *u, vec *cost, vec *alive)",
        "c->kind_of[q]",
        [_point(layout, data, move) for move in layout.moves[:-1]],
    ) + _tails(layout, data, depth)
    header, recursion = (files(__package__).joinpath(name).read_text("utf-8") for name in ("vectors.h", "recursion.c"))
    defines = "\n".join(f"#define {name} {value:d}" for name, value in sizes.items())
    return header + recursion.replace("/* SIZES */", defines).replace("/* FORMULAS */", "\n".join(formulas))


def _function(signature: str, switch: str, cases: list[list[str]]) -> list[str]:
    lines = [f"{signature} {{", "  const double *restrict data = c->data;", f"  switch ({switch}) {{"]
    for k, body in enumerate(cases):
        lines += [
            f"  {'default' if k == len(cases) - 1 else f'case {k}'}: {{",
            *(f"    {line}" for line in body),
            "  }",
        ]
    return [*lines, "  }", "}", ""]


def _newton(number: int, newton: Newton, data: Data) -> list[str]:
    """Return the C function that does what `Newton.__call__` does.

    All its iterations share one loop, so that the Gaussian elimination is compiled only once.
    """
    count = len(newton.sides)
    kept = list(dict.fromkeys(symbol for iteration in newton.iterations for symbol in iteration.following))
    starts = [f"given[{symbol.number}]" if symbol.kind == "guess" else "splat(NAN)" for symbol in kept]
    rounds = ", ".join(str(iteration.rounds) for iteration in newton.iterations)
    printer = CPrinter(data, _newton_name, lambda symbol: 0, 1)
    names = [f"const vec {_newton_name(symbol)} = {printer(value)};" for symbol, value in newton.linearised.items()]
    one_round = [*printer.blocks[0], *names]
    for k, iteration in enumerate(newton.iterations):
        one_round += [f"if (iteration == {k}) {{", *(f"  {line}" for line in _round(iteration, data)), "}"]
    return [
        f"static __attribute__((noinline)) void solve{number}(const Context *c, const vec *given, vec *roots) {{",
        f"  static const int rounds[] = {{{rounds}}};",
        "  mask settled = {0};",
        f"  for (int k = 0; k < {count}; k++) roots[k] = splat(NAN);",
        f"  for (int iteration = 0; iteration < {len(newton.iterations)} && any(~settled); iteration++) {{",
        *(f"    vec {_newton_name(symbol)} = {start};" for symbol, start in zip(kept, starts)),
        "    mask stopped = settled;",
        "    for (int turn = 0; turn < rounds[iteration] && any(~stopped); turn++) {",
        *(f"      {line}" for line in one_round),
        "    }",
        "  }",
        "}",
        "",
    ]


def _newton_name(symbol: Symbol) -> str:
    if symbol.kind == "given":
        return f"given[{symbol.number}]"
    return "splat(turn)" if symbol == ROUND else f"{symbol.kind}{symbol.number}"


def _round(iteration: Iteration, data: Data) -> list[str]:
    test, judge, update = (CPrinter(data, _newton_name, lambda symbol: 0, 1) for _ in range(3))
    may_stop = test.condition(iteration.may_stop)
    verdict = [
        f"const mask settles = asked & (mask)({judge.condition(iteration.settles)});",
        *(f"roots[{k}] = choose(settles, {judge(root)}, roots[{k}]);" for k, root in enumerate(iteration.roots)),
        "settled |= settles;",
        f"stopped |= settles | (asked & (mask)({judge.condition(iteration.gives_up)}));",
    ]
    stores = [f"{_newton_name(symbol)} = {update(value)};" for symbol, value in iteration.following.items()]
    return [
        *test.blocks[0],
        f"const mask asked = ~stopped & (mask)({may_stop});",
        "if (any(asked)) {",
        *(f"  {line}" for line in [*judge.blocks[0], *verdict]),
        "}",
        "{",
        *(f"  {line}" for line in [*update.blocks[0], *stores]),
        "}",
    ]


def _tails(layout: Layout, data: Data, depth: int) -> list[str]:
    """Return the C function `tail`, and one for each number of last stages that it calls.

    As one function they would take ten times as long to compile.
    """
    arguments = "const Context *c, int mode, const vec *frame, vec *value"
    lines = []
    for stages in range(depth + 1):
        kind = "INLINE" if stages == 0 else "static __attribute__((noinline))"
        lines += [f"{kind} vec tail{stages}({arguments}) {{", "  const double *restrict data = c->data;"]
        lines += [*(f"  {line}" for line in tail(layout, data, stages, unroll=stages == depth)), "}", ""]
    calls = [[f"return tail{stages}(c, mode, frame, value);"] for stages in range(depth + 1)]
    return lines + _function(f"INLINE vec tail(int stages, {arguments})", "stages", calls)


def _point(layout: Layout, data: Data, move: Move) -> list[str]:
    """Return the C statements of one move."""

    def ring(number: int, q: str) -> str:
        return "RING({}, {}, {})".format(*layout.ring(number), q)

    def leaf(symbol: Symbol) -> str:
        kind, number, lag = symbol
        if kind == "past":
            return f"from[{ring(number, f'q - {lag}')}]"
        return {
            "alive": "*alive",
            "row": f"from[{number}]",
            "pending": f"from[ROW({number}, q)]",
            "later": f"from[ROW({number}, p)]",
            "level": f"u[{number}]",
            "point": f"splat(data[BY_POINT + {number} * (LAST + 1) + q])",
            "pair": f"splat(column{number}[p])",
        }[kind]

    printer = CPrinter(data, leaf, lambda symbol: symbol.kind in ("later", "pair"), 2)
    stores = [f"*cost += {printer(move.tally[0])};", f"*alive = {printer(move.tally[1])};"]
    stores += [f"to[{row}] = {printer(value)};" for row, value in enumerate(move.sums)]
    stores += [f"to[{ring(number, 'q')}] = {printer(value)};" for number, value in enumerate(move.records)]
    later = [f"to[ROW({channel}, p)] = {printer(value)};" for channel, value in enumerate(move.later)]
    pairs = sorted({symbol.number for value in move.later for symbol in value.symbols if symbol.kind == "pair"})
    loop = [
        *(f"const double *column{k} = data + c->pair_start[{k} * LAST + q];" for k in pairs),
        f"for (int64_t p = q + 1; p <= {'LAST' if move.lasting else 'q + 1'}; p++) {{",
        *(f"  {line}" for line in [*printer.blocks[1], *later]),
        "}",
    ]
    return [*printer.blocks[0], *stores, *(loop if later else []), "return;"]
