"""`--tighten`: solve, replay, give each broken constraint a margin, and solve again, until the replay breaks none.

Each set of margins makes an ordinary problem, with its work in a part of the run's folder. A search has a share of
its limits for each try. It may find a better control that breaks a constraint anew, so the last sound one is kept.
"""

import hashlib
import json
import math
from collections.abc import Callable
from typing import Any

from .. import clock
from ..analysis.backoff import Backoff, backoffs
from ..errors import Stopped
from ..problem import Problem
from ..problem.interface import with_other_margins
from ..problem.margins import KEY, can_be_tightened, conditions_of
from ..search import Limit
from ..store import RunFolder
from .guard import OVERTIME, Guard
from .methods import Attempt, Solver

MOST_ROUNDS = 12
SPARE = 1.1  # a margin is this many times what the replay asks for,
GROWTH = 1.3  # and at least this many times the one that has just failed
TRIAL, AFTER_SOUND = 0.25, 0.6  # the share of what is left of the limits: for new margins, and for ones that have held
LEAST_LEFT = 0.1  # of the limits, below which a sound control is no longer improved on

Solve = Callable[[Problem, RunFolder, Limit], Attempt]
Margins = dict[str, Backoff]


def tightened(problem: Problem, solve: Solve, solver: Solver, folder: RunFolder, limit: Limit) -> Attempt:
    """Return the last attempt whose control keeps the constraints in the replay, or else the last with a control."""
    if not (problem.is_continuous and any(map(can_be_tightened, conditions_of(problem)))):
        return solve(problem, folder, limit)
    saved = folder.load("margins") or {}
    margins = {key: Backoff(*each) for key, each in saved.items()}
    guard = Guard(solver.team.worker, solver.reporter, limit.deadline + OVERTIME / 2)
    attempts: list[Attempt] = []
    sound, share = None, TRIAL
    for _ in range(MOST_ROUNDS):
        try:
            with limit.share(share if solver.takes_turns else 1.0) as own:
                attempts.append(last := solve(_with(problem, margins), _part(folder, margins), own))
        except Stopped:  # while it was set up
            if not (attempts and solver.takes_turns):
                raise
            break
        outcome = last.outcome
        if outcome.stopped or (outcome.proven and not outcome.history):
            break
        wanted = _wanted(guard, last) if outcome.history else None
        if wanted:
            margins, share = _grown(margins, wanted), TRIAL
            folder.save("margins", margins)
            solver.reporter.note(f"The replay breaks {', '.join(wanted)}, so it is solved again with a margin.")
        else:
            sound, share = sound if wanted is None else last, AFTER_SOUND
            if outcome.history and solver.is_settled(outcome.floor, outcome.cost):
                break
        if limit.is_reached or (sound and limit.share_left < LEAST_LEFT):
            break
    return _chosen(attempts, sound, solver)


def _wanted(guard: Guard, attempt: Attempt) -> Margins | None:
    """Return None if there was no time to find out."""

    def find() -> Margins | None:
        found = backoffs(attempt.problem, attempt.controls)
        clock.spend()  # a replay that a limit has cut short must not decide anything
        return found

    return guard.attempt(find, lambda reason: None)


def _grown(margins: Margins, wanted: Margins) -> Margins:
    grown = dict(margins)
    for key, new in wanted.items():
        old = margins.get(key, Backoff(0.0, math.inf))
        least = old.amount * (GROWTH if new.after >= old.after else 1)
        grown[key] = Backoff(float(f"{max(SPARE * new.amount, least):.3g}"), min(new.after, old.after))
    return grown


def _with(problem: Problem, margins: Margins) -> Problem:
    """Return the problem with these margins, or with its own where those are wider."""
    if not margins:
        return problem
    formulas: dict[str, Any] = {each["constraint"]: each["margin"] for each in problem.document.get(KEY, [])}
    for key, (amount, after) in margins.items():
        is_always = after < problem.start or not key.startswith("constraints")
        formula = f"{amount}" if is_always else f"where(t > {after:.12g}, {amount}, 0)"
        formulas[key] = f"max({formulas[key]}, {formula})" if key in formulas else formula
    return with_other_margins(problem, [{"constraint": key, "margin": each} for key, each in formulas.items()])


def _part(folder: RunFolder, margins: Margins) -> RunFolder:
    name = hashlib.sha256(json.dumps(margins).encode()).hexdigest()[:16]
    return folder.part(f"margins-{name}") if margins else folder


def _chosen(attempts: list[Attempt], sound: Attempt | None, solver: Solver) -> Attempt:
    last = attempts[-1]
    if last.outcome.stopped and not solver.takes_turns:
        return last
    best = sound or next((each for each in reversed(attempts) if each.outcome.history), last)
    if not sound and best is not last and not last.outcome.stopped:
        found = "no control is admissible" if last.outcome.proven else "no admissible control was found"
        solver.reporter.warn(f"--tighten gave up: with the margins that the replay asks for, {found}.")
    return best.with_outcome(resumed=attempts[0].outcome.resumed, stopped=last.outcome.stopped)
