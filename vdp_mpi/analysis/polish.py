"""Free the controls and unknowns with min and max from their levels. The outcome is a local optimum, never a proof."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..discrete import Discrete, Trajectory
from ..errors import Stopped
from ..problem import Problem
from .optimisers import minimise
from .program import NonlinearProgram, OtherProblem


@dataclass(frozen=True)
class Candidate:
    """An admissible control. The problem has the unknowns' values."""

    problem: Problem
    path: Trajectory


@dataclass(frozen=True)
class Polish:
    answer: Candidate | None
    """It costs no more than the start, and is the start itself if that is admissible and nothing better was found."""
    is_improved: bool
    cut_short: str | None = None
    """What ended the optimiser before it was done."""
    can_move: bool = True


@np.errstate(all="ignore")
def polish(problem: Problem, discrete: Discrete, start: Floats) -> Polish:
    """Descend from `start`, which need not be admissible. At a limit of the clock, return the best so far."""
    program = NonlinearProgram(problem, discrete, start)
    can_move, cut_short = bool(len(program.start.z)), None
    try:
        with warnings.catch_warnings(action="ignore"):
            if can_move:
                minimise(program)
    except Stopped as stop:
        cut_short = stop.in_a_clause
    except OtherProblem as error:
        cut_short = f"it reached values of the unknowns that {error}"
    best = program.best
    answer = Candidate(best.case.problem, best.path) if best else None
    return Polish(answer, best not in (None, program.start), cut_short, can_move)
