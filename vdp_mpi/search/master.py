"""The master's side of the search: seek, bound and walk in turn, and keep what has been proven.

The tree is walked in rounds, each with a higher target. A finished round proves that nothing costs less than its
target, so the lower bound rises while memory stays flat. The round whose target is the best cost known is the proof.
"""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from ..discrete import Discrete
from ..errors import Stopped
from ..kernels import Span
from ..parallel import Seat, Team, checked
from ..progress import Reporter
from .bounds import Bound, tighten
from .improve import NOTHING, Found
from .prove import Walked, prove, to_beat
from .seek import seek

GROWTH = 5  # of the nodes from one round to the next
RELAXING_RANKS = 4  # only these load SciPy
SAVE_EVERY = 2.0


@dataclass
class State:
    """All that a search needs to go on."""

    best: Found = NOTHING
    floor: float = -math.inf
    """No history costs less."""
    target: float = math.inf
    open: list[Span] = field(default_factory=list)
    """What this round has not yet shown to cost at least `target`, or at least the best cost."""
    rounds: list[tuple[float, int]] = field(default_factory=list)
    """The last targets, each with the nodes walked for it."""
    nodes: int = 0
    met_non_finite: bool = False

    @staticmethod
    def restored(saved: dict[str, Any]) -> "State":
        state = State(**saved)
        state.best = Found(state.best[0], tuple(state.best[1]))
        state.open = [Span(tuple(first), tuple(last)) for first, last in state.open]
        return state

    @property
    def proven(self) -> bool:
        return self.floor >= to_beat(self.best.cost)

    @property
    def standing(self) -> str:
        cost, floor = self.best.cost, min(self.floor, self.best.cost)
        parts = [f"Best {cost:.8g}" if cost < math.inf else "No control yet"]
        parts += [f"bound {floor:.8g}" if math.isfinite(floor) else "no bound yet"]
        parts += [f"gap {cost - floor:.2g}"] * math.isfinite(cost - floor)
        return f"{', '.join(parts)}; {self.nodes:,} nodes"

    def begin_round(self) -> None:
        gap, rounds = self.best.cost - self.floor, self.rounds[-2:]
        step = gap / 4
        if len(rounds) == 2 and rounds[1][0] > rounds[0][0]:
            (before, fewer), (last, nodes) = rounds
            growth = math.log(max(nodes / max(fewer, 1), 1.01))
            step = (last - before) * (2 if nodes < 1e5 else min(max(math.log(GROWTH) / growth, 0.3), 2))
        elif rounds:
            step = gap / 8
        self.target = self.floor + step if 1e-6 * gap < 1.6 * step < gap < math.inf else math.inf
        self.open, self.rounds = [Span()], [*rounds, (self.target, 0)]


def _tighten(ceiling: float, seconds: float, with_prices: bool, seat: Seat) -> Bound:
    return tighten(seat.kept["kernel"].discrete, ceiling, seconds, with_prices, seat.stop)


