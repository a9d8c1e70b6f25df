"""`scale`: the same solve on several numbers of ranks, each repeated, through a launcher; and a sweep's points."""

import json
import math
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import ProblemError, RunError
from ..parallel import Team
from ..problem import Problem, as_problem
from ..progress import Reporter, plural
from ..run.files import write_json
from ..run.options import Options
from ..store import environment
from ..sweep import StageRow
from ..sweep.forecast import forecast
from .plan import measure, sweeps_of


@dataclass(frozen=True)
class SweepPoint:
    ranks: int
    steps: int
    histories: int
    seconds: float
    """The median of `repeats`."""
    repeats: list[float]
    speedup: float
    efficiency: float
    """Histories per rank-second, against the first point."""
    oversubscribed: bool
    stages: list[StageRow]


@dataclass(frozen=True)
class Foreseen:
    """A point of the cost model, not a measurement. `master`, `join` and `top` are as in Forecast."""

    ranks: int
    steps: int
    histories: int
    seconds: float
    speedup: float
    efficiency: float
    master: float
    join: float
    top: float
    bottleneck: str


def _gain(first: SweepPoint, ranks: int, histories: int, seconds: float) -> tuple[float, float]:
    speedup = histories / first.histories * first.seconds / seconds
    return speedup, speedup * first.ranks / ranks


def cores() -> int:
    """Return the number of cores in the allocation, or else in this machine."""
    for name in "SLURM_NTASKS", "PBS_NP":
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    with suppress(KeyError, OSError):
        return len(Path(os.environ["PBS_NODEFILE"]).read_text().split())
    return int(environment()["hardware"]["cores"])


def _histories(problem: Problem) -> int:
    return max(sweeps_of(problem)[0], 1)


def grown(problem: Problem, factor: float) -> Problem:
    """Return the problem with the steps whose histories come nearest to `factor` times as many."""
    wanted = math.log(_histories(problem) * factor)
    tried = {problem: math.log(_histories(problem))}
    for steps in range(problem.steps + 1, 4 * problem.steps + 64):
        if max(tried.values()) >= wanted:
            break
        with suppress(ProblemError):  # an event may not fit this grid
            finer = as_problem(problem, {"steps": steps})
            tried[finer] = math.log(_histories(finer))
    return min(tried, key=lambda found: abs(tried[found] - wanted))


@dataclass(frozen=True)
class Study:
    team: Team
    options: Options
    folder: Path
    launcher: str
    """The launcher's command, with {ranks} where the number goes."""
    reporter: Reporter

    def results(self, problems: list[Problem], ranks: list[int], repeats: int) -> Iterator[tuple[int, Any]]:
        """Solve each point's problem on its ranks, `repeats` times. Yield the point's number, and its result.json."""
        for repeat in range(repeats):  # in rounds, so that a drift of the machine falls on all points alike
            for k, count in enumerate(ranks):
                self.reporter.progress(
                    f"Round {repeat + 1} of {repeats}: {plural(count, 'rank')}", (repeat + k / len(ranks)) / repeats
                )
                yield k, self._solve(problems[k], count)

    def run(self, problem: Problem, ranks: list[int], weak: bool, repeats: int) -> list[SweepPoint]:
        problems = [grown(problem, count / ranks[0]) if weak else problem for count in ranks]
        results: list[list[Any]] = [[] for _ in ranks]
        for k, result in self.results(problems, ranks, repeats):
            results[k].append(result)
        points: list[SweepPoint] = []
        for count, solved, found in zip(ranks, problems, results):
            times = [result["seconds"]["solve"] for result in found]
            seconds, histories = sorted(times)[(repeats - 1) // 2], _histories(solved)
            gain = _gain(points[0], count, histories, seconds) if points else (1.0, 1.0)
            stages = [StageRow(**row) for row in found[times.index(seconds)]["stages"]]
            points.append(SweepPoint(count, solved.steps, histories, seconds, times, *gain, count > cores(), stages))
        return points

    def foresee(self, problem: Problem, first: SweepPoint, ranks: list[int], weak: bool) -> list[Foreseen]:
        points, measured = [], {}
        for count in ranks:
            solved = grown(problem, count / first.ranks) if weak else problem
            if solved not in measured:
                measured[solved] = measure(self.team, solved, self.options, count, self.reporter)
            schedule, rates = measured[solved]
            found = forecast(replace(schedule, ranks=count), rates)
            histories, sweeps = sweeps_of(solved)
            seconds, master, join, top = (
                sweeps * part for part in (found.seconds, found.master, found.join, found.top)
            )
            gain = _gain(first, count, histories, seconds)
            points.append(Foreseen(count, solved.steps, histories, seconds, *gain, master, join, top, found.bottleneck))
        return points

    def _solve(self, problem: Problem, ranks: int) -> Any:
        options = self.options
        flags = ["--method", options.method, "--backend", options.backend, "--json"]
        flags += ["--store-limit", "all" if options.store_limit is None else str(options.store_limit)]
        flags += [
            f"--{name}={value}"
            for name, value in [
                ("grain", options.grain),
                ("time-limit", options.time_limit),
                ("gap", options.gap),
                ("work-limit", options.work_limit),
                ("seed", options.seed),
                ("guess", options.guess),
            ]
            if value
        ]
        env = dict(os.environ, PATH=os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]))
        if ranks > cores():
            env |= {"OMPI_MCA_rmaps_base_oversubscribe": "1", "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
        with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
            write_json(Path(scratch, "problem.json"), problem.document)
            solve = [sys.executable, "-m", "vdp_mpi", f"{scratch}/problem.json", "--out", f"{scratch}/run", *flags]
            try:
                launcher = shlex.split(self.launcher.replace("{ranks}", str(ranks)))
                done = subprocess.run(
                    launcher + solve,
                    env=env,
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    text=True,
                    errors="replace",
                )
            except (OSError, ValueError) as error:
                cure = "Name one with --launcher 'srun -n {ranks}', or install vdp-mpi with the extra [mpich]."
                raise ProblemError(f"--launcher: cannot start {self.launcher!r}: {error}.\n{cure}") from None
            self.team.check(math.inf)
            if done.returncode not in (0, 3, 4):  # a control, a proof that there is none, or a search at its limit
                said = done.stderr.strip()[-1500:]
                raise RunError(f"The run on {plural(ranks, 'rank')} ended with status {done.returncode}:\n{said}")
            result = json.loads(Path(scratch, "run", "result.json").read_bytes())
        if result["ranks"] != ranks:
            raise ProblemError(
                f"--launcher: it started {plural(result['ranks'], 'rank')}, not {ranks}.\nWrite {{ranks}} in it."
            )
        return result
