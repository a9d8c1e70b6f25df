"""The C back end. Its calls release the GIL."""

import ctypes

import numpy as np

from .. import clock
from ..arrays import Floats, Ints
from ..discrete.layout import Layout
from ..errors import RunError
from . import build
from .generate import CSource, source_of
from .kernel import Kernel
from .printer import Data

GROUPS, LANES = 4, 8  # recursion.c advances this many vectors together, and a vector has at most this many lanes
# The work of `advance`: for a call, for one operation on one node, and for one row of a node at one point.
CALL, OPERATION, ROW = 3e-5, 8e-11, 3e-10


class _CallContext(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("data", "constants", "pair_start", "kind_of")),
        *((name, ctypes.c_void_p) for name in ("first", "level", "target", "stop", "scratch")),
        ("steps", ctypes.c_int64),
        ("met_non_finite", ctypes.c_int64),
    )


class CompiledKernel(Kernel):
    SECONDS_PER_OPERATION = 1e-11

    def __init__(self, layout: Layout, plan: CSource, stop: Ints) -> None:
        super().__init__(layout, plan, stop)
        with clock.limit(stop=lambda: stop[0]):
            self._library = build.load(plan.text, fuse=not layout.discrete.delicate)
        data, rules = Data(layout), self.rules
        kinds = self.discrete.kind_of.astype(np.int32)
        self._arrays: list[Floats | Ints] = [data.array(), plan.constants, data.pair_start, kinds]
        self._arrays += [rules.first, rules.level, rules.target, stop]
        self._context = _CallContext(*(array.ctypes.data for array in self._arrays), steps=self.discrete.steps)
        self._scratch = np.empty(0)
        rows = np.array([layout.rows(stage) + 2 for stage in range(self.discrete.steps + 1)])
        self._formula_work = self.seconds_per_node(self.discrete) * OPERATION / self.SECONDS_PER_OPERATION
        self._rows_below = (np.cumsum(rows[::-1])[::-1] + rows).tolist()

    @staticmethod
    def prepare(layout: Layout) -> CSource:
        if layout.discrete.calls_python:
            raise RunError("the formulas call Python functions, which cannot be compiled")
        return source_of(layout)

    def _call(self, name: str, rows: int, *args: Floats | Ints | int) -> None:
        size = (rows + len(self.layout.by_level) + 1) * GROUPS * LANES
        if len(self._scratch) < size:
            self._scratch = np.empty(size)
            self._context.scratch = -(-self._scratch.ctypes.data // 64) * 64
        words = (ctypes.c_int64(arg.ctypes.data if isinstance(arg, np.ndarray) else arg) for arg in args)
        getattr(self._library, name)(ctypes.byref(self._context), *words)
        self.met_non_finite = bool(self._context.met_non_finite)
        self.check_stop()

    def advance(self, stage: int, nodes: Floats, so_far: Floats, parents: Ints, levels: Ints) -> tuple[Floats, Floats]:
        count, stages = len(parents), len(levels)
        room = -(-count // (2 * LANES)) * 2 * LANES + LANES  # an odd number of cache lines, so rows share no cache set
        children = np.empty((self.layout.rows(stage + stages), room))
        costs = np.empty(room)
        inputs = np.ascontiguousarray(so_far, float), np.ascontiguousarray(parents, np.int64), count
        moves = np.ascontiguousarray(levels, np.int32), stages
        self._call("advance", self.layout.rows(stage), stage, *_strided(nodes), *inputs, *moves, children, room, costs)
        rows = (self.layout.rows(stage) + len(children)) / 2 * self.layout.per_stage
        clock.spend(CALL + room * stages * (self._formula_work + ROW * rows))
        return children[:, :count], costs[:count]

    def to_go(self, stage: int, nodes: Floats, modes: Ints, chosen: Ints) -> tuple[Floats, Ints]:
        value, policy = np.empty(len(chosen)), np.empty(len(chosen), np.int64)
        inputs = np.ascontiguousarray(modes, np.int32), np.ascontiguousarray(chosen, np.int64), len(chosen)
        self._call("to_go", self._rows_below[stage], stage, *_strided(nodes), *inputs, value, policy)
        return value, policy


def _strided(nodes: Floats) -> tuple[Floats, int]:
    nodes = nodes if nodes.strides[1] == 8 else np.ascontiguousarray(nodes)
    return nodes, nodes.strides[0] // 8