class Search:
    def __init__(
        self, team: Team, discrete: Discrete, reporter: Reporter, deadline: float, save: Callable[[Any], None]
    ) -> None:
        self.team, self.discrete, self.reporter, self.deadline, self._save = team, discrete, reporter, deadline, save
        self.state, self.bound = State(), Bound.constant(discrete, -math.inf)
        self._walking: dict[int, Span] = {}
        self._saved = time.monotonic()
        self._seed = 0

    def run(self, state: State) -> State:
        """Until it is proven, or the deadline, or a signal."""
        self.state, self._seed = state, state.nodes
        unit = min(self.deadline - time.monotonic(), 10) / 10
        try:
            if not self.discrete.rules.degree[0]:
                state.floor = math.inf
            self._phases(unit)
        except Stopped:
            pass
        finally:
            for rank, reply in self.team.halt().items():
                self._take(rank, None if isinstance(reply, BaseException) else reply)
            self.save()
        return state

    def _phases(self, unit: float) -> None:
        state, helpers = self.state, min(self.team.size, RELAXING_RANKS)
        self._spread([self._seek("beam", 0.4 * unit) for _ in range(min(self.team.size, 6))])
        self._spread([partial(_tighten, state.best.cost, 0.5 * unit, False)])
        self._walk(0.25 * unit)
        for ways in (["even", "from best"], ["anywhere"] * 2)[: 1 + (self.discrete.steps > 40)]:
            self._spread([self._seek(way, 1.5 * unit) for way in (ways + ["anywhere"] * 2)[: max(helpers, 2)]], helpers)
        seconds, bounded_at, fruitful = 4 * unit, None, False
        while not state.proven:
            if bounded_at is None or state.best.cost < bounded_at - 0.05 * abs(state.best.cost - state.floor):
                bounded_at, others = state.best.cost, range(1, self.team.size)
                self._spread([partial(_tighten, bounded_at, seconds / 2, True)], beside=others)
            self._walk(min(seconds, (self.deadline - time.monotonic()) / 2 + unit / 2))
            before, share = state.best.cost, 1 / 2 if fruitful or not state.best.history else 1 / 8
            ways = [
                "anywhere" if rank % 2 and rank < helpers and seconds > 4 else "wander"
                for rank in range(self.team.size)
            ]
            self._spread([self._seek(way, seconds * share) for way in ways])
            seconds, fruitful = min(2 * seconds, 120), state.best.cost < before

    def _seek(self, way: str, seconds: float) -> Callable[[Seat], Found]:
        self._seed += 1
        return partial(seek, way, self.state.best, self._seed, seconds)

    def _spread(self, tasks: list[Callable[[Seat], Any]], ranks: int | None = None, beside: Iterable[int] = ()) -> None:
        """Run these on the first ranks. The ranks `beside` them wander meanwhile."""
        if self.state.proven:
            return
        team, idle, beside = self.team, list(range(ranks or self.team.size))[::-1], set(beside)
        for rank in beside:
            team.submit([rank], self._seek("wander", math.inf))
        while tasks or team.busy - beside:
            while tasks and idle:
                team.submit([idle.pop()], tasks.pop(0))
            idle += self._listen()
        for rank, reply in team.halt().items():
            self._take(rank, checked(reply))

    def _walk(self, seconds: float) -> None:
        team, state, end = self.team, self.state, time.monotonic() + seconds
        while team.busy or not (state.proven or time.monotonic() > end):
            if not state.open and not team.busy:
                state.begin_round()
            for rank in sorted(set(range(team.size)) - team.busy):
                if state.open and not state.proven and (left := end - time.monotonic()) > 0:
                    span = self._walking[rank] = state.open.pop(0)
                    spare = len(state.open) + len(self._walking) - team.size
                    turn = min(left, 0.5 if spare > 0 or team.size == 1 else 0.03)
                    cutoff = min(state.target, to_beat(state.best.cost))
                    team.submit([rank], partial(prove, span, self.bound, cutoff, turn, spare < 3 * team.size))
            self._listen()

    def _listen(self) -> list[int]:
        self.team.check(self.deadline)
        state, finished = self.state, self.team.wait(min(0.1, self.deadline - time.monotonic()))
        if finished:
            self._take(finished[0], checked(finished[1]))
        if time.monotonic() > self._saved + SAVE_EVERY:
            self.save()
        self.reporter.progress(state.standing, None)
        return [finished[0]] if finished else []

    def _take(self, rank: int, reply: Any) -> None:
        state, span = self.state, self._walking.pop(rank, None)
        if isinstance(reply, Bound):
            value = float(reply.at_root(self.discrete).max())
            refuted = value > reply.ceiling  # by the control that set the ceiling; that is a fault, never a proof
            if not refuted and value >= self.bound.at_root(self.discrete).max():
                self.bound, state.floor = reply, max(state.floor, min(value, reply.ceiling))
                if state.target == math.inf and state.nodes < 1e7:  # begun blind: rounds will serve better now
                    state.open = []
                state.rounds = state.rounds[-1:] if state.open else []
        elif isinstance(reply, Found):
            self._offer(reply)
        elif span is not None:
            walked = reply or Walked(NOTHING, [span], 0, False)
            self._offer(walked.found)
            state.open += walked.left
            state.nodes += walked.nodes
            state.rounds[-1] = state.target, state.rounds[-1][1] + walked.nodes
            state.met_non_finite |= walked.met_non_finite
            if not state.open and not self._walking:
                state.floor = max(state.floor, min(state.target, to_beat(state.best.cost)))

    def _offer(self, found: Found) -> None:
        self.state.best = min(self.state.best, found) if found.cost < math.inf else self.state.best

    def save(self) -> None:
        self._save(asdict(self.state) | {"open": [*self._walking.values(), *self.state.open]})
        self._saved = time.monotonic()
