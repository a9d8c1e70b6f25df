"""Quadratic value functions, from Bellman's inequalities."""

import random

import numpy as np
import pytest
from helpers.bounds import equipped, first_admissible, middling, take_step, tightened, worst_excess
from helpers.seeds import seeds

from vdp_mpi.search import Instance
from vdp_mpi.search.merging.quadratic import QuadraticValueFunctions
from vdp_mpi.search.merging.semidefinite import ArcMatrices, InteriorPoint


def switched_problem(seed):
    """Linear for each level, with a quadratic cost that need not be convex, on any scale."""
    rng = random.Random(seed)
    unit, shift = 10.0 ** rng.randint(-4, 4), rng.choice([0, 0, 300])
    x = f"(x/{unit} - {shift})"
    drift = rng.choice([f"sin(t) - u*{x}", f"u - v - {x}/3", f"(1 - 2*u)*{x} + v", "prev(u) - 0.4"])
    memory = rng.choice([{"derivative": f"{x} - u*v"}, {"kernel": "exp(s-t)*cos(2*(t-s))", "integrand": f"{x} + u"}])
    cost = rng.choice([f"-u*{x}^2", f"({x} - cos(t))^2 + v^2/10", f"{x}*v + u/5", f"(v - 1)^2*(1 + u) - {x}"])
    return {
        "horizon": rng.choice([2, 5]),
        "steps": 7,
        "scheme": rng.choice(["euler", "midpoint"]),
        "states": {
            "x": {"initial": unit * (shift + 0.5), "derivative": f"{unit}*({drift})"},
            "v": {"initial": 0} | memory,
        },
        "controls": {"u": {"values": [0, 1]} | rng.choice([{}, {}, {"max_switches": 2}, {"min_dwell": 1.5}])},
        "running_cost": f"{10.0 ** rng.randint(-6, 6)}*({cost})",
        "terminal_cost": rng.choice([0, 0, "v^2", "-v"]),
        "constraints": rng.choice([[], [], ["v <= 2"], ["u <= 1 - (t > 3)*(t < 3.9)"]]),
    }


@pytest.mark.parametrize("seed", seeds(0, 16))
def test_quadratic_value_functions_bound_every_node(seed):
    problem, costs = first_admissible(switched_problem, seed)
    team, discrete = equipped(problem)
    known = tightened(team, middling(discrete, costs, seed), 1)
    known.floor, known.work = -np.inf, 1e9
    part = QuadraticValueFunctions(Instance(team.worker.kernel), known)
    assert part.applies()
    take_step(part, team.worker)
    bound, size = known.bounds[part.name], max(abs(cost) for cost in costs.values() if cost < np.inf)
    assert not known.refuted and bound.value <= min(costs.values()) + 1e-12 * size
    assert worst_excess(team.worker.kernel, bound, costs) <= 1e-10 * size


def test_with_one_arc_in_a_stage_the_programme_gives_the_cost_of_the_one_history():
    rng, steps = np.random.default_rng(0), 12
    cost, onward = rng.normal(size=(steps, 3, 3)), 0.6 * rng.normal(size=(steps, 3, 3))
    cost, onward[:, 0] = cost + cost.transpose(0, 2, 1), [1, 0, 0]
    z, total = np.array([1.0, 0, 0]), 0.0
    for own, step in zip(cost, onward):
        z, total = step @ z, total + z @ own @ z
    solver = InteriorPoint(ArcMatrices(np.arange(steps), np.arange(steps) + 1, cost, onward))
    for _ in solver.steps(np.zeros(steps)):
        if solver.duality_gap < 1e-7:
            break
    assert solver.values[0, 0, 0] == pytest.approx(total, abs=1e-5)
