"""The search: what it proves, and the gaps that it leaves."""

import json
import math
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from scipy import optimize, sparse

from .problems import (
    BEST_KNOWN,
    EXAMPLES,
    FIELD_SECONDS,
    HERE,
    LARGE,
    MIDPOINT_HEATER,
    NEEDLE,
    REFERENCES,
    Document,
    heater,
    one_state,
)
from .runs import outcome, search_once, solve, sweep, warm


def search() -> Document:
    problems = dict(LARGE)
    problems |= {f"{name}, 60 steps": LARGE[name] | {"steps": 60} for name in ("heater", "oscillator")}
    problems |= {"midpoint heater, 40 steps": MIDPOINT_HEATER, "needle": NEEDLE}
    problems |= {f"{name}, 200 steps": problem | {"steps": 200} for name, problem in LARGE.items()}
    found = {name: warm(problem, 20, 2) for name, problem in problems.items()}
    return found | {"needle_against_sweep": found["needle"]["seconds"] / sweep(NEEDLE, ranks=2)}


def literature() -> Document:
    found = {}
    for name, reference in REFERENCES.items():
        problem = json.loads((HERE / "literature" / f"{name}.json").read_text())
        is_continuous = any("min" in control for control in problem["controls"].values())
        found[name] = search_once(problem, 10, 2, *(["--polish"] if is_continuous else [])) | {"reference": reference}
    return found


def field(seconds: float = FIELD_SECONDS, ranks: int = 2) -> Document:
    """Models as their users write them. These were used in development. docs/gallery.py plots the controls."""
    found = {}
    for name in BEST_KNOWN:
        problem = json.loads((EXAMPLES / f"{name}.json").read_text("utf-8"))
        result = solve(problem, "--method", "search", "--time-limit", seconds, ranks=ranks)
        controls = {key: " ".join(f"{value:.15g}" for value in values) for key, values in result["controls"].items()}
        found[name] = outcome(result) | {"limit": seconds, "ranks": ranks, "controls": controls}
    return found


def _searches_in(folder: str, seconds: float) -> Document:
    files = sorted((HERE / folder).glob("*.json"))
    return {file.stem: search_once(json.loads(file.read_text("utf-8")), seconds, 2) for file in files}


def further() -> Document:
    """More models that were used in development, with a shorter limit."""
    return _searches_in("further", FIELD_SECONDS / 3)


def held_out() -> Document:
    """Models from other fields, to which nothing was tuned."""
    return _searches_in("held-out", FIELD_SECONDS)


def _costs_by_seed(file: Path, seeds: int, seconds: float, ranks: int) -> list[float]:
    problem = json.loads(file.read_text("utf-8"))
    runs = (solve(problem, "--time-limit", seconds, "--seed", seed, ranks=ranks) for seed in range(seeds))
    return [math.inf if run["cost"] is None else run["cost"] for run in runs]


def quality() -> Document:
    """The worst of five seeds after 5 s on one rank, as a share above the best known cost."""
    worst = {name: max(_costs_by_seed(EXAMPLES / f"{name}.json", 5, 5, 1)) for name in BEST_KNOWN}
    return {name: (worst[name] - best) / abs(best) for name, best in BEST_KNOWN.items()}


def narrow_basin() -> Document:
    """How many of twenty seeds bring the F-8 to level flight in 10 s. Its wide basin ends at a cost of 0.023."""
    costs = {ranks: _costs_by_seed(HERE / "literature/f8.json", 20, 10, ranks) for ranks in (1, 2)}
    return {ranks: {"found": sum(cost < 1e-4 for cost in own), "worst": max(own)} for ranks, own in costs.items()}


def _loads_by_highs(price: np.ndarray, problem: Document) -> float:
    """The variables are the boiler's 96 binaries, and then the pool's."""
    power = np.array([3, 0.75])
    needs = optimize.LinearConstraint(sparse.kron(np.diag(power / 4), np.ones((1, 96))), [12, 4.5])
    feeder = optimize.LinearConstraint(sparse.kron(power, sparse.eye(96)), ub=3.5)
    return _milp(np.kron(power / 4, price), [needs, feeder], 1, (0, 1))


def _tank_by_highs(price: np.ndarray, problem: Document) -> float:
    """The variables are the heater's 96 binaries, and then the temperature after each step."""
    draws, times = problem["tables"]["draw"], np.arange(96) / 4
    draw = np.array(draws["values"])[np.searchsorted(draws["at"], times, "right") - 1]
    gains = 0.005 * 18 - draw / 4 + 0.995 * 50 * (times == 0)
    balance = sparse.hstack([-3 * sparse.eye(96), sparse.eye(96) - 0.995 * sparse.eye(96, k=-1)])
    bounds = np.repeat([0, 45, 50], [96, 95, 1]), np.repeat([1, 62], 96)
    costs = np.append(0.7 * price, np.zeros(96))
    return _milp(costs, [optimize.LinearConstraint(balance, gains, gains)], np.repeat([1, 0], 96), bounds)


def _milp(costs: np.ndarray, constraints: list[optimize.LinearConstraint], is_whole: Any, bounds: Any) -> float:
    options = {"mip_rel_gap": 1e-9, "time_limit": 60}
    return optimize.milp(costs, integrality=is_whole, bounds=bounds, constraints=constraints, options=options).fun


def schedules() -> Document:
    found = {}
    for name, by_highs in ("loads96", _loads_by_highs), ("tank96", _tank_by_highs):
        problem = json.loads((HERE / "schedules" / f"{name}.json").read_text())
        price, pairs = np.array(problem["tables"]["price"]["values"][:96]), []
        for _ in range(3):
            began, theirs = time.perf_counter(), by_highs(price, problem)
            pairs.append((time.perf_counter() - began, warm(problem, 60, 1)))
            if not math.isclose(theirs, pairs[-1][1]["cost"], rel_tol=1e-6):
                raise SystemExit(f"{name}: HiGHS gives {theirs}, and the package {pairs[-1][1]['cost']}.")
        found[name] = pairs[-1][1] | {
            "highs_seconds": median(seconds for seconds, _ in pairs),
            "ratio": median(ours["seconds"] / seconds for seconds, ours in pairs),
        }
    return found


def no_memory() -> Document:
    """The time to a gap of 0.1 %, and the power of N with which it grows."""
    found = {steps: search_once(one_state(steps), 200, 1, "--gap", "0.001") for steps in (100, 300, 1000)}
    return {"by_steps": found, "power": math.log10(found[1000]["seconds"] / found[100]["seconds"])}


def long_memory() -> Document:
    """The heater's time to a gap of 5 %, its power of N, and the gap and the memory after a minute at 2,000 steps."""
    found = {steps: search_once(heater(steps), 200, 1, "--gap", "0.05") for steps in (100, 300, 1000)}
    power, longest = math.log10(found[1000]["seconds"] / found[100]["seconds"]), solve(heater(2000), "--time-limit", 60)
    return {
        "by_steps": found,
        "power": power,
        "at_2000": {key: longest[key] for key in ("cost", "lower_bound", "peak")},
    }
