"""The relaxation of a linear problem, by the simplex method."""

import random
import subprocess
import sys

import numpy as np
import pytest
from helpers.bounds import assert_in_ranges, equipped, first_admissible, middling, take_step, worst_excess
from helpers.jobs import OSCILLATOR, write
from helpers.seeds import seeds
from oracles.brute import Brute
from scipy.optimize import linprog

import vdp_mpi
from vdp_mpi import clock
from vdp_mpi.discrete import lower
from vdp_mpi.errors import Stopped
from vdp_mpi.search import Instance, Knowledge
from vdp_mpi.search.bounding.lagrangian import form_of
from vdp_mpi.search.bounding.linear import LinearProgramme, suits_simplex, within_sizes
from vdp_mpi.search.bounding.ranges import anywhere
from vdp_mpi.search.bounding.simplex import solve_relaxation
from vdp_mpi.search.bounding.tightening import BoundTightening

pytestmark = pytest.mark.usefixtures("one_replay_grid")
MEMORIES = {
    "none": {"derivative": "2*u - 0.4*x"},
    "fading": {"integrand": "2*u - 0.4*x", "kernel": "exp(-0.3*(t-s))"},
    "long": {"derivative": "2*u - 0.4*x", "order": 0.7},
    "delay": {"derivative": "2*u^2 - 0.6*delayed(x, 1)"},
    "recurrence": {"next": "0.8*x + u"},
}
TANK = {
    "horizon": 3,
    "steps": 6,
    "states": {"x": {"initial": 1} | MEMORIES["none"]},
    "controls": {"u": {"values": [0, 1]}},
    "running_cost": "(1.5 + sin(2*t))*u + 0.1*x",
}


def relaxed(problem, passes=0, best=None):
    team = equipped(problem)[0]
    instance, known = Instance(team.worker.kernel), Knowledge(best, first_cost=best.cost) if best else Knowledge()
    ranges, part = BoundTightening(instance, known), LinearProgramme(instance, known)
    for _ in range(1 + passes):
        take_step(ranges, team.worker)
    assert part.applies()
    take_step(part, team.worker, budget=0)
    return known, team.worker.kernel


@pytest.mark.parametrize("rules", [{}, {"min_dwell": 1, "max_switches": 2}], ids=["free", "with rules"])
@pytest.mark.parametrize(("memory", "scheme"), [*((each, "euler") for each in MEMORIES), ("long", "midpoint")])
def test_the_bound_is_the_least_cost_of_a_mixture_of_histories_that_keeps_the_constraint(memory, scheme, rules):
    problem = TANK | {"scheme": scheme, "states": {"x": {"initial": 1} | MEMORIES[memory]}}
    problem["controls"] = {"u": {"values": [0, 0.5, 1]} | rules}
    brute = Brute(problem)
    costs, ends = brute.costs.sum(axis=0), brute.x["x"][6]
    wanted = float(0.37 * ends.min() + 0.63 * ends.max())
    truth = linprog(costs, A_ub=[-ends], b_ub=[-wanted], A_eq=[np.ones(len(costs))], b_eq=[1]).fun
    known, _ = relaxed(problem | {"terminal_constraints": [f"x >= {wanted}"]})
    assert known.floor == pytest.approx(truth, 1e-8) and truth > costs.min() + 0.1


def test_a_constraint_on_a_state_and_the_level_counts_in_the_bound():
    """With u = 1 in the first step, x + u is too large for a second. Without the constraint, the bound would be −3."""
    problem = TANK | {"horizon": 2, "steps": 2, "states": {"x": {"initial": 0, "derivative": "u*(1 - t)"}}}
    known, _ = relaxed(problem | {"running_cost": "(t - 2)*u", "constraints": ["x + u <= 1"]})
    assert known.floor == pytest.approx(-2, 1e-6) and known.best.history == (1, 0)


