"""The words that lead the summary and the report: the answer, and how far to trust it."""

import math

from ..analysis.replay import Replay
from ..problem import Problem
from ..progress import in_words, plural, with_error
from ..run.methods import SOLVERS
from ..run.record import Polished, Record


def replayed(replay: Replay | None) -> str:
    if replay is None or replay.cost is None or replay.error is None:
        return "continuous problem: unknown"
    text = f"continuous problem: {with_error(replay.cost, replay.error)}"
    return f"{text}, but it breaks a constraint by {replay.worst_violation:.3g}" if replay.violated else text


def _two_digits(number: float) -> str:
    return f"{float(f'{number:.2g}'):g}"


def _cost(problem: Problem, cost: float | None, replay: Replay | None) -> str:
    return (
        f"cost {cost:.10g}   ({replayed(replay)})"
        if problem.is_continuous and not problem.is_under_way
        else f"cost {cost:.10g}"
    )


def improvement(result: Record) -> Polished | None:
    """Return the polished answer, unless it is just the one on the levels."""
    return result.polished if result.polished and result.polished.cost != result.cost else None


def verdict(problem: Problem, result: Record) -> list[str]:
    lines = []
    if polished := improvement(result):
        lines += [
            f"Polished, not proven: {_cost(problem, polished.cost, polished.replay)}",
            in_words(polished.unknowns),
        ]
    lines += [*_on_levels(problem, result), in_words(result.unknowns), _margins(result), result.reason or ""]
    if timeline := problem.timeline:
        lines.append(f"From {timeline.timestamp(problem.start)} to {timeline.timestamp(problem.end)}")
    return list(filter(None, lines))


def _margins(result: Record) -> str:
    if not result.margins:
        return ""
    margins = "; ".join(f"{key} by {margin}" for key, margin in result.margins.items())
    return f"The status and the bound belong to the tightened problem: {margins}."


def _on_levels(problem: Problem, result: Record) -> list[str]:
    levels = math.prod(len(control.levels) for control in problem.controls)
    grid = f"over {plural(problem.steps, 'step')} and {plural(levels, 'level')}"
    if problem.unknowns:
        count = math.prod(len(unknown.levels) for unknown in problem.unknowns)
        grid = f"{grid.replace(' and', ',')} and {plural(count, 'choice')} of {', '.join(problem.chosen)}"
    if problem.finds_substeps:
        grid += f", with {plural(result.substeps or 1, 'substep')}"
    if result.status == "infeasible":
        return [f"Infeasible {grid}."]
    if result.status == "optimal":
        return [f"Optimal {grid}: {_cost(problem, result.cost, result.replay)}"]
    bound = "No lower bound is known."
    if result.lower_bound is not None:
        bound = f"No control on the levels costs less than {result.lower_bound:.8g}."
    if result.cost is None:
        has_looked = SOLVERS[result.method].takes_turns  # a sweep that is stopped knows of no control either way
        return [f"No admissible control was found yet {grid}.", bound] if has_looked else []
    if result.lower_bound is not None:
        gap = result.cost - result.lower_bound
        share = gap / max(abs(result.cost), abs(result.lower_bound), 1e-300)
        bound += f" The gap is {_two_digits(gap)}, or {_two_digits(100 * share)} %."
    return [f"Best found {grid}, not proven: {_cost(problem, result.cost, result.replay)}", bound]
