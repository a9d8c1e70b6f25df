"""The master's side of the search: find a control, raise the bound and explore the tree, in turn."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import partial
from typing import Any

from ..discrete import Discrete
from ..errors import Stopped
from ..kernels import Span
from ..parallel import Team, Worker
from ..progress import Reporter
from . import budget as shares
from .bounding.bound import Bound, tighten
from .budget import Budget
from .finding.strategies import Strategy, find_control
from .incumbent import Incumbent
from .state import State
from .tree.explore import Explored, explore

BEAMS = 6  # there are this many widths
RELAXING_RANKS = 4  # only these load SciPy
MANY_STEPS = 40  # beyond this, relaxations from random starts often find another basin
STALE = 0.05  # a bound is tuned anew once the incumbent has closed this share of the gap
LONG_TURN = 0.5  # seconds at the tree: short while some rank waits for a span to be split
SHORT_TURN = 0.03
BLIND_NODES = 1e7  # a round that was begun with no bound is dropped for a better one, if it has cost less than this
SAVE_EVERY = 2.0


def _tighten(ceiling: float, seconds: float, with_prices: bool, worker: Worker) -> Bound:
    return tighten(worker.kernel.discrete, ceiling, seconds, with_prices, worker.stop)


class Search:
    def __init__(
        self, team: Team, discrete: Discrete, state: State, reporter: Reporter, save: Callable[[Any], None]
    ) -> None:
        self.team = team
        self.discrete = discrete
        self.state = state
        self.reporter = reporter
        self.bound = Bound.constant(discrete, -math.inf)
        self._save, self._saved_at = save, time.monotonic()
        self._bounded_for: float | None = None
        self._exploring: dict[int, Span] = {}
        self._seed = state.nodes
        self._promising = False

    def run(self, deadline: float) -> None:
        """Until the state is proven, or the deadline, or a signal."""
        self.budget = Budget(deadline)
        if not self.discrete.rules.degree[0]:
            self.state.floor = math.inf
        try:
            self._first_round()
            while not self.state.proven:
                if self._bound_is_stale:
                    self._raise_bound(self.budget.for_bound)
                self._explore_tree(self.budget.for_tree)
                self._improve_incumbent()
                self.budget.double()
        except Stopped:
            pass
        finally:
            self.team.halt()
            self.state.open += self._exploring.values()
            self._exploring.clear()
            self.save()

    def _first_round(self) -> None:
        of_run = self.budget.of_run
        self._find([Strategy.BEAM] * min(self.team.size, BEAMS), of_run(shares.FIRST_BEAM))
        if not self.state.proven:
            task = partial(_tighten, self.state.best.cost, of_run(shares.FIRST_BOUND), False)
            self.team.submit([0], task, self._take_bound)
            self._wait_for([0])
        self._explore_tree(of_run(shares.FIRST_TREE))
        count = max(min(self.team.size, RELAXING_RANKS), 2)
        at_random = [Strategy.RELAX_AT_RANDOM] * count
        self._find([Strategy.RELAX_EVENLY, Strategy.RELAX_INCUMBENT, *at_random][:count], of_run(shares.RELAXATION))
        if self.discrete.steps > MANY_STEPS:
            self._find(at_random, of_run(shares.RELAXATION))

    # Finding controls

    def _improve_incumbent(self) -> None:
        strategies = [Strategy.LOCAL_SEARCH] * self.team.size
        if self.budget.allows_restarts:
            for rank in range(1, min(self.team.size, RELAXING_RANKS), 2):
                strategies[rank] = Strategy.RELAX_AT_RANDOM
        before = self.state.best.cost
        self._find(strategies, self.budget.for_heuristics(self._promising or before == math.inf))
        self._promising = self.state.best.cost < before

    def _find(self, strategies: list[Strategy], seconds: float) -> None:
        """Each on the first rank that is free."""
        if self.state.proven:
            return
        for strategy in strategies:
            while not self.team.idle:
                self._listen()
            self._start_finding(self.team.idle[0], strategy, seconds)
        self._wait_for(self.team.busy)

    def _start_finding(self, rank: int, strategy: Strategy, seconds: float) -> None:
        self._seed += 1
        task = partial(find_control, strategy, self.state.best, self._seed, seconds)
        self.team.submit([rank], task, self._take_incumbent)

    def _take_incumbent(self, rank: int, found: Incumbent) -> None:
        self.state.offer(found)

    # Bounding

    @property
    def _bound_is_stale(self) -> bool:
        cost = self.state.best.cost
        return self._bounded_for is None or cost < self._bounded_for - STALE * abs(cost - self.state.floor)

    def _raise_bound(self, seconds: float) -> None:
        """On rank 0, while the others search near the incumbent."""
        self._bounded_for = self.state.best.cost
        for rank in range(1, self.team.size):
            self._start_finding(rank, Strategy.LOCAL_SEARCH, math.inf)
        self.team.submit([0], partial(_tighten, self._bounded_for, seconds, True), self._take_bound)
        self._wait_for([0])
        for error in self.team.halt().values():
            raise error

    def _take_bound(self, rank: int, bound: Bound) -> None:
        state, value = self.state, float(bound.at_root(self.discrete).max())
        if value > bound.ceiling:  # the control that set the ceiling refutes it; that is a fault, never a proof
            return
        if value >= self.bound.at_root(self.discrete).max():
            self.bound = bound
            state.floor = max(state.floor, value)
            if state.target == math.inf and state.nodes < BLIND_NODES:
                state.open = []
            state.rounds = state.rounds[-1:] if state.open else []

    # The tree

    def _explore_tree(self, seconds: float) -> None:
        team = self.team
        state = self.state
        end = time.monotonic() + seconds
        while team.busy or not (state.proven or time.monotonic() > end):
            if not state.open and not team.busy:
                state.begin_round()
            for rank in team.idle:
                if state.open and not state.proven and (left := end - time.monotonic()) > 0:
                    self._start_exploring(rank, left)
            self._listen()

    def _start_exploring(self, rank: int, seconds: float) -> None:
        team, state = self.team, self.state
        span = self._exploring[rank] = state.open.pop(0)
        spare = len(state.open) + len(self._exploring) - team.size
        turn = min(seconds, LONG_TURN if spare > 0 or team.size == 1 else SHORT_TURN)
        task = partial(explore, span, self.bound, state.cutoff, turn, spare < 3 * team.size)
        team.submit([rank], task, self._take_explored)

    def _take_explored(self, rank: int, explored: Explored) -> None:
        state = self.state
        del self._exploring[rank]
        state.offer(explored.found)
        state.open += explored.left
        state.count(explored.nodes)
        state.met_non_finite |= explored.met_non_finite
        if not state.open and not self._exploring:
            state.end_round()

    # Waiting and saving

    def _wait_for(self, ranks: Iterable[int]) -> None:
        ranks = set(ranks)
        while ranks & self.team.busy:
            self._listen()

    def _listen(self) -> None:
        self.team.check(self.budget.deadline)
        self.team.wait(min(0.1, self.budget.left))
        if time.monotonic() > self._saved_at + SAVE_EVERY:
            self.save()
        self.reporter.progress(self.state.standing, None)

    def save(self) -> None:
        self._save(asdict(self.state) | {"open": [*self._exploring.values(), *self.state.open]})
        self._saved_at = time.monotonic()