def random_linear(seed):
    rng = random.Random(seed)
    size = rng.choice([1, 1, 1e-6, 1e7])
    other = rng.choice(["x - y", "0.3*y - u + delayed(u, 1)", "cos(t)*x", "sin(u*t) - x"])
    scheme = rng.choice(["euler", "midpoint", "implicit"])
    return TANK | {
        "steps": 6 if scheme == "implicit" else rng.choice([3, 6]),
        "scheme": scheme,
        "substeps": rng.choice([1, 2]),
        "states": {
            "x": {"initial": rng.uniform(0, 2)} | rng.choice(list(MEMORIES.values())),
            "y": {"initial": 0, "derivative": other},
        },
        "controls": {"u": {"values": [rng.choice([0, -1]), 1]} | rng.choice([{}, {"max_switches": 2}])},
        "running_cost": f"{size}*(sin({rng.uniform(1, 5)}*t)*u + {rng.choice(['y', '-x', 'abs(u - prev(u))'])})",
        "constraints": rng.sample(["x <= 2.6", "x >= -0.5", "x - y <= 2.2", "-1.5 <= y <= 1.5", "x + u <= 2.9"], 2),
        "terminal_constraints": rng.sample(["x >= 1.1", "x + y <= 3"], 1),
    }


@pytest.mark.parametrize("seed", seeds(0, 12))
@np.errstate(all="ignore")
def test_no_node_is_bounded_above_its_best_history(seed):
    problem, costs = first_admissible(random_linear, seed)
    discrete, slack = lower(vdp_mpi.Problem.from_dict(problem)), 1e-10 * abs(min(costs.values()))
    assert_in_ranges(within_sizes(anywhere(form_of(discrete))), costs, np.inf)
    for passes, best in (0, None), (1, middling(discrete, costs, seed)):
        known, kernel = relaxed(problem, passes, best)
        if passes or "u*t" not in str(problem):  # that entry has no range before a pass
            assert worst_excess(kernel, known.bounds["linear"], costs) <= slack


def test_a_tight_relaxation_is_a_proof_with_no_tree_and_no_scipy():
    problem = TANK | {"steps": 60, "states": {"x": {"initial": 0, "derivative": "u"}}}
    problem |= {"running_cost": "(1.5 + sin(2*t))*u", "terminal_constraints": ["x >= 0.98"]}
    program = (
        "import sys, vdp_mpi; from vdp_mpi.run import pipeline; from vdp_mpi.run.assessment import Assessment\n"
        "pipeline.assess = lambda solver, best, *_: Assessment(cost=best.outcome.cost)\n"
        "r = vdp_mpi.solve(sys.argv[1], backend='numpy'); print(r.status, r.nodes, 'scipy' in sys.modules, r.cost)"
    )
    *facts, cost = subprocess.check_output([sys.executable, "-c", program, write(problem)], text=True).split()
    cheapest = np.sort(1.5 + np.sin(np.arange(60) / 10))[:20].sum() / 20
    assert facts == ["optimal", "0", "False"] and float(cost) == pytest.approx(cheapest)


@pytest.mark.parametrize(
    ("changes", "is_linear", "suits"),
    [
        ({"running_cost": "exp(u*t) + x"}, True, True),
        ({"constraints": ["x + u <= 2"]}, True, True),
        ({"constraints": ["x <= 2 or u == 0"]}, True, False),
        ({"constraints": ["x^2 + u <= 4"]}, False, False),
        ({"running_cost": "x*u"}, False, False),
        ({"states": OSCILLATOR["states"]}, False, False),
    ],
)
def test_a_problem_is_linear_if_the_states_enter_it_with_fixed_slopes(changes, is_linear, suits):
    form = form_of(lower(vdp_mpi.Problem.from_dict(TANK | changes)))
    assert (form.is_linear, suits_simplex(form)) == (is_linear, suits)


def test_a_programme_with_no_solution_leaves_the_proof_to_the_other_parts():
    problem = TANK | {"steps": 42, "constraints": ["x <= 2"], "terminal_constraints": ["x >= 2.5"]}
    assert vdp_mpi.solve(problem, work_limit=5, backend="numpy").status == "infeasible"


@np.errstate(all="ignore")
def test_the_simplex_method_stops_between_two_pivots():
    problem = TANK | {"steps": 300, "constraints": ["0.9 <= x <= 1.2"]}
    ranges = within_sizes(anywhere(form_of(lower(vdp_mpi.Problem.from_dict(problem)))))
    clock.reset()
    assert solve_relaxation(ranges)
    whole = clock.spent()
    with pytest.raises(Stopped), clock.limit(stop=lambda: clock.spent() > 1.8 * whole):
        solve_relaxation(ranges)
    assert clock.spent() < 1.85 * whole
