"""Formulas in interval arithmetic on many boxes at once, in NumPy or in C.

The C is one small register machine, `intervals.c`, that runs any list of operations. So it is built only once, and a
new problem compiles nothing. An operation that the machine lacks is done in NumPy, between two runs of it.
"""

import ctypes
from collections.abc import Callable, Iterable
from functools import cache
from importlib import resources
from itertools import groupby
from typing import Any

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Floats
from ...formula import Expr, Interval, Symbol
from ...kernels import Kernel
from ..libraries import library, may_use

CODES = [
    "+", "-", "*", "/", "negate", "abs", "whole_power", "^", "min", "max", "where", "<", "<=", "within", "and", "or",
    "not", "floor", "ceil", "sign", "sqrt", "exp", "log", "tanh", "atan", "sinh", "erf", "sin", "cos",
]  # fmt: skip
"""The machine's operations, in the order of the `enum` in the C."""
WORK = 4e-6, 4e-9  # the work of a call to the machine, and of one operation on one box


@cache
def _source() -> str:
    return resources.files(__package__).joinpath("intervals.c").read_text(encoding="utf-8")


@cache
def _machine() -> Any:
    """Return the C function that runs a list of instructions, or None if it cannot be built."""
    if not (built := library(_source())):
        return None
    built.run.argtypes, built.run.restype = [ctypes.c_void_p, ctypes.c_long, ctypes.c_void_p, ctypes.c_long], None
    return built.run


def may_compile(kernel: Kernel) -> bool:
    """Whether to use the C machine with this kernel."""
    return may_use(_source(), kernel)


class IntervalProgram:
    """Formulas compiled into instructions on registers.

    A register holds three numbers for each box: the lower end, the upper end, and whether the value may be NaN.
    """

    def __init__(self, outputs: Iterable[Expr]) -> None:
        outputs = list(outputs)
        parts = fm.nodes(outputs)
        self._suits_machine = bool(outputs) and all(part.op != "solve" for part in parts)  # which has several values
        self._numpy = fm.Program(outputs, "interval")
        self._symbols = [part.data for part in parts if part.op == "variable"]
        leaves = [*map(fm.variable, self._symbols), *(part for part in parts if part.op == "constant")]
        self._constants = np.array([fm.point(leaf.data) for leaf in leaves[len(self._symbols) :]]).reshape(-1, 3, 1)
        register = {leaf: k for k, leaf in enumerate(leaves)}
        last_use: dict[Expr, Expr | None] = {arg: part for part in parts for arg in part.args} | dict.fromkeys(outputs)
        free: list[int] = []
        self._registers, steps = len(leaves), [part for part in parts if part.args]
        for part in steps:
            register[part] = free.pop() if free else self._registers
            self._registers = max(self._registers, register[part] + 1)
            free += sorted({register[arg] for arg in part.args if last_use[arg] is part and arg.args})
        self._outputs = [register[output] for output in outputs]
        self._runs = [
            np.array([_instruction(part, register) for part in run], np.int32)
            if is_known
            else [(fm.bound_form(p, "interval"), register[p], [register[arg] for arg in p.args]) for p in run]
            for is_known, run in groupby(steps, lambda part: part.op in CODES)
        ]

    def __len__(self) -> int:
        return len(self._numpy)

    def on(self, value_of: Callable[[Symbol], Interval], count: int, compiled: bool) -> Interval:
        """Enclose the outputs on `count` boxes. Each field of the result has shape (outputs, boxes)."""
        if not (compiled and self._suits_machine and _machine()):
            found = np.empty((len(self._outputs), 3, count))
            for k, value in enumerate(self._numpy.on(value_of)):
                found[k, 0], found[k, 1], found[k, 2] = value
            return Interval(found[:, 0], found[:, 1], found[:, 2] > 0)
        registers = np.empty((self._registers, 3, count))
        for k, symbol in enumerate(self._symbols):
            registers[k, 0], registers[k, 1], registers[k, 2] = value_of(symbol)
        registers[len(self._symbols) :][: len(self._constants)] = self._constants
        clock.spend((3e-6 + 4e-9 * count) * (3 + len(self._symbols) + len(self._outputs) / 3))
        for run in self._runs:
            _carry_out(run, registers)
        found = registers[self._outputs]
        return Interval(found[:, 0], found[:, 1], found[:, 2] > 0)


def _instruction(part: Expr, register: dict[Expr, int]) -> list[int]:
    operands = [register[arg] for arg in part.args] + ([part.data] if part.op == "whole_power" else [])
    return [CODES.index(part.op), register[part], *operands, 0, 0][:5]


def _carry_out(run: Any, registers: Floats) -> None:
    count = registers.shape[2]
    if isinstance(run, np.ndarray):
        clock.spend(WORK[0] + WORK[1] * len(run) * count)
        _machine()(run.ctypes.data, len(run), registers.ctypes.data, count)
        return
    for function, target, operands in run:
        clock.spend(4e-5 + 3e-8 * count)
        value = function(*(Interval(registers[k, 0], registers[k, 1], registers[k, 2] > 0) for k in operands))
        registers[target, 0], registers[target, 1], registers[target, 2] = value
