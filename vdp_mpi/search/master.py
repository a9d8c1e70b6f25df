"""The master's side of the search: find a control, raise the bound and explore the tree, in turn."""

import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats, Ints
from ..errors import Stopped
from ..parallel import Team, Worker
from ..progress import Reporter
from . import budget as shares
from .bounding.coordinates import coordinates_of
from .bounding.costates import is_linear
from .bounding.lagrangian import LagrangianBound
from .bounding.minima import minima
from .bounding.tightening import Proposal, Tightening
from .budget import Budget
from .finding.strategies import Aids, Strategy, find_control, guided_beam
from .incumbent import Finds
from .merging.refining import Refining
from .state import State
from .trace import Trace
from .tree.master import Tree
from .tree.sweeping import Sweeping

BEAMS = 6  # there are this many widths
RELAXING_RANKS = 8  # more starts than this seldom find another basin
RESTARTS = 5  # relaxations from random starts, soon after the first
MANY_STEPS = 64  # beyond this a proof is seldom quick, and a good control comes first
STALE = 0.05  # bounds and local searches start anew once the incumbent has closed this share of the gap
CHEAP_ROUND = 1e7  # nodes: a round that has cost less than this is dropped when a better bound comes
POINTS_PER_RANK = 16  # fewer are not worth a message
SAVE_EVERY = 2.0
SAVING_SHARE = 0.01  # of the time, at most: many ranks have many open spans

Reply = TypeVar("Reply")
Save = Callable[[str, Any], None]
"""Keeps JSON data under a name."""


def _minima(proposal: Proposal, points: Ints, seconds: float, worker: Worker) -> Floats:
    assert proposal.ranges
    coordinates = coordinates_of(worker.kernel.discrete)
    return minima(coordinates, proposal.multipliers, proposal.ranges, points, proposal.tolerance, seconds, worker.stop)


