import math
import random
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from brute import Brute
from jobs import OSCILLATOR, ask, finish, start, wait_for, write
from random_problems import random_problem

import vdp_mpi
from vdp_mpi.discrete import Simulator, count_histories, lower
from vdp_mpi.kernels import Span, Walk, tree
from vdp_mpi.parallel import Team
from vdp_mpi.progress import Reporter
from vdp_mpi.run.install import install_kernel
from vdp_mpi.search import Search, State, bounding, reachable_ranges
from vdp_mpi.search.bounding.bound import NodeBound, tighten
from vdp_mpi.search.bounding.ranges import Ranges
from vdp_mpi.search.tree.explore import explore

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


def equipped(problem, backend="numpy"):
    team, discrete = Team(), lower(vdp_mpi.Problem.from_dict(problem))
    install_kernel(team, discrete, backend, Reporter())
    return team, discrete


@pytest.mark.parametrize("seed", range(1000, 1200))
def test_search_agrees_with_the_sweep(seed):
    problem, backend = random_problem(seed, most=5000), "numpy" if seed % 8 else "c"
    full, found = (vdp_mpi.solve(problem, method=method, backend=backend) for method in ("full", "search"))
    assert found.status == full.status
    assert found.cost == (full.cost and pytest.approx(full.cost, 1e-8, 1e-10))


