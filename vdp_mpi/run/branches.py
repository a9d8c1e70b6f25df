"""The unknowns as the first branching of the tree. Each branch is an ordinary problem, and one best cost prunes all.

A sweep takes each branch once. A search gives them turns that lengthen, until none is left that might win.
"""

import math
import time
from dataclasses import asdict, dataclass, replace

import numpy as np

from ..discrete import count_histories
from ..parallel import Team
from ..problem import Problem, branches
from ..progress import in_count
from ..search import Mark, State, Trace, plain_bound
from ..store import RunFolder
from .methods import Attempt, Solver, lowered

FIRST_TURNS = 1 / 3  # of the time, for all the branches together
SHORTEST_TURN, LONGEST_FIRST_TURN = 0.5, 3.0  # seconds
RANGED_POINTS = 10_000  # in all the branches: their ranges then take a few seconds at most
GROWTH = 3  # a turn repeats a little of the one before


@dataclass
class Standing:
    """Its fields are the keys of each standing in unfinished/branches.json."""

    floor: float
    cost: float = math.inf
    miss: float = math.inf
    turns: int = 0
    nodes: int = 0
    met_non_finite: bool = False


class Branches:
    def __init__(self, problem: Problem, team: Team, is_sweep: bool) -> None:
        """Every branch is checked here, before any work is done."""
        self.problems = _spread(branches(problem))
        self.histories = [0] * (problem.steps + 1)
        """Of each stage, in all the branches."""
        self._marks: list[Mark] = []
        self._standings: list[Standing] = []
        for branch in reversed(self.problems):
            team.check(math.inf)
            discrete = lowered(branch)
            own = count_histories(discrete.rules, problem.steps)
            if is_sweep and own[-1] >= 2**63:
                cause = f"{in_count(own[-1])} histories are more than the 2^63 that --method full can number"
                raise (problem.place / "steps").error(cause, "Use --method search, or fewer steps or levels.")
            self.histories = [total + count for total, count in zip(self.histories, own)]
            with_ranges = len(self.problems) * discrete.grid.last <= RANGED_POINTS
            self._standings.insert(0, Standing(plain_bound(discrete, with_ranges) if problem.unknowns else -math.inf))

    def solve(self, solver: Solver, folder: RunFolder, deadline: float) -> Attempt:
        """The attempt on the best branch, with the bound and the status of them all."""
        if len(self.problems) == 1:
            return solver.attempt(self.problems[0], folder, deadline)
        saved = folder.load("branches")
        if saved:
            self._standings = [Standing(**each) for each in saved["standings"]]
            self._marks = [Mark(*mark) for mark in saved["marks"]]
        self._trace = Trace(self._marks)
        number = self._leader()
        self._standings[number].cost = math.inf  # only its own work, in its own folder, can vouch for that
        leader = last = self._take_turn(number, solver, folder, deadline)
        resumed = bool(saved) or leader.outcome.resumed
        while not last.outcome.stopped and (unsettled := self._unsettled(solver)):
            if solver.method == "search" and time.monotonic() > deadline:
                break
            number = min(unsettled, key=lambda k: (self._standings[k].turns, self._standings[k].cost))
            last = self._take_turn(number, solver, folder, deadline)
            leader = last if number == self._leader() else leader
        if last.outcome.stopped and solver.method == "full":
            return replace(last, outcome=replace(last.outcome, resumed=resumed))
        floor = min(standing.floor for standing in self._standings)
        outcome = replace(
            leader.outcome,
            floor=floor,
            proven=State(floor=floor, rival=leader.outcome.cost).proven,
            resumed=resumed,
            met_non_finite=any(standing.met_non_finite for standing in self._standings),
            nodes=sum(standing.nodes for standing in self._standings),
            marks=self._marks,
            stopped=last.outcome.stopped,
        )
        return replace(leader, outcome=outcome)

    def _leader(self) -> int:
        """The cheapest; or, if none is admissible, the one that comes nearest."""
        return min(range(len(self._standings)), key=lambda k: (self._standings[k].cost, self._standings[k].miss))

    def _unsettled(self, solver: Solver) -> list[int]:
        best = min(standing.cost for standing in self._standings)
        if solver.method == "full":
            return [k for k, standing in enumerate(self._standings) if standing.floor < best]
        states = (State(floor=standing.floor, rival=best) for standing in self._standings)
        return [k for k, state in enumerate(states) if not state.is_within(solver.options.gap)]

    def _take_turn(self, number: int, solver: Solver, folder: RunFolder, deadline: float) -> Attempt:
        standing, before = self._standings[number], self._leader()
        if solver.method == "search":
            deadline = min(deadline, time.monotonic() + self._turn_seconds(standing, solver, deadline))
        rival = min(other.cost for other in self._standings if other is not standing)
        attempt = solver.attempt(self.problems[number], folder.part(str(number)), deadline, rival)
        outcome = attempt.outcome
        if outcome.stopped and solver.method == "full":
            return attempt
        floor, turns = max(standing.floor, outcome.floor), standing.turns + 1
        self._standings[number] = Standing(
            floor, outcome.cost, outcome.miss, turns, outcome.nodes, outcome.met_non_finite
        )
        if solver.method == "search":
            self._trace.note(min(each.cost for each in self._standings), min(each.floor for each in self._standings))
        folder.save("branches", {"standings": [asdict(each) for each in self._standings], "marks": self._marks})
        if solver.method == "full":  # so that the disk holds two stores at most
            for loser in {number, before} - {self._leader()}:
                folder.discard(str(loser))
        return attempt

    def _turn_seconds(self, standing: Standing, solver: Solver, deadline: float) -> float:
        unsettled = [self._standings[k] for k in self._unsettled(solver)]
        if len(unsettled) < 2:
            return math.inf
        left = deadline - time.monotonic()
        first = min(FIRST_TURNS * left / len(unsettled), LONGEST_FIRST_TURN)
        in_this_round = sum(other.turns <= standing.turns for other in unsettled)
        seconds = min(max(first, SHORTEST_TURN) * GROWTH ** min(standing.turns, 20), left / max(in_this_round, 1))
        return max(seconds, SHORTEST_TURN)


def _spread(problems: list[Problem]) -> list[Problem]:
    """The middle one, and then by the golden ratio, so that any few give a fair view of all."""
    phases = np.arange(len(problems)) * (math.sqrt(5) - 1) / 2
    places = np.argsort(np.argsort((phases + 0.5) % 1))
    return [problems[place] for place in places]
