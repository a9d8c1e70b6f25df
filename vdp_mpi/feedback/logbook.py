"""All that has happened since a problem's start, as far as the future can depend on it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..discrete import grid_of
from ..discrete.memory import memories_of
from ..discrete.tabling import Tabling
from ..problem import Problem
from ..problem.present import Memory


@dataclass(frozen=True, eq=False)
class Logbook:
    controls: Floats
    """The values that were applied, of shape (controls, steps that have passed)."""
    arriving: Floats
    """The states at each point up to the present, before any jump or measurement there."""
    leaving: Floats
    """The states after those. At the present, the events are still to come."""
    round_off: Floats
    """The round-off of each state at the present."""
    memories: tuple[Memory, ...]

    @staticmethod
    def at_start(problem: Problem) -> Logbook:
        tabling = Tabling(problem, replace(grid_of(problem), steps=1, horizon=problem.h))
        states, nothing = np.array(tabling.x0)[:, :1], np.zeros((len(problem.controls), 0))
        return Logbook(nothing, states, states, np.array(tabling.x0_error), memories_of(problem))

    @property
    def steps(self) -> int:
        return self.controls.shape[1]

    def measuring(self, measured: dict[int, float]) -> Logbook:
        """Return it with these states, by number, at the present. Each difference stays, as a jump does."""
        leaving, round_off = self.leaving.copy(), self.round_off.copy()
        leaving[list(measured), -1], round_off[list(measured)] = list(measured.values()), 0
        return replace(self, leaving=leaving, round_off=round_off)
