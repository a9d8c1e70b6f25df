"""The search: what it proves, and the gaps that it leaves."""

from statistics import median

from .problems import LARGE, Document, heater
from .runs import solve


def search_once(problem: Document, seconds: float, ranks: int) -> Document:
    result = solve(problem, "--method", "search", "--time-limit", seconds, ranks=ranks)
    return {key: result[key] for key in ("status", "cost", "lower_bound", "nodes")} | {
        "seconds": result["seconds"]["solve"]
    }


def search() -> Document:
    pairs = [[search_once(heater(80), 10, ranks)["nodes"] for ranks in (1, 2)] for _ in range(5)]
    return {
        "own_sizes": {name: search_once(problem, 20, 2) for name, problem in LARGE.items()},
        "longer": {
            f"{name}, {steps} steps": search_once(LARGE[name] | {"steps": steps}, 20, 2)
            for name in ("heater", "oscillator")
            for steps in (40, 50, 60)
        },
        "200_steps": {name: search_once(problem | {"steps": 200}, 10, 2) for name, problem in LARGE.items()},
        "nodes_two_against_one": median(two / one for one, two in pairs),
    }
