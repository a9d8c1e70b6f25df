"""The polish of a run: each start in turn, and the replay of the best outcome, all within SECONDS."""

from functools import partial

import numpy as np

from .. import clock
from ..analysis.polish import Polish, polish
from ..analysis.refinement import Refinement
from ..analysis.replay import no_replay, replay, replay_warning, violation_warning
from ..arrays import Floats
from ..discrete import Discrete
from ..problem import Problem
from .controls import by_name, stage_times
from .guard import Guard
from .record import Polished

SECONDS = 29.5  # which leaves time to reach a checkpoint and to write the result within 30
FOR_REPLAY = 4.0


def polished(guard: Guard, problem: Problem, discrete: Discrete, starts: list[Floats]) -> Polished | None:
    """Return the best that comes of these starts, which need not be admissible."""
    guard.reporter.progress("Polishing", None)
    guard, found = guard.until(clock.now() + SECONDS), []
    for done, start in enumerate(starts):
        share = (guard.deadline - FOR_REPLAY - clock.now()) / (len(starts) - done)
        step = partial(polish, problem, discrete, start)
        found.append(guard.until(clock.now() + share).attempt(step, partial(Polish, None, False)))
    guard.reporter.warn(*_shortfall(found))
    answers = [each.answer for each in found if each.answer]
    if not answers:
        return None
    best = min(answers, key=lambda answer: answer.path.costs().sum())
    problem, path = best.problem, best.path
    states, controls = by_name(problem, path)
    replayed = guard.attempt(lambda: replay(Refinement(problem), path), no_replay)
    whose = "the polished control"
    guard.reporter.warn(*replay_warning(replayed, whose), *violation_warning(problem, replayed, whose))
    return Polished(float(path.costs().sum()), controls, states, replayed, problem.chosen, stage_times(problem))


def _shortfall(found: list[Polish]) -> list[str]:
    """Return a warning unless the polish ran to its end and improved on a start."""
    cut_short = next((each.cut_short for each in found if each.cut_short), None)
    cut_short = cut_short and cut_short.replace("the time limit", "its limit of 30 s")
    if any(each.is_improved for each in found):
        return [f"The polish is unfinished, so a better control may lie nearby: {cut_short}."] if cut_short else []
    if not found:
        reason = "it has no control to start from; give it one with --guess"
    elif not any(each.can_move for each in found):
        reason = "no control or unknown has min and max, and can move"
    else:
        better = "better " if any(each.answer for each in found) else ""
        reason = cut_short or f"no {better}admissible control was found nearby"
    return [f"Polishing changed nothing: {reason}."]


def within_limits(problem: Problem, guess: Floats | None) -> list[Floats]:
    """Return the guess as a start for the polish: each control within its min and max, or on its nearest value."""
    if guess is None:
        return []
    rows = [
        np.clip(row, *control.span) if control.span else control.levels[control.nearest_levels(row)]
        for control, row in zip(problem.controls, guess)
    ]
    return [np.array(rows)]
