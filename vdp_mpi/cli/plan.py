"""The command `plan`, which forecasts the time, memory and disk of a sweep."""

import math
from argparse import Namespace
from collections.abc import Iterator

from ..parallel import Team, launched_size
from ..progress import in_bytes, in_count, in_time, plural
from ..run.methods import SOLVERS
from ..studies.plan import Plan, plan
from .arguments import options_of, problem_of
from .console import Console, stage_table


def run(team: Team, args: Namespace, console: Console) -> int:
    options, problem = options_of(args), problem_of(args)
    console.warn(*problem.warnings)
    found = plan(team, problem, options, args.ranks or launched_size(), console)
    console.answer(found, _lines(found))
    return 0


def _lines(found: Plan) -> Iterator[str]:
    solver = SOLVERS[found.method]
    if solver.takes_turns:
        limit = f"It stops after {in_time(found.seconds)}." if found.seconds < math.inf else "Give it a --time-limit."
        yield f"A search has no forecast: its time depends on its bounds. {limit} To compare, the sweep:"
    time = in_time(found.full_seconds) if found.full_seconds < math.inf else "over 1e308 s"
    yield f"Forecast: {in_count(found.histories)} histories in {time} on {plural(found.ranks, 'core')}."
    if found.histories >= solver.most_histories:
        yield "That is more than the 2^63 histories that --method full accepts. Use --method search."
    memory = f"Memory: {in_bytes(found.memory_per_rank)} a rank.  " if found.memory_per_rank else ""
    yield f"{memory}Disk: {in_bytes(found.disk)}."
    yield f"An hour is enough for {plural(found.steps_in_an_hour, 'step')}" + (
        " or more." if found.steps_in_an_hour >= 1000 else "."
    )
    most = f"More than {plural(found.useful_ranks, 'rank')} will not help"
    if found.useful_ranks > 1e6:
        yield "There is work for over a million ranks."
    else:
        yield f"{most}. Largest overhead: {found.bottleneck}."
    paper, corrected, ours = map(in_count, found.operations.values())
    yield f"Operations: {ours} here; by Belbas's (5.1)-(5.5), {paper} as printed and {corrected} corrected."
    if found.ranges is None:
        yield "X_rel is empty: no history keeps the constraints."
    for name, (low, high) in (found.ranges or {}).items():
        useful = min(abs(low), abs(high)) < 1e100
        yield f"Reachable range, X_rel of {name}: " + (
            f"{low:.4g} to {high:.4g}" if useful else "no finite range was found"
        )
    yield "\n" + stage_table(found.stages)
