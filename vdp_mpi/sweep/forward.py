"""The forward pass (2.19): the best continuation of a history, from the stored policy and then from its subtree."""

import numpy as np

from ..arrays import Ints
from ..kernels import Kernel, NodeBlock
from ..kernels.tree import BLOCK, History
from ..parallel import Worker
from ..store import Archive


def continuation(archive: Archive, deepest: int, history: History, worker: Worker) -> tuple[float, History]:
    """Return V(i, β) for the history β, and β extended by its best continuation to T.

    If it has none, returns inf and β itself. `deepest` is the last stored stage.
    """
    kernel, start = worker.kernel, history
    rules, steps = kernel.rules, kernel.discrete.steps
    value = None
    if len(history) <= deepest:
        value = archive.entry(len(history), rules.rank(history))[0]
        while value != np.inf and len(history) <= min(deepest, steps - 1):
            history += (archive.entry(len(history), rules.rank(history))[1],)
            if not 0 <= history[-1] < rules.level_count or rules.modes_along(history)[-1] < 0:
                raise archive.damaged("its policy names a level that is not allowed")
    while value is None or (value != np.inf and len(history) < steps):
        below, history = _some_way_down(kernel, history)
        if below == np.inf:
            return below, start
        value = below if value is None else value
    return value, history


def _some_way_down(kernel: Kernel, history: History) -> tuple[float, History]:
    """Return V, and the history extended by a few optimal steps.

    It branches until there are enough histories to fill the vectors, solves their subtrees, and takes the best.
    """
    block = NodeBlock.at(kernel, history)
    live: Ints
    while block.stage < kernel.discrete.steps and 0 < len(live := np.flatnonzero(block.so_far < np.inf)) < 256:
        if len(live) > 1 and kernel.rules.degree[block.modes[live]].sum() > BLOCK:
            break
        block = block.children(kernel, live)
    live, total = block.live(), np.full(len(block), np.inf)
    total[live] = block.so_far[live] + kernel.to_go(block.stage, block.nodes, block.modes, live)[0]
    if total.min() == np.inf:
        return np.inf, history
    return float(total.min()), history + block.history(int(total.argmin()))
