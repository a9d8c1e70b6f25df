"""What a search knows. Its fields are the keys of unfinished/search.json."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from ..kernels import Span
from .incumbent import NO_INCUMBENT, Incumbent, to_beat
from .trace import Mark
from .tree.targets import Round, next_target


@dataclass
class State:
    best: Incumbent = NO_INCUMBENT
    floor: float = -math.inf
    """No history costs less."""
    target: float = math.inf
    open: list[Span] = field(default_factory=list)
    """What this round has not yet shown to cost at least `cutoff`."""
    rounds: list[Round] = field(default_factory=list)
    """The last few, ending with this one."""
    nodes: int = 0
    met_non_finite: bool = False
    nearest: Incumbent = NO_INCUMBENT
    """As in `Finds`."""
    rival: float = math.inf
    """The best cost in the other branches of the unknowns. Nothing that cannot beat it is wanted."""
    marks: list[Mark] = field(default_factory=list)

    @staticmethod
    def restored(saved: dict[str, Any]) -> State:
        state = State(**saved)
        state.best, state.nearest = (Incumbent(cost, tuple(history)) for cost, history in (state.best, state.nearest))
        state.open = [Span(tuple(first), tuple(last)) for first, last in state.open]
        state.marks = [Mark(*mark) for mark in state.marks]
        return state

    @property
    def least_known(self) -> float:
        return min(self.best.cost, self.rival)

    @property
    def proven(self) -> bool:
        return self.floor >= to_beat(self.least_known)

    def is_within(self, gap: float) -> bool:
        return self.proven or self.least_known - self.floor <= gap * abs(self.least_known) < math.inf

    @property
    def cutoff(self) -> float:
        return min(self.target, to_beat(self.least_known))

    @property
    def standing(self) -> str:
        cost, floor = self.least_known, min(self.floor, self.least_known)
        parts = [f"Best {cost:.8g}" if cost < math.inf else "No control yet"]
        parts.append(f"bound {floor:.8g}" if math.isfinite(floor) else "no bound yet")
        if math.isfinite(cost - floor):
            parts.append(f"gap {cost - floor:.4g}")
        return f"{', '.join(parts)}; {self.nodes:,} nodes"

    def offer(self, found: Incumbent) -> None:
        if found.cost < math.inf:
            self.best = min(self.best, found)

    def aim_at_proof(self) -> None:
        if not self.open or self.target < math.inf:
            self.target = math.inf
            self.open = [Span()]
            self.rounds = [(math.inf, 0)]

    def begin_round(self, gap: float) -> None:
        """It aims no higher than is needed to come within the `gap`."""
        cost = self.least_known
        self.target = next_target(self.floor, cost, self.rounds)
        if gap and cost < math.inf:
            self.target = min(self.target, cost - gap * abs(cost) * (1 - 1e-6))
        self.open = [Span()]
        self.rounds = [*self.rounds[-2:], (self.target, 0)]

    def count(self, nodes: int) -> None:
        self.nodes += nodes
        self.rounds[-1] = self.target, self.rounds[-1][1] + nodes

    def end_round(self) -> None:
        self.floor = max(self.floor, self.cutoff)
