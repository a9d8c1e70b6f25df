"""The command `query`, which gives the best continuation of a history."""

import math
import re
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from ..errors import ProblemError, Stopped
from ..parallel import Team
from ..problem import limits
from ..progress import in_words
from ..run.options import Options
from ..run.record import Answer, load_record
from ..studies.query import query
from .console import Console, values


def _run(word: str) -> list[float]:
    """Return the values that one word stands for. 1×8, as the summary writes it, is eight steps at 1."""
    value, _, count = word.replace("−", "-").replace("x", "×").partition("×")
    return [float(value)] * min(int(count or 1), limits.STEPS + 1)


def _history(given: list[str]) -> Any:
    found: dict[str, list[float]] = {}
    for text in given:
        name, _, numbers = text.rpartition("=")
        if name.strip() in found:
            raise ProblemError("--history: it is given twice.\nGive it once, or as NAME=0,1,-1 once for each control.")
        try:
            found[name.strip()] = (
                [value for word in re.split(r"\s*,\s*|\s+", numbers.strip()) for value in _run(word)]
                if numbers.strip()
                else []
            )
        except ValueError:
            raise ProblemError(
                f"--history: {text!r} is not a list of numbers.\nWrite it as 0,1,-1, or as 0×19,1×4."
            ) from None
    return found[""] if set(found) == {""} else found or []


def run(team: Team, args: Namespace, console: Console) -> int:
    Options.checked(time_limit=args.time_limit)
    history, measured = _history(args.history), dict(args.measured)
    answer = query(team, load_record(args.run, {}), history, measured, args.time_limit, console)
    console.answer(answer, _lines(answer))
    if team.worker.signalled:
        return Stopped.exit_status
    if answer.value < math.inf:
        return 0
    return 3 if answer.proven else 4


def _lines(answer: Answer) -> Iterator[str]:
    if answer.value == math.inf:
        yield "This history has no admissible continuation." if answer.proven else "No continuation was found in time."
        return
    doubt = f"not proven: the best is at least {answer.lower_bound:.8g}"
    yield f"Cost to go: {answer.value:.10g}   ({'proven' if answer.proven else doubt})"
    if answer.unknowns:
        yield f"With {in_words(answer.unknowns)}"
    if answer.control:
        yield "Next: " + ", ".join(f"{name} = {value:.6g}" for name, value in answer.control.items())
        yield from (values(f"Continuation of {name}", row, 400) for name, row in answer.continuation.items())
