"""The master's side of the tree: hand out the open spans in turns, and have them split while some rank has none."""

from functools import partial

from ...kernels import Span
from ...parallel import TASK_SECONDS, Team
from ..bounding.lagrangian import LagrangianBound
from ..state import State
from .explore import Explored, Turn, explore

# Seconds. With many ranks both lengthen, or the master would lag.
LONG_TURN = 0.5
SHORT_TURN = 0.03  # while some rank waits for a span to be split
SPARE_SPANS = 3  # for each rank; most are used up long before a turn is over


class Tree:
    def __init__(self, team: Team, state: State, gap: float) -> None:
        self.team = team
        self.state = state
        self.gap = gap
        self.exploring: dict[int, Span] = {}
        self._idle = list(reversed(range(team.size)))
        self._bounds_at: dict[int, tuple[LagrangianBound, ...]] = {}

    def hand_out(self, bounds: tuple[LagrangianBound, ...], seconds: float, sweep_from: int | None) -> None:
        """Give each idle rank a turn of at most these seconds. No rank may be busy with other work."""
        state = self.state
        if not state.open and not self.exploring:
            state.begin_round(self.gap)
        while self._idle and state.open and seconds > 0:
            rank = self._idle.pop()
            span = self.exploring[rank] = state.open.pop(0)
            spare = len(state.open) + len(self.exploring) - self.team.size
            new_bounds = None if self._bounds_at.get(rank) == bounds else bounds
            self._bounds_at[rank] = bounds
            split = spare < SPARE_SPANS * self.team.size
            turn = Turn(span, new_bounds, state.cutoff, min(seconds, self._turn_seconds(spare)), split, sweep_from)
            self.team.submit([rank], partial(explore, turn), self._take)

    def _turn_seconds(self, spare: int) -> float:
        lap = len(self.exploring) * TASK_SECONDS
        if spare > 0 or self.team.size == 1:
            return max(LONG_TURN, 8 * lap)
        return max(SHORT_TURN, 2 * lap)

    def _take(self, rank: int, explored: Explored) -> None:
        state = self.state
        del self.exploring[rank]
        self._idle.append(rank)
        state.offer(explored.found)
        state.open += explored.left
        state.count(explored.nodes)
        state.met_non_finite |= explored.met_non_finite
        if not state.open and not self.exploring:
            state.end_round()