class Search:
    """The team's workers must have their kernels."""

    def __init__(
        self, team: Team, state: State, reporter: Reporter, save: Save, gap: float = 0.0, aids: Aids | None = None
    ) -> None:
        self.team = team
        self.state = state
        self.reporter = reporter
        self.discrete = team.worker.kernel.discrete
        self.gap = gap
        self.aids = aids or Aids()
        self._save = save
        self._next_save = time.monotonic() + SAVE_EVERY
        self._bounded_for = math.inf
        self.tree = Tree(team, state, gap)
        self._trace = Trace(state.marks)
        self._seed = state.nodes
        self._searched_from = math.inf  # the incumbent's cost when a local search beside the bound last began
        self._promising = False
        self._restarts = 0  # relaxations from random starts that are still owed
        self._pricing = 0.0  # seconds spent on multipliers; merging gets as many
        self._sweep_from: int | None = None

    def run(self, deadline: float, saved_bounds: Iterable[Any] = ()) -> None:
        """Until the state is proven or within the gap, or the deadline, or a signal."""
        if not self.discrete.rules.degree[0]:
            self.state.floor = math.inf
            return
        self.budget = Budget(deadline)
        self.sweeping = Sweeping(self.team.worker.kernel, self.team.size)
        self.tightening = Tightening(self.discrete, map(LagrangianBound.restored, saved_bounds))
        self.refining = Refining(self.team.worker.kernel)
        try:
            self._first_round()
            while True:
                self._raise_bound(self.budget.for_bound)
                self._explore_tree(self.budget.for_tree(self._bound_is_rising))
                self._improve_incumbent()
                self.budget.double()
        except Stopped:
            pass
        finally:
            self.team.halt()
            self.state.open += self.tree.exploring.values()
            self.tree.exploring.clear()
            self._trace.note(self.state.best.cost, self.state.floor)
            self.save()

    def band(self) -> Floats | None:
        """Two × states × stages: no history outside it costs less than the incumbent."""
        if not self.state.best.history:
            return None
        low, high, _ = self.tightening.ranges
        return np.array([low, high])[:, : len(self.discrete.x0), :: self.tightening.coordinates.discrete.grid.per_stage]

    def _first_round(self) -> None:
        is_schedule = self.refining.markov and is_linear(
            self.tightening.coordinates
        )  # multipliers and merging do better
        is_long = self.discrete.steps > MANY_STEPS and not self.discrete.grid.is_implicit  # its relaxations are slow
        self._take_bound()
        if self.aids.guess is not None:
            self._find([Strategy.FROM_GUESS], self.budget.for_relaxation)
        if is_long and not is_schedule:
            self._relax()
        self._try_quick_proof()
        if not (is_long or is_schedule):
            self._relax()
        if is_long and self.team.size == 1:  # with more ranks, the others do this beside the bound
            self._restart()

    def _relax(self) -> None:
        strategies = [Strategy.RELAX_EVENLY, *[Strategy.RELAX_AT_RANDOM] * (min(self.team.size, RELAXING_RANKS) - 1)]
        self._find(strategies, self.budget.for_first_relaxation)
        self._restarts = RESTARTS

    def _restart(self) -> None:
        end = time.monotonic() + self.budget.left / 2
        while self._restarts > 0 and time.monotonic() < end:
            count = min(self._restarts, self.team.size)
            self._find([Strategy.RELAX_AT_RANDOM] * count, self.budget.for_relaxation)
            self._restarts -= count

    def _try_quick_proof(self) -> None:
        of_run = self.budget.of_run
        self._find([Strategy.BEAM] * min(self.team.size, BEAMS), of_run(shares.FIRST_BEAM))
        self._explore_tree(of_run(shares.FIRST_TREE))
        self._bound_once(of_run(shares.FIRST_BOUND))
        self._explore_tree(of_run(shares.FIRST_TREE))

    # Finding controls

    def _improve_incumbent(self) -> None:
        strategies = [Strategy.LOCAL_SEARCH] * self.team.size
        self._restart()
        if self.budget.allows_restarts:
            for rank in range(1, min(self.team.size, RELAXING_RANKS), 2):
                strategies[rank] = Strategy.RELAX_AT_RANDOM
        before = self.state.best.cost
        self._find(strategies, self.budget.for_heuristics(self._promising or before == math.inf))
        self._promising = self.state.best.cost < before

    def _find(self, strategies: list[Strategy], seconds: float) -> None:
        """Each on the first rank that is free."""
        self._check()
        for strategy in strategies:
            while not self.team.idle:
                self._listen()
            self._start_finding(self.team.idle[0], strategy, seconds)
        self._wait_for(self.team.busy)

    def _start_helping(self, rank: int) -> None:
        """An incumbent that has just become much better gets its local search before any restart."""
        cost = self.state.best.cost
        is_new = self._is_much_better(cost, self._searched_from)
        if self._restarts > 0 and rank < RELAXING_RANKS and not is_new:
            self._restarts -= 1
            self._start_finding(rank, Strategy.RELAX_AT_RANDOM, self.budget.for_relaxation)
        else:
            self._searched_from = cost
            self._start_finding(rank, Strategy.LOCAL_SEARCH, math.inf)

    def _is_much_better(self, cost: float, earlier: float) -> bool:
        return cost < earlier - STALE * abs(cost - self.state.floor)

    def _start_finding(self, rank: int, strategy: Strategy, seconds: float) -> None:
        self._seed += 1
        task = partial(find_control, strategy, self.state.best, self.aids, self._seed, seconds)
        self.team.submit([rank], task, self._take_finds)

    def _take_finds(self, rank: int, found: Finds) -> None:
        self.state.offer(found.best)
        self.state.nearest = min(self.state.nearest, found.nearest)

    # Bounding

    def _raise_bound(self, seconds: float) -> None:
        end, cost = time.monotonic() + seconds, self.state.best.cost
        if self._is_much_better(cost, self._bounded_for):
            self.tightening.renew()
            self._bounded_for = cost
        while self._bound_is_rising and not self.sweeping.is_due and (began := time.monotonic()) < end:
            if self.refining.is_rising and (self.refining.seconds < self._pricing or not self.tightening.is_rising):
                self._merge_once()
                continue
            before = self.state.floor
            self._bound_once(end - began)
            self._pricing += time.monotonic() - began
            if self.state.floor - before > STALE * (cost - before) or cost == math.inf:
                self._follow_bound()
                self._explore_tree((time.monotonic() - began) * shares.TREE_AFTER_BOUND)

    @property
    def _bound_is_rising(self) -> bool:
        return self.tightening.is_rising or self.refining.is_rising

    def _merge_once(self) -> None:
        best = self.state.best
        bounds = self.tightening.bounds
        left = self.budget.left
        self.state.offer(self._beside_local_search(lambda _: self.refining.refine(best, bounds, left)))
        self._take_bound()

    def _beside_local_search(self, task: Callable[[Worker], Reply]) -> Reply:
        """On rank 0, while the others look for a better control."""
        self._check()
        replies: dict[int, Reply] = {}
        self.team.submit([0], task, replies.__setitem__)
        while not replies:
            for rank in self.team.idle:
                self._start_helping(rank)
            self._listen()
        for error in self.team.halt().values():
            raise error
        return replies[0]

    def _bound_once(self, seconds: float) -> None:
        """Rank 0 tunes multipliers, and then all ranks find the minima."""
        tightening = self.tightening
        best = self.state.best
        left = self.budget.left
        proposal = self._beside_local_search(lambda worker: tightening.propose(best, seconds, left, worker.stop))
        if proposal and proposal.ranges is None:
            if best.cost == math.inf:  # otherwise the incumbent refutes it; that is a fault, never a proof
                self.state.floor = math.inf
        elif proposal:
            least = self._all_minima(proposal, self.budget.for_minima(seconds))
            self._on_rank_0(lambda _: tightening.take(proposal, least))
            self._save("bounds", [bound.saved() for bound in tightening.bounds.all])
        self._take_bound()

    def _all_minima(self, proposal: Proposal, seconds: float) -> Floats:
        points = np.arange(len(proposal.multipliers.linear))
        least, ranks = np.empty(len(points)), int(np.clip(len(points) // POINTS_PER_RANK, 1, self.team.size))

        def take(rank: int, found: Floats) -> None:
            least[rank::ranks] = found

        for rank in range(ranks):
            self.team.submit([rank], partial(_minima, proposal, points[rank::ranks], seconds), take)
        self._wait_for(range(ranks))
        return least

    def _take_bound(self) -> None:
        state, value = self.state, max(self.tightening.bounds.value, self.refining.value)
        if value > state.floor:
            if state.open and (value >= state.target or state.rounds[-1][1] < CHEAP_ROUND) and not self.sweeping.is_due:
                state.open = []
            state.rounds = state.rounds[-1:] if state.open else []
            state.floor = value

    def _follow_bound(self) -> None:
        """A bound is also the best guide to a control."""
        self._check()
        bounds = self.tightening.bounds.for_tree(self.state.best.cost)
        for rank in range(min(self.team.size, BEAMS)):
            task = partial(guided_beam, bounds, rank, self.budget.of_run(shares.GUIDED_BEAM))
            self.team.submit([rank], task, self._take_finds)
        self._wait_for(self.team.busy)

    # The tree

    def _explore_tree(self, seconds: float) -> None:
        if self.sweeping.is_due and self._sweep_from is None:
            self._sweep_from = self.sweeping.stage
            self.state.aim_at_proof()
        known = self.tightening.bounds
        if self._sweep_from is None:
            bounds, end = known.for_tree(self.state.best.cost), time.monotonic() + seconds
        else:
            bounds, end = known.linear_ones, math.inf
        while self.team.busy or time.monotonic() < end:
            self._check()
            self.tree.hand_out(bounds, end - time.monotonic(), self._sweep_from)
            self._listen()

    # Waiting and saving

    def _wait_for(self, ranks: Iterable[int]) -> None:
        ranks = set(ranks)
        while ranks & self.team.busy:
            self._listen()

    def _on_rank_0(self, task: Callable[[Worker], Reply]) -> Reply:
        replies: dict[int, Reply] = {}
        self.team.submit([0], task, replies.__setitem__)
        self._wait_for([0])
        return replies[0]

    def _check(self) -> None:
        self._trace.note(self.state.best.cost, self.state.floor)
        if self.state.is_within(self.gap):
            raise Stopped("There is nothing left to do")
        self.team.check(self.budget.deadline)

    def _listen(self) -> None:
        self._check()
        self.team.wait(min(0.1, self.budget.left))
        if time.monotonic() > self._next_save:
            self.save()
        self.reporter.progress(self.state.standing, None)

    def save(self) -> None:
        began = time.monotonic()
        self._save("search", vars(self.state) | {"open": [*self.tree.exploring.values(), *self.state.open]})
        self._next_save = began + max(SAVE_EVERY, (time.monotonic() - began) / SAVING_SHARE)
