"""What is known so far. The parts of a search share this record, and know nothing else of each other."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from ..formula import UNDERFLOW
from ..kernels import Layout
from .bound import Bound
from .bounding.ranges import Ranges
from .incumbent import NO_INCUMBENT, TOLERANCE, Incumbent, is_within, to_beat
from .merging.markov import Markov

NOTABLE = 1e-3  # of the cost
ROUND_OFF = 1e-7  # of the costs: kernels and bounds add them up in different orders

_SAVED = "floor", "nodes", "met_non_finite", "work", "first_cost", "improved_at", "passes", "tunings", "refuted"


@dataclass
class Knowledge:
    best: Incumbent = NO_INCUMBENT
    floor: float = -math.inf
    """The proven lower bound: no history costs less."""
    nearest: Incumbent = NO_INCUMBENT
    """The history that comes closest to being admissible, while none is. Its `cost` is by how much it misses."""
    relaxed_cost: float = math.inf
    """The cost of the best control that a relaxation has begun at, or led to."""
    rival: float = math.inf
    """The best cost in the other branches of the unknowns. Nothing that cannot beat it is wanted."""
    bounds: dict[str, Bound] = field(default_factory=dict)
    """The best bound of each kind."""
    ranges: Ranges | None = None
    ranges_are_stale: bool = True
    """Whether a better incumbent or new multipliers could narrow them."""
    passes: int = 0
    """The number of passes over the ranges."""
    markov: Markov | None = None
    """The problem as a map of a few numbers, once a part has asked for it, and if its memory is that short."""
    tuned_at: int = 0
    """The pass on whose ranges the last tuning began."""
    tunings: int = 0
    """The number of times that multipliers have been tuned."""
    idle_tunings: int = 0
    """How many tunings in a row have failed to raise the floor by much."""
    first_cost: float = math.inf
    """The cost of the first incumbent. It gives the costs a scale where the best is near 0."""
    work: float = 0.0
    """The work of all ranks, including that before the search was resumed."""
    improved_at: float = 0.0
    """The work by the time that the incumbent last became notably cheaper."""
    nodes: int = 0
    met_non_finite: bool = False
    refuted: int = 0
    """How often a control has cost less than a bound. That is a fault of ours, and no bound is trusted after it."""

    def saved(self) -> dict[str, Any]:
        """Return the record as JSON data. The ranges and the bounds are saved by the parts that make them."""
        return {key: getattr(self, key) for key in ("best", "nearest", *_SAVED)}

    @staticmethod
    def restored(saved: dict[str, Any]) -> Knowledge:
        known = Knowledge(**{key: saved[key] for key in _SAVED if key in saved})
        for key in saved.keys() & {"best", "nearest"}:
            setattr(known, key, Incumbent(saved[key][0], tuple(saved[key][1])))
        known.first_cost = known.best.cost if known.first_cost == math.inf else known.first_cost
        return known

    @property
    def least_known(self) -> float:
        """The best cost in this branch or in any other."""
        return min(self.best.cost, self.rival)

    @property
    def proven(self) -> bool:
        return self.floor >= to_beat(self.least_known)

    def is_within(self, gap: float) -> bool:
        return is_within(self.least_known, self.floor, gap)

    @property
    def cutoff(self) -> float:
        """The cutoff for ranges and multipliers. It is just above the incumbent's cost, which thus checks them."""
        return self.best.cost + TOLERANCE * abs(self.best.cost)

    @property
    def scale(self) -> float:
        """The size of the costs. A gap much wider than this says nothing of the incumbent."""
        return 2 * max(abs(self.best.cost), self.first_cost - self.best.cost) if self.best.history else math.inf

    @property
    def standing(self) -> str:
        cost, floor = self.least_known, min(self.floor, self.least_known)
        parts = [f"Best {cost:.8g}" if cost < math.inf else "No control yet"]
        parts.append(f"bound {floor:.8g}" if math.isfinite(floor) else "no bound yet")
        if math.isfinite(cost - floor):
            parts.append(f"gap {cost - floor:.4g}")
        return f"{', '.join(parts)}; {self.nodes:,} nodes"

    def seek_markov(self, layout: Layout) -> Markov | None:
        """Call it within a step. Only the realisation of a kernel rests on the ranges, and gains by narrower ones."""
        if not self.markov or layout.channels:
            self.markov = Markov.of(layout, self.ranges) or self.markov
        return self.markov

    def offer(self, found: Incumbent) -> None:
        if not found.cost < math.inf:
            return
        if self.best.cost - found.cost > NOTABLE * abs(found.cost):
            self.improved_at = self.work
        self.best = min(self.best, found)
        if self.first_cost == math.inf:
            self.first_cost = found.cost
        if found.cost < self.floor - ROUND_OFF * min(self.scale, abs(self.floor) + abs(found.cost)) - 1e-14:
            self.refute()

    def offer_bound(self, kind: str, bound: Bound) -> None:
        if bound.value > bound.cutoff:  # the control that set the cutoff costs less
            self.refute()
        elif not self.refuted and (kind not in self.bounds or bound.value >= self.bounds[kind].value):
            self.bounds[kind] = bound
            # A bound of 0 comes out just below it, by its allowance for underflow.
            self.floor = max(self.floor, 0.0 if -UNDERFLOW < bound.value < 0 else bound.value)
            self.offer(self.best)  # which may have been found since the cutoff was set

    def refute(self) -> None:
        """Drop all that may rest on a false bound."""
        self.refuted += 1
        self.floor, self.bounds, self.ranges, self.markov = -math.inf, {}, None, None
