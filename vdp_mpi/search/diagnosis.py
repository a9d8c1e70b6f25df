"""Why a problem is infeasible: the condition that stops the histories that live longest, and when."""

import time
from collections import Counter

import numpy as np

from ..discrete import Simulator
from ..kernels import Span, Walk
from ..kernels.tree import History
from ..parallel import Seat

SECONDS = 2.0
SAMPLE = 32


def why_infeasible(seat: Seat) -> str:
    kernel = seat.kept["kernel"]
    discrete, deadline = kernel.discrete, time.monotonic() + SECONDS
    if not discrete.rules.degree[0]:
        return "At t = 0, max_rate or max_switches allows no level after the value that `before` gives."
    walk, deepest, histories, whole = Walk(kernel, Span(), discrete.steps), 0, list[History](), True
    for block in walk:
        if block.stage > deepest:
            deepest, histories = block.stage, []
        if block.stage == deepest and len(histories) < SAMPLE:
            histories += map(block.history, np.unique(np.linspace(0, len(block) - 1, SAMPLE).astype(int)))
        if block.stage == discrete.steps and len(live := block.live()):
            histories = [block.history(node) for node in live[:SAMPLE]]
            break
        if block.stage < discrete.steps:
            walk.open(block, np.flatnonzero(block.so_far < np.inf))
        if not (whole := time.monotonic() < deadline or not histories):
            break
    simulate, failures = Simulator(discrete), []
    for history in histories:
        padded = np.array(history + (history[-1:] or (0,)) * (discrete.steps - len(history)))
        failures += [failure] if (failure := simulate(discrete.held(padded)).first_failure()) else []
        if time.monotonic() > deadline + 1:
            break
    if not failures:
        return "No history keeps every constraint."
    last = max(point for point, _ in failures)
    causes = " or ".join(cause for cause, _ in Counter(c for point, c in failures if point == last).most_common(3))
    which = "The last histories" if whole else "The longest-lived histories found"
    return f"{which} are stopped at t = {discrete.grid.times[last]:g} by {causes}."
