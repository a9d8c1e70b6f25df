import json
import math
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers.bounds import equipped, tightened
from helpers.jobs import OSCILLATOR, ask, finish, start, wait_for, write
from helpers.random_problems import hard_problem, optimum_on_lattice, random_problem
from helpers.seeds import seeds
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi.discrete import lower
from vdp_mpi.kernels import Span, tree
from vdp_mpi.progress import Reporter
from vdp_mpi.search import Instance, Limit, Search, Settings, reachable_ranges
from vdp_mpi.search.bound import for_nodes
from vdp_mpi.search.incumbent import NO_INCUMBENT, Incumbent
from vdp_mpi.search.tree.explore import Assignment, explore
from vdp_mpi.store.files import sealed, unsealed

pytestmark = pytest.mark.usefixtures("one_replay_grid")
FISHING = {
    "horizon": 12,
    "steps": 60,
    "states": {
        "prey": {"initial": 0.5, "derivative": "prey - prey*predator - 0.4*prey*w"},
        "predator": {"initial": 0.7, "derivative": "-predator + prey*predator - 0.2*predator*w"},
    },
    "controls": {"w": {"values": [0, 1]}},
    "running_cost": "(prey-1)^2 + (predator-1)^2",
}


@pytest.mark.parametrize("seed", seeds(1000, 40))
def test_search_agrees_with_the_sweep(seed):
    problem, backend = random_problem(seed, most=5000), "numpy" if seed % 8 else "c"
    full, found = (vdp_mpi.solve(problem, method=way, backend=backend, work_limit=60) for way in ("full", "search"))
    assert found.status == full.status
    assert found.cost == (full.cost and pytest.approx(full.cost, 1e-8, 1e-10))


HARD_SEEDS = seeds(6000, 6)


@pytest.mark.parametrize("seed", HARD_SEEDS)
def test_the_recursion_on_a_lattice_agrees_with_the_sweep(seed):
    problem = hard_problem(seed, steps=6)
    assert optimum_on_lattice(problem) == pytest.approx(vdp_mpi.solve(problem, method="full", backend="numpy").cost)


@pytest.mark.parametrize("seed", HARD_SEEDS)
def test_a_search_that_needs_its_bounds_encloses_the_optimum(seed):
    problem = hard_problem(seed)
    optimum, found = (
        optimum_on_lattice(problem),
        vdp_mpi.solve(problem, method="search", backend="numpy", work_limit=2.5),
    )
    slack = 1e-11 * (1 + abs(optimum))
    assert found.status in ("optimal", "feasible")
    assert found.lower_bound - slack <= optimum <= found.cost + slack
    assert found.status == "feasible" or found.cost == pytest.approx(optimum, 1e-8, 1e-10)


@pytest.mark.parametrize("seed", seeds(3000, 10))
def test_a_walk_from_the_worst_control_loses_nothing_wherever_it_is_stopped(seed, monkeypatch):
    monkeypatch.setattr(tree, "BLOCK", 4)
    problem = random_problem(seed, most=1100)
    brute, team = Brute(problem), equipped(problem)[0]
    admissible = [Incumbent(*pair) for pair in zip(brute.costs.sum(axis=0), brute.histories) if pair[0] < np.inf]
    worst = max(admissible, default=NO_INCUMBENT)
    best, spans = worst.cost, [Span()] if brute.histories else []
    known = tightened(team, worst._replace(cost=best + 1e-7), seed % 5).bounds.values() if spans else ()
    bounds = for_nodes(known, best, 0.2)
    sweep_from = None if seed % 3 or not bounds or bounds[0].is_dear else 2
    while spans:
        own = [spans.pop(seed % len(spans)) for _ in range(min(len(spans), 2))]
        explored = explore(Assignment(own, bounds, best, 0, 1 + seed % 5, sweep_from), team.worker)
        best, spans = min(best, explored.found.cost), spans + explored.left
    assert best == pytest.approx(brute.optimum, 1e-7, 1e-8)


def test_the_bound_stays_below_the_optimum_at_any_limit_and_across_resumes():
    problem = OSCILLATOR | {"steps": 15}
    optimum = vdp_mpi.solve(problem, method="full").cost
    team, saved = equipped(problem)[0], [None]
    instance = partial(Instance, team.worker.kernel, settings=Settings(shortest_turn=0.002))
    for work in 0.002 * 1.5 ** np.arange(30):
        search = Search(team, instance(), Reporter(), json.loads(json.dumps(saved[-1])), saved.append)
        search.run(Limit(work=work))
        assert search.known.floor <= optimum <= search.known.best.cost + 1e-12
    assert search.known.proven and saved[3]["floor"] < saved[-1]["floor"]


def test_fishing_with_2_to_the_60_histories_reaches_the_optimum_that_scip_proves():
    result = ask(write(FISHING), "--work-limit", 30, ranks=2)
    assert (result["method"], result["status"]) == ("search", "optimal")
    assert result["lower_bound"] <= result["cost"] == pytest.approx(1.8277980367927633) == result["lower_bound"]


