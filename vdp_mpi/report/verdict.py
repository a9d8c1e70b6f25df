"""The words that lead the summary and the report: the answer, and how far to trust it."""

import math

from ..analysis.replay import Replay
from ..problem import Problem
from ..progress import in_words, plural
from ..run.record import Record


def replayed(replay: Replay | None) -> str:
    if replay is None or replay.cost is None or replay.error is None:
        return "continuous problem: unknown"
    error = max(replay.error, 1e-9 * abs(replay.cost))
    digits = max(math.ceil(math.log10(abs(replay.cost) / error)) + 1, 2) if replay.cost else 1
    text = f"continuous problem: {replay.cost:.{digits}g} ± {error:.1e}"
    return f"{text}, but it breaks a constraint by {replay.worst_violation:.3g}" if replay.violated else text


def _cost(problem: Problem, cost: float | None, replay: Replay | None) -> str:
    return f"cost {cost:.10g}   ({replayed(replay)})" if problem.is_continuous else f"cost {cost:.10g}"


def verdict(problem: Problem, result: Record) -> list[str]:
    lines = []
    if result.polished:
        lines.append(f"Polished, not proven: {_cost(problem, result.polished.cost, result.polished.replay)}")
    lines += _on_levels(problem, result)
    if result.polished and result.polished.unknowns:
        lines.append(f"Polished: {in_words(result.polished.unknowns)}")
    if result.unknowns:
        lines.append(in_words(result.unknowns))
    return [*lines, result.reason] if result.reason else lines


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
        return [f"No admissible control was found yet {grid}.", bound] if result.method == "search" else []
    if result.lower_bound is not None:
        gap = result.cost - result.lower_bound
        bound += f" The gap is {gap:.3g}, or {gap / max(abs(result.cost), abs(result.lower_bound), 1e-300):.2%}."
    return [f"Best found {grid}, not proven: {_cost(problem, result.cost, result.replay)}", bound]
