"""SCIP, and IPOPT with sum-up rounding, against vdp-mpi on the same discrete problems, each on one core."""

import math
import subprocess
import sys
import tempfile
import time
from statistics import median

import numpy as np

from vdp_mpi import Problem
from vdp_mpi.discrete import Simulator, lower

from .models import MODELS
from .problems import HERE, LARGE, Document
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


def _ipopt_from_start(name: str, steps: int) -> float:
    began = time.perf_counter()
    subprocess.check_output([sys.executable, "-m", "bench.ipopt", name, str(steps)], cwd=HERE.parent)
    return time.perf_counter() - began


def _seconds_to_reach(problem: Document, cost: float, cold: bool) -> float | None:
    """By the shortest of a rising series of time limits that gets there."""
    for limit in 0.1 * 1.2 ** np.arange(20):
        with tempfile.TemporaryDirectory() as cache:
            result = solve(problem, "--time-limit", limit, **({"VDP_MPI_CACHE": cache} if cold else {}))
        if result["cost"] is not None and result["cost"] <= cost:
            return result["seconds"]["solve"] + (result["seconds"]["setup"] if cold else 0)
    return None


def first_control() -> Document:
    """How soon each has a control as good as that of IPOPT with rounding, at 200 steps."""
    found = {}
    for name, problem in LARGE.items():
        problem = problem | {"steps": 200}
        from_start = median(_ipopt_from_start(name, 200) for _ in range(REPEATS))
        _, costs, seconds = zip(*(_by_ipopt(name, 200) for _ in range(REPEATS)))
        cost = costs[0] * (1 + 1e-12)
        cold = _seconds_to_reach(problem, cost, cold=True)
        built = solve(problem, "--time-limit", 0.01, "--backend", "c")
        start_up = built["wall"] - built["seconds"]["total"]
        found[name] = {
            "cost": cost,
            "from_start": {"ipopt": from_start, "vdp_mpi": cold and cold + start_up},
            "warm": {"ipopt": median(seconds), "vdp_mpi": _seconds_to_reach(problem, cost, cold=False)},
        }
    return found
