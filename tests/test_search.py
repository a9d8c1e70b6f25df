import math
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from brute import Brute
from jobs import OSCILLATOR, ask, finish, start, wait_for, write
from random_problems import random_problem

import vdp_mpi
from vdp_mpi.discrete import lower
from vdp_mpi.equip import equip
from vdp_mpi.kernels import Span, Walk, tree
from vdp_mpi.parallel import Team
from vdp_mpi.progress import Reporter
from vdp_mpi.search import Search, State, reachable_ranges
from vdp_mpi.search.bounds import NodeBound, tighten
from vdp_mpi.search.prove import prove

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
    equip(team, discrete, backend, Reporter())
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
    bound = tighten(discrete, ceiling, 10, True, team.seat.stop)
    assert bound.at_root(discrete).max() <= brute.optimum + 1e-8
    best = {}
    for history, cost in zip(brute.histories, costs):
        for i in range(len(history) + 1):
            best[history[:i]] = min(best.get(history[:i], np.inf), cost)
    kernel = team.seat.kept["kernel"]
    walk, bounds = Walk(kernel, Span(), discrete.steps), NodeBound(bound, kernel.layout)
    with np.errstate(all="ignore"):
        for block in walk if len(finite) else []:
            for node in range(len(block)):
                if (cost := best[block.history(node)]) < ceiling:
                    assert node in bounds.below(block, cost + 1e-7)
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
    bound, spans = tighten(discrete, best, 10, seed % 2 == 0, team.seat.stop), [Span()]
    while spans:
        walked = prove(spans.pop(seed % len(spans)), bound, best, 0, True, team.seat)
        best, spans = min(best, walked.found.cost), spans + walked.left
    assert best == pytest.approx(brute.optimum, 1e-7, 1e-8)


def test_the_bound_stays_below_the_optimum_at_any_time_limit_and_across_resumes():
    problem, state = OSCILLATOR | {"steps": 15}, State()
    optimum = vdp_mpi.solve(problem, method="full").cost
    team, discrete = equipped(problem)
    for seconds in 0.002 * 1.5 ** np.arange(30):
        saved = []
        Search(team, discrete, Reporter(), time.monotonic() + seconds, saved.append).run(state)
        state = State.restored(saved[-1])
        assert state.floor <= optimum <= state.best.cost + 1e-12
    assert state.proven


def test_fishing_with_2_to_the_60_histories_reaches_the_optimum_that_scip_proves():
    result = ask(write(FISHING), ranks=2)
    assert (result["method"], result["status"]) == ("search", "optimal")
    assert result["cost"] == pytest.approx(1.8277980367927633) == result["lower_bound"]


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
