"""The unknowns as the first branching of the tree. Each branch is an ordinary problem, and one best cost prunes all.

A sweep takes each branch once. A search gives them turns that lengthen, by the schedule that serves its own parts,
until none is left that might win.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .. import search
from ..discrete import count_histories
from ..errors import Stopped
from ..parallel import Team
from ..problem import Problem, branches
from ..progress import in_count
from ..search import Limit, Mark, PartStatistics, RoundsRow, Schedule, Settings, Trace, by_part, is_within, with_efforts
from ..store import RunFolder
from .methods import Attempt, Outcome, Solver, lowered

SURVEYED_AT_ONCE = 2, 64  # branches, at least and at most
RANGED_POINTS = 10_000  # in all the branches: their ranges then take a few seconds at most


@dataclass
class Standing:
    """Its fields are the keys of each standing in unfinished/branches.json."""

    floor: float
    cost: float = math.inf
    miss: float = math.inf
    turns: int = 0
    nodes: int = 0
    met_non_finite: bool = False
    statistics: list[PartStatistics] = field(default_factory=list)
    rounds: list[RoundsRow] = field(default_factory=list)

    @staticmethod
    def restored(saved: dict[str, Any]) -> "Standing":
        statistics = [PartStatistics(**row) for row in saved.get("statistics", [])]
        rounds = [RoundsRow(**row) for row in saved.get("rounds", [])]
        return replace(Standing(**saved), statistics=statistics, rounds=rounds)


class _BranchClaim(NamedTuple):
    name: str

    def patience(self, failures: int) -> float:
        return Settings.usual_credit


class Branches:
    def __init__(self, problem: Problem, team: Team) -> None:
        """Check the first branches, before any work is done. If there are very many, the rest are checked later."""
        self.team, self.problems = team, _spread(branches(problem))
        self._standings: list[Standing] = []
        """The standing of each branch that has been surveyed."""
        self._histories = [0] * (problem.steps + 1)
        self._counted = 0
        self._most_histories = 0
        self._marks: list[Mark] = []
        self._schedule = Schedule(Settings())
        self._survey()

    @property
    def histories(self) -> list[int]:
        """The histories of each stage, in all the branches. An unsurveyed branch counts as the average of the rest."""
        return [count * len(self.problems) // self._counted for count in self._histories]

    def refuse_too_many(self, most: float) -> None:
        if self._most_histories >= most:
            cause = f"{in_count(self._most_histories)} histories are more than the 2^63 that --method full can number"
            raise (self.problems[0].place / "steps").error(cause, "Use --method search, or fewer steps or levels.")

    def _survey(self) -> None:
        """Lower the next few branches, count their histories, and bound their costs."""
        first = self.problems[0]
        count = int(np.clip(RANGED_POINTS // (first.steps * first.substeps), *SURVEYED_AT_ONCE))
        standings = []
        for branch in reversed(self.problems[len(self._standings) :][:count]):  # the first is needed again at once
            discrete = lowered(branch)
            own = count_histories(discrete.rules, branch.steps)
            self._histories = [total + each for total, each in zip(self._histories, own)]
            self._counted, self._most_histories = self._counted + 1, max(self._most_histories, own[-1])
            with_ranges = len(self.problems) * discrete.grid.last <= RANGED_POINTS
            standings.append(
                Standing(search.plain_bound(discrete, with_ranges) if len(self.problems) > 1 else -math.inf)
            )
        self._standings += reversed(standings)

    def solve(self, solver: Solver, folder: RunFolder, limit: Limit, length: float = math.inf) -> Attempt:
        """Return the attempt on the best branch, with the bound and status of all. `length` is as for a solver."""
        if len(self.problems) == 1:
            return solver.attempt(self.problems[0], folder, limit, length)
        resumed = self._restore(folder)
        end, number = self._schedule.elapsed + length, self._leader()
        self._standings[number].cost = math.inf  # only its own work, in its own folder, can vouch for that
        leader = last = self._take_turn(number, solver, folder, limit, length)
        resumed |= leader.outcome.resumed
        while not last.outcome.stopped and (self._is_unsurveyed or self._unsettled(solver)):
            if solver.takes_turns and (limit.is_reached or self._schedule.elapsed >= end):
                break
            if not self._survey_within(solver, limit):
                at_limit = None if solver.takes_turns else "the time limit"
                stopped = "a signal" if self.team.worker.signalled else at_limit
                last = last.with_outcome(stopped=stopped)
                break
            if unsettled := self._unsettled(solver):
                number = self._next(unsettled)
                last = self._take_turn(number, solver, folder, limit, min(length, end - self._schedule.elapsed))
                leader = last if number == self._leader() else leader
        if last.outcome.stopped and not solver.takes_turns:
            return replace(last, outcome=Outcome(resumed=resumed, stopped=last.outcome.stopped))
        leader = leader.with_outcome(resumed=resumed, stopped=last.outcome.stopped)
        return replace(leader, outcome=self._of_all(leader.outcome))

    def _of_all(self, outcome: Outcome) -> Outcome:
        standings = self._standings
        others = (row for each in standings if each is not standings[self._leader()] for row in each.statistics)
        return replace(
            outcome,
            floor=self._floor,
            proven=is_within(outcome.cost, self._floor, 0.0),
            met_non_finite=any(standing.met_non_finite for standing in standings),
            nodes=sum(standing.nodes for standing in standings),
            rounds=by_part(row for standing in standings for row in standing.rounds),
            marks=self._marks,
            statistics=with_efforts(outcome.statistics, others),
        )

    def _restore(self, folder: RunFolder) -> bool:
        if saved := folder.load("branches"):
            self._standings[: len(saved["standings"])] = map(Standing.restored, saved["standings"])
            self._marks = [Mark(*mark) for mark in saved["marks"]]
            self._schedule = Schedule(Settings(), saved.get("schedule"))
        self._trace = Trace(self._marks)
        return bool(saved)

    @property
    def _is_unsurveyed(self) -> bool:
        return len(self._standings) < len(self.problems)

    @property
    def _floor(self) -> float:
        return -math.inf if self._is_unsurveyed else min(standing.floor for standing in self._standings)

    def _survey_within(self, solver: Solver, limit: Limit) -> bool:
        """Survey the next few branches, and return whether that ended before the limit or a signal."""
        try:
            with self.team.worker.until(limit.deadline):
                self._survey()
        except Stopped:
            return False
        self.refuse_too_many(solver.most_histories)
        return True

    def _leader(self) -> int:
        """Return the cheapest branch; or, if none is admissible, the one that comes nearest."""
        return min(range(len(self._standings)), key=lambda k: (self._standings[k].cost, self._standings[k].miss))

    def _unsettled(self, solver: Solver) -> list[int]:
        best = min(standing.cost for standing in self._standings)
        return [k for k, standing in enumerate(self._standings) if not solver.is_settled(standing.floor, best)]

    def _next(self, unsettled: list[int]) -> int:
        """Return the branch with the best claim. Among equals it has had the fewest turns, and then is the cheapest."""
        unsettled = sorted(unsettled, key=lambda k: (self._standings[k].turns, self._standings[k].cost))
        return int(self._schedule.ranked(_BranchClaim(str(k)) for k in unsettled)[0].name)

    def _take_turn(self, number: int, solver: Solver, folder: RunFolder, limit: Limit, length: float) -> Attempt:
        standing, before = self._standings[number], self._leader()
        rival = min(other.cost for other in self._standings if other is not standing)
        length = min(length, self._turn_length(standing, solver, min(length, limit.length(self.team.size))))
        attempt = solver.attempt(self.problems[number], folder.part(str(number)), limit, length, rival)
        outcome = attempt.outcome
        if outcome.stopped and not solver.takes_turns:
            return attempt
        floor = outcome.floor if outcome.is_refuted else max(standing.floor, outcome.floor)
        turns = standing.turns + 1
        self._standings[number] = Standing(
            floor,
            outcome.cost,
            outcome.miss,
            turns,
            outcome.nodes,
            outcome.met_non_finite,
            outcome.statistics,
            outcome.rounds,
        )
        if solver.takes_turns:
            work = sum(row.work for row in outcome.statistics) - sum(row.work for row in standing.statistics)
            work = max(work / self.team.size, Settings.shortest_turn)
            self._schedule.book(str(number), work, 0.0, 0)
            self._schedule.pass_time(work)
            self._trace.note(min(each.cost for each in self._standings), self._floor)
        standings = [asdict(each) for each in self._standings]
        folder.save("branches", {"standings": standings, "marks": self._marks, "schedule": self._schedule.saved()})
        if not solver.takes_turns:  # so that the disk holds two stores at most
            for loser in {number, before} - {self._leader()}:
                folder.discard(str(loser))
        return attempt

    def _turn_length(self, standing: Standing, solver: Solver, whole: float) -> float:
        """Return the work of a branch's next turn. All the first turns together take a share of the whole run."""
        count = len(self._unsettled(solver)) + len(self.problems) - len(self._standings)
        if count < 2:
            return math.inf
        first = np.clip(Settings.first_turns * whole / count, *Settings.first_turn)
        return float(min(first * Settings.turn_growth ** min(standing.turns, 20), max(first, whole / count)))


def _spread(problems: list[Problem]) -> list[Problem]:
    """Order the branches from the middle one on, by the golden ratio, so that any few give a fair view of all."""
    phases = np.arange(len(problems)) * (math.sqrt(5) - 1) / 2
    places = np.argsort(np.argsort((phases + 0.5) % 1))
    return [problems[place] for place in places]
