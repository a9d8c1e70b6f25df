"""Merging histories that have the same future."""

import json
from itertools import pairwise, starmap
from unittest.mock import patch

import numpy as np
import pytest
from helpers.bounds import equipped, first_admissible, take_step, tightened, true_costs
from helpers.diagrams import (
    assert_diagrams_are_sound,
    begun,
    refine,
    tied_problem,
)
from helpers.jobs import ROOT
from helpers.random_feedback import charging, renewal
from helpers.seeds import seeds
from helpers.wide_problems import wide_problem
from oracles import exact
from oracles.brute import Brute
from scipy import optimize

import vdp_mpi
from vdp_mpi.progress import Reporter
from vdp_mpi.search import Instance, Limit, Search, Settings
from vdp_mpi.search.incumbent import NO_INCUMBENT
from vdp_mpi.search.merging import bellman, compiled, layers
from vdp_mpi.search.merging.diagram import cuts_of
from vdp_mpi.search.merging.part import Diagrams

SEEDS = seeds(0, 12)


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
@pytest.mark.parametrize("kernel", ["(t-s)*exp(s-t)", "exp(s-t)*cos(2*(t-s))", "1 + t*s/20"])
def test_a_kernel_that_is_two_running_sums_takes_two_numbers_and_loses_nothing(kernel, scheme):
    problem = {"horizon": 4, "steps": 8, "scheme": scheme, "controls": {"u": {"values": [0, 1]}}}
    problem["states"] = {"x": {"initial": "cos(t)", "kernel": kernel, "integrand": "u - x^2/4"}}
    costs = true_costs(problem := problem | {"running_cost": "(x - 0.8)^2", "step_cost": "0.02*(u != prev(u))"})
    diagram = assert_diagrams_are_sound(problem, costs, [1, 2][scheme == "euler"], refinements=30, share=0)
    assert diagram.layers.problem.size == 2
    assert diagram.value == pytest.approx(min(costs.values()), abs=1e-7)


