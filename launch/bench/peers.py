"""SCIP, and IPOPT with sum-up rounding, against vdp-mpi on the same discrete problems, each on one core."""

import json
import math
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from statistics import median

import numpy as np

from vdp_mpi import Problem
from vdp_mpi.discrete import Simulator, lower

from .models import MODELS
from .problems import BEST_KNOWN, EXAMPLES, FIELD_SECONDS, HERE, LARGE, Document
from .runs import solve, warm

PROOF_SECONDS = 30
REPEATS = 5
TOLERANCE = 1e-4  # in the cost, since SCIP keeps each equation only to 1e-6


def _by_ipopt(name: str, steps: int) -> tuple[list[int], float, float]:
    """Return IPOPT's rounded control, its cost and the seconds of the solve. Stop unless we get that cost too."""
    from . import ipopt  # the peers are installed only on request

    model, discrete = MODELS[name](steps), lower(Problem.from_dict(LARGE[name] | {"steps": steps}))
    history, seconds = ipopt.solve(model)
    theirs, ours = model.cost(history), Simulator(discrete)(discrete.held(np.array(history))).cost()
    if not math.isclose(theirs, ours, rel_tol=1e-9):
        raise SystemExit(f"{name}: IPOPT's model gives {theirs}, and the package {ours}.")
    return history, ours, seconds


def peers() -> Document:
    from . import scip

    cases = {name: (name, problem["steps"]) for name, problem in LARGE.items()}
    cases |= {f"{name}, 60 steps": (name, 60) for name in ("heater", "oscillator")}
    cases |= {f"{name}, 200 steps": (name, 200) for name in LARGE}
    found = {}
    for label, (name, steps) in cases.items():
        problem = LARGE[name] | {"steps": steps}
        theirs = scip.solve(lower(Problem.from_dict(problem)), _by_ipopt(name, steps)[0], PROOF_SECONDS)
        ours = warm(problem, PROOF_SECONDS, 1)
        for one, other in (theirs, ours), (ours, theirs):
            if one["lower_bound"] > other["cost"] + TOLERANCE:
                raise SystemExit(f"{label}: one's bound is above the other's cost. SCIP: {theirs}. vdp-mpi: {ours}.")
        found[label] = {"scip": theirs, "vdp_mpi": ours}
    return found


def _example_by_scip(name: str) -> Document:
    """SCIP starts from our control after 5 s."""
    from . import scip

    problem, best = json.loads((EXAMPLES / f"{name}.json").read_text()), BEST_KNOWN[name]
    discrete, ours = lower(Problem.from_dict(problem)), solve(problem, "--time-limit", 5)
    steps = np.array(list(ours["controls"].values())).T
    history = [int(np.abs(discrete.levels.T - step).sum(axis=1).argmin()) for step in steps]
    theirs = scip.solve(discrete, history, FIELD_SECONDS)
    if not math.isclose(theirs["start"], ours["cost"], rel_tol=1e-7):
        raise SystemExit(f"{name}: SCIP's model gives {theirs['start']}, and the package {ours['cost']}.")
    if theirs["lower_bound"] > best + TOLERANCE * abs(best):
        raise SystemExit(f"{name}: SCIP's bound is above a known cost: {theirs}.")
    return theirs


def field_by_scip() -> Document:
    """SCIP uses one core, so two problems run at once, as our two ranks do."""
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        return dict(zip(BEST_KNOWN, pool.map(_example_by_scip, BEST_KNOWN)))


def _ipopt_from_start(name: str, steps: int) -> float:
    began = time.perf_counter()
    subprocess.check_output([sys.executable, "-m", "bench.ipopt", name, str(steps)], cwd=HERE.parent)
    return time.perf_counter() - began


def _cold(problem: Document, limit: float) -> Document:
    with tempfile.TemporaryDirectory() as cache:
        return solve(problem, "--time-limit", limit, VDP_MPI_CACHE=cache)


def _from_start(problem: Document, cost: float) -> float:
    """Time the command with the shortest of a rising series of limits that reaches this cost, and an empty cache."""
    for limit in 0.05 * 1.15 ** np.arange(30):
        result = _cold(problem, limit)
        if result["cost"] is not None and result["cost"] <= cost:
            return float(result["wall"])
    raise SystemExit(f"No limit up to {limit:.2g} s reaches IPOPT's cost of {cost}.")


def _warm(problem: Document, cost: float) -> float:
    """Return when the search's own record first shows this cost."""
    course = solve(problem, "--time-limit", 1)["course"]
    marks = zip(course["seconds"], course["cost"])
    return min((seconds for seconds, best in marks if best is not None and best <= cost), default=math.inf)


def _first_control(name: str, problem: Document) -> Document:
    """Each repeat runs the two in turn, so that both meet the same load on the machine."""
    solve(problem, "--time-limit", 2)  # fills the cache
    steps, warm_pairs, cold_pairs = problem["steps"], [], []
    for _ in range(REPEATS):
        _, cost, seconds = _by_ipopt(name, steps)
        cost *= 1 + 1e-12
        warm_pairs.append((seconds, _warm(problem, cost)))
        cold_pairs.append((_ipopt_from_start(name, steps), _from_start(problem, cost)))
    return {
        "cost": cost,
        "from_start": dict(zip(("ipopt", "vdp_mpi"), map(median, zip(*cold_pairs)))),
        "warm": dict(zip(("ipopt", "vdp_mpi"), map(median, zip(*warm_pairs)))),
        "cost_at_shortest_limit": _cold(problem, 0.05)["cost"],
    }


def first_control() -> Document:
    """How soon each has a control as good as that of IPOPT with rounding, at 200 steps."""
    return {name: _first_control(name, problem | {"steps": 200}) for name, problem in LARGE.items()}