@pytest.mark.parametrize("seed", range(2000, 2150))
def test_no_bound_drops_a_history_that_beats_a_poor_control(seed):
    """The ceiling is the cost of a middling control, so a good first guess hides nothing."""
    problem = random_problem(seed)
    brute, (team, discrete) = Brute(problem), equipped(problem)
    costs = brute.costs.sum(axis=0)
    finite = np.sort(costs[costs < np.inf])
    ceiling = finite[len(finite) // [2, 8, 1000][seed % 3]] if len(finite) else np.inf
    bound = tighten(discrete, ceiling, 10, True, team.worker.stop)
    assert bound.at_root(discrete).max() <= brute.optimum + 1e-8
    best = {}
    for history, cost in zip(brute.histories, costs):
        for i in range(len(history) + 1):
            best[history[:i]] = min(best.get(history[:i], np.inf), cost)
    kernel = team.worker.kernel
    walk, by_node = Walk(kernel, Span(), discrete.steps), NodeBound(bound, kernel.layout)
    with np.errstate(all="ignore"):
        for block in walk if len(finite) else []:
            for node in range(len(block)):
                if (cost := best[block.history(node)]) < ceiling:
                    assert node in by_node.below(block, cost + 1e-7)
            if block.stage < discrete.steps:
                walk.open(block)
    if len(finite):
        ranges = reachable_ranges(discrete)
        for k, path in enumerate(brute.x.values()):
            x = np.array(list(path.values()))[:, costs < np.inf]
            assert (ranges.low[k] <= x.min(axis=1) + 1e-8).all() and (x.max(axis=1) <= ranges.high[k] + 1e-8).all()


@pytest.mark.parametrize("seed", range(3000, 3040))
def test_a_walk_from_the_worst_control_loses_nothing_wherever_it_is_stopped(seed, monkeypatch):
    monkeypatch.setattr(tree, "BLOCK", 4)
    problem = random_problem(seed, most=1100)
    brute, (team, discrete) = Brute(problem), equipped(problem)
    costs = brute.costs.sum(axis=0)
    best = costs[costs < np.inf].max(initial=-np.inf) if brute.optimum < np.inf else np.inf
    bound, spans = tighten(discrete, best, 10, seed % 2 == 0, team.worker.stop), [Span()]
    while spans:
        walked = explore(spans.pop(seed % len(spans)), bound, best, 0, True, team.worker)
        best, spans = min(best, walked.found.cost), spans + walked.left
    assert best == pytest.approx(brute.optimum, 1e-7, 1e-8)


def test_the_bound_stays_below_the_optimum_at_any_time_limit_and_across_resumes():
    problem, state = OSCILLATOR | {"steps": 15}, State()
    optimum = vdp_mpi.solve(problem, method="full").cost
    team, discrete = equipped(problem)
    for seconds in 0.002 * 1.5 ** np.arange(30):
        saved = []
        Search(team, discrete, state, Reporter(), saved.append).run(time.monotonic() + seconds)
        state = State.restored(saved[-1])
        assert state.floor <= optimum <= state.best.cost + 1e-12
    assert state.proven


def test_fishing_with_2_to_the_60_histories_reaches_the_optimum_that_scip_proves():
    result = ask(write(FISHING), ranks=2)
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
    full, found = (vdp_mpi.solve(problem, method=method, store_limit=2**20) for method in ("full", "search"))
    assert ranges.cells is not None
    assert found.lower_bound <= full.cost == pytest.approx(found.cost, 1e-9)


@pytest.mark.parametrize("seed", range(4000, 4040))
def test_ranges_and_bounds_hold_to_the_last_bit_at_awkward_scales(seed):
    problem, rng = random_problem(seed, most=64), random.Random(seed)
    initials = [0, "cos(pi*t/(2*h))", "exp(-90*t)", "1e9*cos(pi*t/h/2)", 1e-200, "sin(pi*t/h)", "1e12*(t == 0)"]
    for state in problem["states"].values():
        state["initial"] = rng.choice(initials)
    kernel = rng.choice(["exp(-400*(t-s))", "1e-40*exp(40*(t-s))", "1e8", "cos(pi*(t-s)/h)"])
    integrand = rng.choice(["x", "s < h", "0.1", "u - z", "(s > h)*u"])
    problem["states"]["z"] = {"initial": rng.choice(initials), "kernel": kernel, "integrand": integrand}
    problem["running_cost"] += rng.choice(["", " + tanh(z)", " + z"])
    discrete = lower(vdp_mpi.Problem.from_dict(problem))
    count = count_histories(discrete.rules, discrete.steps)[-1]
    paths = [
        Simulator(discrete)(discrete.held(np.array(discrete.rules.unrank(discrete.steps, k)))) for k in range(count)
    ]
    if paths := [path for path in paths if path.cost() < np.inf]:
        ranges, optimum = reachable_ranges(discrete), min(path.cost() for path in paths)
        assert all((ranges.low <= path.x).all() and (path.x <= ranges.high).all() for path in paths)
        assert tighten(discrete, optimum, 10, True, [0]).at_root(discrete).max() <= optimum


def test_a_bound_that_a_known_control_refutes_is_no_proof(monkeypatch):
    monkeypatch.setattr(bounding.bound, "reachable_ranges", lambda d, *_: Ranges(d.x0, d.x0, None))
    problem = chain("cos(pi*t)", 13)
    assert vdp_mpi.solve(problem, method="search").cost == pytest.approx(vdp_mpi.solve(problem, method="full").cost)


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
    result = vdp_mpi.solve(problem, time_limit=4)
    assert vdp_mpi.simulate(problem, result.controls).cost == pytest.approx(result.cost)
    assert result.lower_bound <= result.cost < 1.15 * 2 / math.tanh(2)  # the continuous optimum, with a free rate


def test_infeasibility_is_proven_at_200_steps():
    result = vdp_mpi.solve(
        FISHING | {"steps": 200, "constraints": ["prey <= 0.5 + 0.0*t", "predator >= 0.69"]}, time_limit=20
    )
    assert result.status == "infeasible"


def test_a_signal_returns_the_best_so_far_and_the_same_command_goes_on():
    name = write(OSCILLATOR | {"steps": 120})
    job = start(name, "--method", "search", "--json", ranks=2)
    wait_for(Path("results/p/unfinished/search.json").exists, job)
    job.send_signal(signal.SIGUSR1)
    assert finish(job)[0] == 75
    first, again = vdp_mpi.load_result("results/p"), ask(name, "--time-limit", 1)
    assert (first.status, again["status"], again["resumed"]) == ("feasible", "feasible", True)
    assert again["cost"] <= first.cost + 1e-12 and again["lower_bound"] >= first.lower_bound
    assert ask("query", "results/p", "--history", "1,1", "--time-limit", 1)["proven"] is False
    assert "report.html" in ask("report", "results/p")["path"]
