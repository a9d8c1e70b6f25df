"""The closed loop of model predictive control: plan, apply, measure, take a new forecast."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import ProblemError
from ..parallel import Team
from ..problem import Problem
from ..problem.interface import receded
from ..problem.misreadings import gaps_that_are_read
from ..progress import Reporter, plural
from ..run import pipeline
from ..run.methods import Searching, lowered
from ..run.options import Options
from ..run.record import Record
from .logbook import Logbook
from .miss import with_nearest_miss
from .passing import after
from .remainder import remainder
from .revisions import check_fit, revised

FIRST_PLAN = 2.0  # seconds, at least: it loads and builds what the others use, and has no plan to start from
FOR_RESULT = 0.03  # seconds of the time limit, which are kept for simulating the plan and for its result


@dataclass(frozen=True, eq=False)
class Loop:
    """Where a planner stands. Each method returns a new one, so an error leaves the old as it was."""

    problem: Problem
    """The one in force. It still begins at the first start, and has a `shift` if its horizon recedes."""
    log: Logbook | None = None
    """It is None until something has happened."""
    plan: Floats | None = None
    """What is left of the last plan, of shape (controls, steps)."""
    choices: Mapping[str, float] | None = None
    """The unknowns, and the substeps for "auto", of the last plan. They are fixed once something has happened."""

    @property
    def passed(self) -> int:
        return self.log.steps if self.log else 0

    @property
    def must_choose(self) -> bool:
        return self.problem.finds_substeps or any(len(unknown.levels) > 1 for unknown in self.problem.unknowns)

    def _steps_left(self) -> int:
        steps = self.problem.steps - (self.passed if self.problem.shift is None else 0)
        if not steps:
            raise ProblemError(
                f"All {plural(self.passed, 'step')} have passed, up to T = {self.problem.end:g}.\n"
                "Only a horizon that recedes goes on beyond it."
            )
        return steps

    def posed(self) -> Problem:
        """Return the problem from the present on."""
        problem = self.problem
        if self.must_choose:
            return problem
        rest = remainder(problem, self.log or Logbook.at_start(problem), self._steps_left())
        return replace(rest, warnings=tuple(gaps_that_are_read(rest)) if self.passed else problem.warnings)

    def solved(self, team: Team, problem: Problem, options: Options, reporter: Reporter, began: float) -> Record:
        """Return the plan for the `posed` problem, or the nearest miss. `began` is a reading of the clock."""
        start = self._last_plan_over(problem.steps)
        options = self._options(options, start)
        solved = pipeline.solve(team, problem, options, reporter, began)
        result = solved.result
        if result.controls or result.polished or result.interrupted or self.must_choose:
            return result
        if start is None and solved.outcome.nearest:
            start = lowered(problem).levels[:, list(solved.outcome.nearest)]
        return with_nearest_miss(team, problem, result, start, options, began, reporter)

    def _last_plan_over(self, steps: int) -> Floats | None:
        """Return what is left of it, with its last values held."""
        if self.plan is None or not self.plan.size:
            return None
        return self.plan[:, np.minimum(np.arange(steps), self.plan.shape[1] - 1)]

    def _options(self, given: Options, start: Floats | None) -> Options:
        """Return those of the next plan. A time limit selects a search, since a sweep that is cut short has no plan."""
        names = (control.name for control in self.problem.controls)
        guess = None if self.passed else given.guess
        return replace(
            given,
            out=None,
            is_plan=True,
            method=Searching.method if given.time_limit and given.method == "auto" else given.method,
            time_limit=given.time_limit and self._searching_time(given.time_limit),
            guess=guess if start is None else dict(zip(names, start)),
            seed=given.seed + self.passed,  # or each plan would try the moves that the last one tried
        )

    def _searching_time(self, limit: float) -> float:
        return max(limit, FIRST_PLAN) if self.plan is None else max(limit - FOR_RESULT, limit / 2)

    def planned(self, result: Record) -> Loop:
        best = result.polished or result
        if not best.controls:
            return self
        substeps = {"substeps": result.substeps or 1} if self.problem.finds_substeps else {}
        return replace(self, plan=np.array(list(best.controls.values())), choices=best.unknowns | substeps)

    def _begun(self) -> tuple[Problem, Logbook]:
        problem = self.problem
        if self.must_choose:
            if self.choices is None:
                cause = "No plan has chosen the unknowns or the substeps yet."
                raise ProblemError(f"{cause}\nMake a plan first, or give them values with set.")
            problem = revised(problem, self.choices)
        return problem, self.log or Logbook.at_start(problem)

    def advanced(self, applied: Floats) -> Loop:
        """Return it one step later, with one value applied for each control."""
        self._steps_left()
        problem, log = self._begun()
        log = after(problem, log, applied[:, None])
        problem = problem if problem.shift is None else receded(problem, log.steps)
        return replace(self, problem=problem, log=log, plan=None if self.plan is None else self.plan[:, 1:])

    def measuring(self, measured: dict[int, float]) -> Loop:
        if not measured:
            return self
        problem, log = self._begun()
        return replace(self, problem=problem, log=log.measuring(measured))

    def under(self, problem: Problem) -> Loop:
        """Return it with another problem in force from the present on."""
        if self.log is None:
            return Loop(problem)
        check_fit(self.problem, problem, self.passed)
        return replace(self, problem=problem)

    def new_warnings(self) -> list[str]:
        """Return the problem's warnings, but for those of gaps, since each plan tells of the gaps that it reads."""
        of_gaps = set(gaps_that_are_read(self.problem))
        return [text for text in self.problem.warnings if text not in of_gaps]

    def updated(self, changes: Any, tables: Any) -> Loop:
        return self.under(revised(self.problem, changes, tables))