def chain(initial, steps, **states):
    """x(1) is one number, whatever the control, so only round-off separates the ends of its range."""
    states |= {"x": {"initial": initial, "integrand": "y"}, "y": {"initial": 0, "derivative": "u"}}
    return OSCILLATOR | {"horizon": steps / 2, "steps": steps, "states": states, "running_cost": "(x - sin(t))^2"}


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
@pytest.mark.parametrize(
    "problem",
    [
        chain("cos(pi*t)", 13),
        chain("exp(-30*t)", 12),
        chain("cos(pi*t) + 0.01", 13, z={"initial": 0.3, "kernel": "1e-70*exp(24*(t-s))", "integrand": "1"}),
        chain(1, 16, z={"initial": 0, "kernel": "exp(-95*(t-s))", "integrand": "s < 0.2"}) | {"substeps": 8},
        chain(1, 10, z={"initial": 0, "derivative": "0.1"}) | {"substeps": 200},
    ],
    ids=["cancelling", "vanishing", "growing", "denormal", "long sum"],
)
def test_round_off_never_empties_the_ranges(problem, scheme):
    problem = problem | {"scheme": scheme}
    ranges = reachable_ranges(lower(vdp_mpi.Problem.from_dict(problem)))
    full = vdp_mpi.solve(problem, method="full", store_limit=2**20)
    found = vdp_mpi.solve(problem, method="search", backend="c" if scheme == "euler" else "numpy")
    assert ranges is not None
    assert found.lower_bound <= full.cost == pytest.approx(found.cost, 1e-9)


@pytest.mark.parametrize("cost", ["1e9*(t == 0 and u != 0)", "1e9*(t == 0)"])
def test_a_huge_cost_in_the_past_does_not_blur_a_query_or_lift_the_bound(cost):
    problem = chain("cos(pi*t) + 0.01", 14) | {"step_cost": cost}
    full, found = (vdp_mpi.solve(problem, method=method) for method in ("full", "search"))
    assert found.lower_bound <= full.cost
    for history in [1], found.controls["u"][:2]:
        answer = found.query(history)
        assert answer.proven and answer.lower_bound <= answer.value == pytest.approx(full.query(history).value, 1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["full", "search"])
def test_costs_whose_sum_overflows_are_refused(method):
    with pytest.raises(vdp_mpi.ProblemError, match="more than a double"):
        vdp_mpi.solve(OSCILLATOR | {"step_cost": "-1e308*(u > 0)"}, method=method, time_limit=20)


def test_a_long_problem_keeps_its_rules_and_an_equality():
    problem = {"horizon": 1, "steps": 120, "states": {"left": {"initial": 1, "derivative": "-rate"}}}
    problem |= {
        "controls": {"rate": {"values": [0, 1, 2, 3], "min_dwell": 0.05}},
        "terminal_constraints": ["left == 0"],
    }
    problem |= {"running_cost": "rate^2 + 4*left^2"}
    result = vdp_mpi.solve(problem, work_limit=3)
    assert vdp_mpi.simulate(problem, result.controls).cost == pytest.approx(result.cost)
    assert result.lower_bound <= result.cost < 1.15 * 2 / math.tanh(2)  # the continuous optimum, with a free rate


def test_infeasibility_is_proven_at_200_steps():
    result = vdp_mpi.solve(
        FISHING | {"steps": 200, "constraints": ["prey <= 0.5 + 0.0*t", "predator >= 0.69"]}, work_limit=20
    )
    assert result.status == "infeasible"


def test_a_signal_returns_the_best_so_far_and_the_same_command_goes_on():
    name = write(OSCILLATOR | {"steps": 400})
    job = start(name, "--method", "search", "--json", ranks=2)
    wait_for(Path("results/p/unfinished/search.json").exists, job)
    job.send_signal(signal.SIGUSR1)
    assert finish(job)[0] == 75
    first, again = vdp_mpi.load_result("results/p"), ask(name, "--work-limit", 0.5)
    assert (first.status, again["status"], again["resumed"]) == ("feasible", "feasible", True)
    assert again["cost"] <= first.cost + 1e-12 and again["lower_bound"] >= first.lower_bound
    assert ask("query", "results/p", "--history", "1,1", "--time-limit", 1)["proven"] is False
    assert "report.html" in ask("report", "results/p")["path"]


def test_the_quadratic_bound_proves_3_to_the_60_histories():
    result = ask(write(OSCILLATOR | {"steps": 60}), "--work-limit", 30, ranks=2)
    assert (result["status"], result["cost"]) == ("optimal", pytest.approx(1.26228139))


def test_a_gap_stops_a_search_early_and_a_resumed_one_keeps_its_multipliers():
    name = write(FISHING | {"steps": 150})
    first = ask(name, "--gap", 0.02, "--work-limit", 30)
    assert first["status"] == "feasible" and first["cost"] * 0.98 <= first["lower_bound"] < first["cost"]
    file = Path("results/p/unfinished/search.json")
    file.write_bytes(sealed(unsealed(file.read_bytes()) | {"floor": -math.inf}))  # only multipliers can bring it back
    assert ask(name, "--work-limit", 0.01)["lower_bound"] >= first["cost"] * 0.8
    assert "0.01 for 1 %" in ask(name, "--gap=-1", status=2)["error"]


def test_a_tree_that_cannot_be_pruned_is_swept_once():
    states = {"y": {"initial": 0, "derivative": "u*2^t"}}
    problem = {"horizon": 26, "steps": 26, "states": states, "controls": {"u": {"values": [0, 1]}}}
    result = vdp_mpi.solve(problem | {"terminal_cost": "1 + (mod(y*7919, 67108879) != 12345)"}, method="search")
    assert (result.status, result.states["y"][-1] * 7919 % 67108879) == ("optimal", 12345)