@pytest.mark.parametrize("seed", seeds(9000, 4))
def test_a_diagram_bounds_every_node_where_its_numbers_miss_some_of_the_memory(seed):
    problem, costs = first_admissible([renewal, charging][seed % 2], seed)
    diagram = assert_diagrams_are_sound(problem, costs, 3 * seed + 1 + seed // 2 % 2)
    assert diagram or seed % 2 == 0  # an epidemic's ranges may blow up


@pytest.mark.parametrize("seed", SEEDS)
def test_a_diagram_bounds_every_node(seed):
    brute = Brute(problem := tied_problem(seed))
    assert_diagrams_are_sound(problem, dict(zip(brute.histories, brute.costs.sum(axis=0))), seed)


def test_a_diagram_bounds_every_node_where_no_cost_reads_a_delayed_state():
    states = {"x": {"initial": "t/4", "derivative": "u - delayed(x, 1)/2"}, "y": {"initial": 0, "derivative": "x*u"}}
    problem = {"horizon": 7, "steps": 7, "scheme": "euler", "states": states, "controls": {"u": {"values": [0, 1]}}}
    problem["running_cost"] = "u"
    assert assert_diagrams_are_sound(problem, true_costs(problem), 0)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_a_diagram_bounds_every_node_with_events_and_hidden_states(seed):
    problem = (
        tied_problem(seed)
        | [
            {"events": [{"at": [0, 3, 7], "jump": {"x": "1 - x/2"}}, {"at": 5, "constraints": ["x + u <= 3"]}]},
            {"terminal_cost": "peak(x) + integral(u*x)"},
            {"states": {"x": {"initial": 1, "next": "x/2 + u"}}, "terminal_cost": "x"},
            {"running_cost": "(delayed(x, 0.7) - 1)^2", "controls": {"u": {"values": [0, 1], "max_dwell": [3, 2]}}},
        ][seed % 4]
    )
    brute = Brute(problem)
    assert_diagrams_are_sound(problem, dict(zip(brute.histories, brute.costs.sum(axis=0))), seed)


@pytest.mark.parametrize("seed", range(10))
def test_a_diagram_that_is_fine_enough_finds_the_optimum_and_proves_it(seed):
    brute = Brute(problem := tied_problem(seed))
    team = equipped(problem)[0]
    known = tightened(team, NO_INCUMBENT, 1)
    part = Diagrams(Instance(team.worker.kernel), known)
    while part.applies() and not known.proven:
        take_step(part, team.worker)
    assert [known.best.cost, known.floor] == pytest.approx([brute.optimum] * 2, 1e-7, 1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_merge_never_changes_what_is_admissible_at_any_scale(seed):
    problem = wide_problem(seed)
    assert_diagrams_are_sound(problem, {history: float(cost) for history, cost in exact.costs(problem).items()}, seed)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_problems_with_many_ties_agree_with_brute_force_in_cost_and_in_query(seed):
    """The first search has coarse diagrams, and its tree waits for them."""
    brute = Brute(problem := tied_problem(seed))
    settings = Settings(few_boxes=1, most_bytes_held=[2e8, 2e4][seed % 2], tree_after_bound=0, before_sweep=9)
    team = equipped(problem)[0]
    search = Search(team, Instance(team.worker.kernel, settings=settings), Reporter())
    search.run(Limit(work=20))
    assert search.known.proven and search.known.best.cost == pytest.approx(brute.optimum, 1e-7, 1e-8)
    result = vdp_mpi.solve(problem, method="search", backend="numpy")
    assert result.cost == (pytest.approx(brute.optimum, 1e-7, 1e-8) if brute.optimum < np.inf else None)
    for history, value in list(brute.value_tables()[2].items())[:2]:
        assert result.query(brute.levels[list(history), 0]).value == pytest.approx(value, 1e-7, 1e-8)


def test_a_day_in_quarter_hours_is_proven_at_the_cost_that_a_mixed_integer_solver_finds():
    problem = json.loads((ROOT / "launch/bench/schedules/loads96.json").read_text())
    problem["terminal_constraints"] = ["heated >= 13", "pumped >= 5"]
    price, ones, zeros = np.array(problem["tables"]["price"]["values"][:96]), np.ones(96), np.zeros(96)
    needs = optimize.LinearConstraint([[*0.75 * ones, *zeros], [*zeros, *0.1875 * ones]], [13, 5])
    feeder = optimize.LinearConstraint(np.hstack([np.eye(96)] * 2), ub=1)
    costs = np.append(0.75 * price, 0.1875 * price)
    want = optimize.milp(costs, integrality=1, bounds=(0, 1), constraints=[needs, feeder], options={"mip_rel_gap": 0})
    result = vdp_mpi.solve(problem, work_limit=60)
    assert (result.status, result.cost) == ("optimal", pytest.approx(want.fun))


@pytest.mark.parametrize("seed", range(8))
@np.errstate(all="ignore")
def test_c_and_numpy_give_the_same_planes_and_arrivals(seed):
    problem, costs = first_admissible([tied_problem, charging][seed % 4 == 3], seed)
    diagram = begun(problem, costs, 1)[1]
    refine(diagram, 3)
    diagram.go_back(NO_INCUMBENT, np.inf)
    for stage in range(diagram.layers.problem.steps):
        found, following = [], diagram.layers.boxes("values", stage + 1)
        for recursion in bellman, compiled:
            layer = diagram.layers.layer(stage, diagram.layers.boxes("values", stage))
            recursion.backward(layer, following, refits=False)
            arrivals = recursion.forward(layer, following, np.inf, np.inf)
            found.append(
                [layer.boxes["offset"], layer.boxes["floor"], *(arrivals[k] for k in ("low", "high", "so_far"))]
            )
        for in_numpy, in_c in zip(*found):
            assert in_numpy == pytest.approx(in_c, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_slabs_cover_the_stages_and_are_as_even_as_their_least_length_allows(seed):
    rng = np.random.default_rng(seed)
    work, count, shortest = rng.random(rng.integers(1, 90)), rng.integers(1, 9), rng.choice([1, 10])
    found = list(starmap(range, pairwise(cuts_of(work, count, shortest))))
    assert [stage for slab in found for stage in slab] == list(range(len(work)))
    assert len(found) == max(min(count, len(work) // shortest), 1)
    assert len(found) == 1 or min(map(len, found)) >= shortest
    assert shortest > 1 or max(work[slab].sum() for slab in found) < work.sum() / len(found) + 2


def test_a_diagram_follows_the_points_of_a_lattice_in_one_pass():
    """A mass on whole numbers has few states, and all of them can beat this cutoff."""
    states = {"x": {"initial": 0, "derivative": "v"}, "v": {"initial": 0, "derivative": "u"}}
    problem = {"horizon": 9, "steps": 9, "scheme": "euler", "states": states, "controls": {"u": {"values": [-1, 1]}}}
    costs = true_costs(problem := problem | {"running_cost": "(x - 0.4)^2", "terminal_cost": "v^2"})
    diagram, reached = begun(problem, costs, 3, share=0.999)[1], {(0, 0)}
    with np.errstate(all="ignore"), patch.object(layers, "EXACT", (1000, 1000)):
        diagram.go_forward(diagram.go_back(NO_INCUMBENT, np.inf))
    for stage in range(10):
        boxes = diagram.layers.boxes("reached", stage)
        assert np.ptp([boxes["low"], boxes["high"]], axis=0).max() < 1e-9
        assert sorted(map(tuple, boxes["low"].round())) == sorted(reached)
        reached = {(x + v, v + u) for x, v in reached for u in (-1, 1)}


def test_fullers_problem_is_proven_with_little_work():
    """Its states lie on a lattice, and its diagram's first bounds are far behind that of quadratic value functions."""
    states = {"x": {"initial": 0.01, "derivative": "v"}, "v": {"initial": 0, "derivative": "1 - 2*w"}}
    problem = {
        "horizon": 1,
        "steps": 150,
        "scheme": "midpoint",
        "states": states,
        "controls": {"w": {"values": [0, 1]}},
    }
    problem |= {"running_cost": "x^2", "terminal_cost": "(x - 0.01)^2 + v^2"}
    assert vdp_mpi.solve(problem, backend="c", work_limit=7).status == "optimal"
