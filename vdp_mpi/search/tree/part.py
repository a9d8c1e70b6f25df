"""The tree as a part of the search: depth-first branch and bound with iterative deepening.

A *pass* walks the tree once, over many turns, and drops every node whose bound reaches its cutoff: the lesser of its
target and the best known cost. So a finished pass raises the search's lower bound, `known.floor`, to that cutoff. What
it has still to walk is a list of spans, which the ranks share. `targets.py` chooses the targets.
"""

import math
from functools import cached_property, partial
from itertools import islice, takewhile
from typing import Any

from ...discrete import histories_by_stage
from ...kernels import Span
from ...parallel.worker import Task
from ..bound import cheap, for_nodes
from ..incumbent import to_beat
from ..knowledge import Knowledge
from ..part import Instance, Part
from .explore import Assignment, Explored, explore
from .targets import FEW_NODES, Pass, next_target

LEAVES = 500  # the least size of a swept subtree: enough to hide the walk's cost, and few enough to stop soon


class Tree(Part):
    name = "tree"

    def __init__(self, instance: Instance, known: Knowledge) -> None:
        super().__init__(instance, known)
        self.target = math.inf
        self.open: list[Span] = []
        """The spans that the present pass has still to walk."""
        self.passes: list[Pass] = []
        """The last few passes, ending with the present one."""
        self._floor, self._refuted = known.floor, known.refuted
        """These two are as its last turn left them, so that it can tell what other parts have changed since."""
        self._gap_at_last_trial = math.inf
        """The gap when it last spent `tree_trial` work on unfinished turns. A much smaller gap earns a new trial."""
        self._budget = self._trial_work = 0.0
        self._was_quick = False
        """Whether its last turn was a whole pass of few nodes. The next one then need not wait."""

    def applies(self) -> bool:
        return True

    def patience(self, failures: int) -> float:
        """Return its credit, which grows with the share of the gap that finishing the pass would close."""
        if self._is_sweeping or self._was_quick:
            return math.inf
        cost, floor = self.known.least_known, self.known.floor
        if cost - floor < self.settings.new_gap * self._gap_at_last_trial:
            return self.settings.tree_after_bound
        spans, passes = self._worth_keeping()
        target = self.target if spans else self._next_target(passes)
        if floor == -math.inf:
            share = float(cost == math.inf)
        else:
            share = (target - floor) / (cost - floor) if target < cost else 1.0
        return self.settings.tree + self.settings.tree_promise * share

    def turn(self, budget: float, ranks: list[int]) -> dict[int, Task[Any]]:
        settings, known = self.settings, self.known
        self.open, self.passes = self._worth_keeping()
        self._floor, self._refuted = known.floor, known.refuted
        if self._is_sweeping:
            bounds, sweep_from = cheap(known.bounds.values()), self._sweep[1]
            if not self.open or self.target < math.inf:
                self._begin_pass(math.inf)
        else:
            bounds, sweep_from = for_nodes(known.bounds.values(), known.best.cost, settings.worth_its_nodes), None
            if not self.open:
                self._begin_pass(self._next_target(self.passes))
        wanted = settings.spans_per_rank * self.instance.ranks if self.instance.ranks > 1 else 1
        pieces = -(-wanted // len(self.open))
        if len(self.open) < len(ranks):  # the idle ranks are waiting for a split
            budget = min(budget, settings.shortest_turn)
        self._budget = budget
        tasks: dict[int, Task[Any]] = {}
        for place, rank in enumerate(ranks[: len(self.open)]):
            parcel, spans = self.instance.courier.parcel(rank, bounds), self.open[place :: len(ranks)]
            tasks[rank] = partial(explore, Assignment(spans, parcel, self._cutoff, budget, pieces, sweep_from))
        return tasks

    def take(self, replies: dict[int, Explored]) -> int:
        known, cutoff = self.known, self._cutoff
        self.open = [span for explored in replies.values() for span in explored.left]
        nodes = sum(explored.nodes for explored in replies.values())
        known.nodes += nodes
        self.passes[-1] = self.target, self.passes[-1][1] + nodes
        for explored in replies.values():
            known.offer(explored.found)
            known.met_non_finite |= explored.met_non_finite
        is_finished = not self.open and known.refuted == self._refuted
        self._was_quick = is_finished and self.passes[-1][1] < FEW_NODES
        if is_finished:
            self._floor = known.floor = max(known.floor, min(cutoff, self._cutoff))
        else:
            self._trial_work += self._budget
        if self._trial_work > self.settings.tree_trial:
            self._gap_at_last_trial, self._trial_work = known.least_known - known.floor, 0.0
        return int(is_finished)

    @property
    def _cutoff(self) -> float:
        return min(self.target, to_beat(self.known.least_known))

    def _next_target(self, passes: list[Pass]) -> float:
        """Return the next pass's target, which is no higher than is needed to reach the gap that was asked for."""
        cost, gap = self.known.least_known, self.instance.gap
        target = next_target(self.known.floor, cost, passes, self.settings.pass_growth)
        return min(target, cost - gap * abs(cost) * (1 - 1e-6)) if gap and cost < math.inf else target

    def _begin_pass(self, target: float) -> None:
        self.target, self.open = target, [Span()]
        self.passes = [*self.passes[-2:], (target, 0)]

    def _worth_keeping(self) -> tuple[list[Span], list[Pass]]:
        """Return the open spans and the passes, less those that other parts have outdated since its last turn.

        A better bound makes it worth dropping a pass that has cost little. A false one voids any pass.
        """
        known = self.known
        if known.refuted > self._refuted:
            return [], []
        if known.floor <= self._floor or self._is_sweeping:
            return self.open, self.passes
        is_kept = self.open and known.floor < self.target and self.passes[-1][1] >= self.settings.cheap_pass
        return (self.open, self.passes[-1:]) if is_kept else ([], [])

    @property
    def _is_sweeping(self) -> bool:
        """Whether the search has had half a sweep's work, and so should sweep the rest.

        Nobody knows beforehand whether pruning will pay. This way a search takes at most about three times as long as
        the better of the two methods.
        """
        return self.known.work > max(self._sweep[0] / 2, self.settings.before_sweep)

    @cached_property
    def _sweep(self) -> tuple[float, int]:
        """The work of a sweep, and the stage from which it takes whole subtrees."""
        discrete = self.instance.discrete
        counts = islice(histories_by_stage(discrete.rules), discrete.steps + 1)
        histories = list(takewhile(lambda count: count < 2**62, counts))
        if len(histories) <= discrete.steps:
            return math.inf, 0
        stage = max((i for i, count in enumerate(histories) if count * LEAVES <= histories[-1]), default=0)
        return sum(histories) * self.instance.kernel.seconds_per_node(discrete), stage

    def saved(self) -> dict[str, Any]:
        spans, passes = self._worth_keeping()
        return {"target": self.target, "open": spans, "rounds": passes}

    def restore(self, saved: dict[str, Any]) -> None:
        self.target, self.passes = saved["target"], [tuple(each) for each in saved["rounds"]]
        self.open = [Span(tuple(first), tuple(last)) for first, last in saved["open"]]
