"""A worker's turn at finding a better control, in one of several ways."""

import time
from contextlib import suppress

import numpy as np

from ..discrete import soften
from ..errors import RunError
from ..kernels import Layout
from ..parallel import Seat
from .improve import Found, Improver
from .relax import Relaxation

PENALTY = 1e8  # on a violation, so that a descent mends it before it looks at the cost


@np.errstate(all="ignore")
def seek(way: str, best: Found, seed: int, seconds: float, seat: Seat) -> Found:
    """`way` is beam, wander, or a relaxation that starts from even weights, from the best control, or anywhere."""
    kernel = seat.kept["kernel"]
    improver = Improver(kernel, seed, time.monotonic() + seconds)
    with suppress(RunError):  # the time is up, or the softened kernel cannot be built
        if way == "beam" or (way == "wander" and not best.history):
            improver.beam(16)
            start = improver.beam(64 << seed % 6)
            start = start if start.history else improver.offer(Relaxation(kernel.discrete, seat.stop).rounded())
            improver.descend(_mended(improver, start, seat), 256)
        elif way == "wander":
            improver.wander(improver.descend(best, 2048))
        else:
            relaxation = Relaxation(kernel.discrete, seat.stop)
            if way == "from best" and best.history:
                relaxation.start_at(best.history)
            elif way != "even":
                relaxation.start_anywhere(improver.rng)
            relaxation.descend(0.6 * seconds)
            improver.deadline = max(improver.deadline, time.monotonic() + 0.4 * seconds)
            rounded, priced = improver.offer(relaxation.rounded()), improver.beam(256, relaxation.prices)
            for start in sorted({rounded, priced if priced.history else rounded}):
                improver.descend(improver.descend(_mended(improver, start, seat), 128), 1024)
    return improver.best


def _mended(improver: Improver, start: Found, seat: Seat) -> Found:
    """A start that breaks a constraint first descends on the problem where constraints are penalties."""
    kernel = improver.kernel
    if start.cost < np.inf or not kernel.discrete.constrained:
        return start
    if "softened" not in seat.kept:
        began, layout = time.monotonic(), Layout(soften(kernel.discrete, lambda _: PENALTY, 1))
        seat.kept["softened"] = type(kernel)(layout, kernel.prepare(layout), seat.stop)
        improver.deadline += time.monotonic() - began
    soft = Improver(
        seat.kept["softened"], int(improver.rng.integers(2**32)), (time.monotonic() + improver.deadline) / 2
    )
    with suppress(RunError):
        soft.descend(soft.offer(start.history), 256)
    return improver.offer(soft.best.history or start.history)
