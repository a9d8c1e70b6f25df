"""IPOPT through CasADi on the relaxed problem, and then sum-up rounding.

`python -m bench.ipopt heater 200` is the cold start that is timed, so this module loads only CasADi and NumPy.
"""

import sys
from typing import Any

import casadi
import numpy as np

from .models import MODELS, Model


def _program(model: Model) -> dict[str, Any]:
    """Return the sparse program: the shares of all levels but the first, the states and, with memory, the slopes.

    Memory is one constant matrix in a graph of MX. A recurrence is quicker in SX.
    """
    steps, count = model.steps, len(model.initial)
    symbol = (casadi.MX if model.has_memory else casadi.SX).sym
    shares, x = symbol("shares", steps, len(model.levels) - 1), symbol("x", steps, count)
    u, level_cost = (own[0] + shares @ np.subtract(own[1:], own[0]) for own in (model.levels, model.level_costs))
    earlier = casadi.vertcat(casadi.DM(model.initial).T, x[:-1, :])
    slopes = casadi.horzcat(*model.slope(casadi.horzsplit(earlier), u))
    if model.has_memory:
        g = symbol("g", steps, count)
        integrals = casadi.sparsify(casadi.DM(model.weights())) @ g
        variables, equations = [shares, x, g], [x - integrals - np.tile(model.initial, (steps, 1)), g - slopes]
    else:
        variables, equations = [shares, x], [x - earlier - model.h * slopes]
    running = casadi.sumsqr(earlier - model.targets()) + casadi.sum1(level_cost)
    sums = [casadi.sum2(shares)] if shares.shape[1] > 1 else []
    return {
        "x": casadi.veccat(*variables),
        "f": model.h * running + model.terminal_weight * casadi.sumsqr(x[-1, :]),
        "g": casadi.veccat(*equations, *sums),
    }


def solve(model: Model) -> tuple[list[int], float]:
    """Return the rounded control's numbers of levels, and the seconds of the solve alone."""
    program, count = _program(model), len(model.levels)
    options = {"print_time": False, "record_time": True, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver = casadi.nlpsol("relaxed", "ipopt", program, options)
    shares = model.steps * (count - 1)
    others = program["x"].numel() - shares
    start = np.concatenate([np.full(shares, 1 / count), np.repeat(model.initial, model.steps), np.zeros(others)])
    found = solver(
        x0=start[: shares + others],
        lbx=np.repeat([0, -np.inf], [shares, others]),
        ubx=np.repeat([1, np.inf], [shares, others]),
        lbg=0,
        ubg=np.arange(program["g"].numel()) >= others,  # after the equations come the sums of shares
    )
    if not solver.stats()["success"]:
        raise SystemExit(f"IPOPT ended with {solver.stats()['return_status']}.")
    relaxed = found["x"].full()[:shares].reshape(count - 1, -1).T
    owed, history = np.zeros(count), []
    for wanted in np.column_stack([1 - relaxed.sum(axis=1), relaxed]):
        owed += wanted
        history.append(int(owed.argmax()))
        owed[history[-1]] -= 1
    return history, solver.stats()["t_wall_total"]


if __name__ == "__main__":
    chosen = MODELS[sys.argv[1]](int(sys.argv[2]))
    print(chosen.cost(solve(chosen)[0]))
