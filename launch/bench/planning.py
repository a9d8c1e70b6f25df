"""The planner: how good a closed loop is in a short time, and how its plans age."""

import json
import math
import mmap
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

import vdp_mpi

from .problems import EXAMPLES, Document

HEAT_PUMP_BEST = 1131.8849  # the best known, from searches of minutes
AGES = 100, 1_000, 10_000
PLAN_EVERY = 10  # steps, on the way to those ages

# Two kernels that never forget, a delay, a dwell time and a forecast
LONG_MEMORY = {
    "horizon": 6,
    "steps": 12,
    "scheme": "midpoint",
    "tables": {"price": {"at": [0, 6], "values": [1, 1.2]}},
    "states": {
        "x": {"initial": 0, "order": 0.5, "derivative": "1.5*u - 0.5*x - 0.3*delayed(x, 1)", "before": 0},
        "wall": {"initial": 0, "kernel": "exp(-0.4/(t-s))/(t-s)", "integrand": "-0.05*u"},
    },
    "controls": {"u": {"values": [0, 1], "min_dwell": 1}},
    "running_cost": "(x + wall - 0.6 - 0.3*sin(t))^2 + 0.05*price(t)*u",
}


def closed_loop() -> Document:
    """The heat pump to a fixed end, at 0.3 s a plan."""
    path = EXAMPLES / "heatpump.json"
    planner, applied, seconds = vdp_mpi.Planner(path, receding=False, time_limit=0.3), [], []
    for _ in range(json.loads(path.read_text())["steps"]):
        began = time.perf_counter()
        applied.append(planner.plan().controls["on"][0])
        seconds.append(time.perf_counter() - began)
        planner.advance(applied[-1])
    cost = vdp_mpi.simulate(path, {"on": applied}).cost
    times = {"first": seconds[0], "median": median(seconds[1:]), "longest": max(seconds[1:])}
    return {"cost": cost, "above_best": cost / HEAT_PUMP_BEST - 1, "seconds": times}


def _go_on(planner: vdp_mpi.Planner, steps: int, rng: np.random.Generator) -> float:
    """Take a forecast and plan, then apply and measure for these steps. Return the CPU seconds of all that."""
    began, times = time.process_time(), planner.time + np.arange(7)
    planner.update(tables={"price": (times, 1 + 0.3 * np.sin(times / 4))})
    plan = planner.plan()
    for k in range(steps):
        planner.advance(0.95 * plan.controls["u"][k], {"x": plan.states["x"][k + 1] + rng.normal(0, 0.01)})
    return time.process_time() - began


def _resident_bytes() -> float:
    statm = Path("/proc/self/statm")
    return int(statm.read_text().split()[1]) * mmap.PAGESIZE if statm.exists() else math.nan


def long_loop() -> Document:
    """One planner goes through every step. Copies of it at each age are then timed in turn."""
    planner, rng, found = vdp_mpi.Planner(LONG_MEMORY), np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as folder:
        for age in range(PLAN_EVERY, AGES[-1] + 1, PLAN_EVERY):
            _go_on(planner, PLAN_EVERY, rng)
            if age in AGES:
                found[age] = {"resident_mb": _resident_bytes() / 1e6}
                planner.save(path := Path(folder, f"{age}.json"))
                found[age]["saved_kb"] = path.stat().st_size / 1e3
        copies = {age: vdp_mpi.Planner.load(Path(folder, f"{age}.json")) for age in AGES}
    rounds = np.array([[_go_on(copy, 1, rng) for copy in copies.values()] for _ in range(21)])
    for age, seconds in zip(AGES, rounds.T):
        found[age]["seconds"] = median(seconds)
    return {"by_age": found, "ratio": median(rounds[:, -1] / rounds[:, 0])}
