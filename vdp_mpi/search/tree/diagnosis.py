"""Why a problem is infeasible: the condition that stops the histories that live longest, and when."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ... import clock
from ...arrays import Ints, spread
from ...discrete import Discrete, Simulator
from ...kernels import Kernel, Span, Walk
from ...kernels.tree import History
from ...parallel import Worker

WORK = 1.0  # the work allowed for the walk, and again for simulating what it finds
SAMPLE = 32


@dataclass(frozen=True)
class Diagnosis:
    reason: str
    histories: list[Ints]
    """Some of the histories that stay admissible longest, each continued to T with its last level."""


def why_infeasible(worker: Worker) -> Diagnosis:
    kernel = worker.kernel
    discrete, end = kernel.discrete, clock.spent() + WORK
    if not discrete.rules.degree[0]:
        return Diagnosis(
            "No history keeps the rules of the controls. Look at `before`, max_rate, max_dwell and changes_at.", []
        )
    found, all_walked = _longest_lived(kernel, end)
    histories = [_continued(history, discrete.steps) for history in found]
    which = "The last histories" if all_walked else "The longest-lived histories found"
    return Diagnosis(_reason(discrete, histories, which, clock.spent() + WORK), histories)


def _continued(history: History, steps: int) -> Ints:
    last = history[-1] if history else 0
    return np.array([*history, *[last] * (steps - len(history))])


def _longest_lived(kernel: Kernel, end: float) -> tuple[list[History], bool]:
    """Return a sample of the histories that stay admissible longest, and whether the whole tree was walked.

    The walk stops early if the count of work passes `end`.
    """
    steps = kernel.discrete.steps
    walk = Walk(kernel, Span(), steps)
    deepest = 0
    histories: list[History] = []
    for block in walk:
        if block.stage > deepest:
            deepest, histories = block.stage, []
        if block.stage == deepest and len(histories) < SAMPLE:
            histories += map(block.history, spread(len(block), SAMPLE))
        if block.stage < steps:
            walk.open(block, np.flatnonzero(block.so_far < np.inf))
        elif len(live := block.live()):
            return [block.history(node) for node in live[spread(len(live), SAMPLE)]], True
        if histories and clock.spent() > end:
            return histories, False
    return histories, True


def _reason(discrete: Discrete, histories: list[Ints], which: str, end: float) -> str:
    simulate, failures = Simulator(discrete), []
    for history in histories:
        if failure := simulate(discrete.held(history)).first_failure():
            failures.append(failure)
        if clock.spent() > end:
            break
    if not failures:
        return "No history keeps every constraint."
    last = max(failure.point for failure in failures)
    causes = Counter(failure.cause for failure in failures if failure.point == last)
    named = " or ".join(cause for cause, _ in causes.most_common(3))
    return f"{which} are stopped at t = {discrete.grid.times[last]:g} by {named}."
