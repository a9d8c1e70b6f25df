"""Merging histories that have the same future."""

import json
import os
import random
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from helpers.bounds import equipped, first_admissible, take_step, tightened, true_costs, worst_excess
from helpers.jobs import ROOT, finish, kill, start, wait_for, write
from helpers.random_feedback import charging, renewal
from helpers.seeds import seeds
from helpers.wide_problems import wide_problem
from oracles import exact
from oracles.brute import Brute
from scipy import optimize

import vdp_mpi
from vdp_mpi.progress import Reporter
from vdp_mpi.search import Instance, Limit, Search, Settings
from vdp_mpi.search.bounding.lagrangian import lagrangian
from vdp_mpi.search.incumbent import NO_INCUMBENT, Incumbent
from vdp_mpi.search.merging import bellman, compiled, slabs
from vdp_mpi.search.merging.diagram import Diagram, first_generation, slabs_of
from vdp_mpi.search.merging.layers import Unbounded
from vdp_mpi.search.merging.markov import Markov
from vdp_mpi.search.merging.outer import outer_bounds
from vdp_mpi.search.merging.part import Diagrams
from vdp_mpi.search.merging.patches import ReducedProblem
from vdp_mpi.search.merging.planes import DiagramBound
from vdp_mpi.search.merging.shelving import left_in

SEEDS = seeds(0, 12)


def tied_problem(seed):
    """Few numbers of memory, and whole-number prices, so that many histories have the same future and the same cost."""
    rng = random.Random(seed)
    drifts = ["u", "u - 0.5", "u - 0.5*x", "prev(u) - 1", "u - delayed(x, 1)/2", "where(x > 1, -1, u)", "u - sin(x)"]
    states = {"x": {"initial": rng.choice([0, 1, "t/4"]), "derivative": rng.choice(drifts)}}
    if rng.random() < 0.3:
        states["x"]["before"] = 0.5
    if rng.random() < 0.5:
        states["y"] = rng.choice(
            [{"initial": 0, "derivative": "x*u"}, {"initial": 1, "kernel": "exp(s - t)", "integrand": "u"}]
        )
    rules = rng.choice([{}, {}, {"min_dwell": 2}, {"max_switches": 2, "before": 0}])
    return {
        "horizon": 7,
        "steps": 7,
        "substeps": rng.choice([1, 1, 2]),
        "scheme": rng.choice(["euler", "euler", "midpoint"]),
        "states": states,
        "controls": {"u": {"values": [0, 1]} | rules},
        "running_cost": rng.choice(["u", "u*floor(2 + 1.5*cos(t))", "(x - 1)^2", "abs(x - 1) - u"]),
        "step_cost": rng.choice([0, "u != prev(u)"]),
        "terminal_cost": rng.choice([0, f"-{list(states)[-1]}"]),
        "constraints": rng.choice([[], ["x <= 3"], ["-1 <= x + u <= 4"]]),
        "terminal_constraints": rng.choice([[], ["x >= 1.2"], ["x == 2"]]),
    }


SHORT_SLABS = Settings(shortest_slab=2, least_slab_work=1e-9, few_boxes=2)


def begun(problem, costs, seed, share=0.5):
    """Return a worker and a first diagram, whose cutoff this share of the histories beat. Most are in C."""
    team = equipped(problem, "c" if seed % 20 == 0 else "numpy")[0]
    admissible = sorted(Incumbent(cost, history) for history, cost in costs.items() if cost < np.inf)
    best = admissible[int(share * len(admissible))] if admissible else NO_INCUMBENT
    cutoff = best.cost + 1e-6 * (1 + abs(best.cost))
    known, kernel = tightened(team, best._replace(cost=cutoff), seed % 3), team.worker.kernel
    if not (markov := Markov.of(kernel.layout, known.ranges)):
        return team.worker, None
    reduced = ReducedProblem(markov, outer_bounds(kernel, markov, lagrangian(known.bounds.values())))
    try:
        layers = first_generation(reduced, seed // 3 % 3 < 2)
    except Unbounded:
        return team.worker, None
    assert layers or not admissible
    return team.worker, layers and Diagram(layers, cutoff, SHORT_SLABS, lambda tasks: [t(team.worker) for t in tasks])


@np.errstate(all="ignore")
@patch.object(slabs, "OVERLAP", 1)
def assert_diagrams_are_sound(problem, costs, seed, refinements=9, share=None):
    """At every node, with coarse boxes and with finer ones. With an odd seed each pass is cut into three slabs."""
    worker, diagram = begun(problem, costs, seed, [0.5, 0.02][seed // 2 % 2] if share is None else share)
    if not diagram:
        return None
    slack = 1e-8 * (1 + abs(min(costs.values())))
    with tempfile.TemporaryDirectory() as place:
        if seed % 2:
            diagram.shelve(Path(place), 3)
        for refinement in range(refinements):
            diagram.go_back(np.inf)
            if diagram.value < diagram.cutoff:
                diagram.go_forward(np.inf)
            assert diagram.value <= min(costs.values()) + slack
            if diagram.value >= diagram.cutoff:
                break
            if refinement % 4 == 0:
                bound = DiagramBound.of(diagram.layers, diagram.value, diagram.cutoff)
                assert worst_excess(worker.kernel, bound, costs) <= slack
            diagram.refine()
    return diagram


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


def converter(steps):
    """The first steps of the built-in converter, whose 27 modes soon make a diagram large."""
    problem = json.loads((ROOT / "vdp_mpi/examples/switching.json").read_text())
    return problem | {"horizon": f"2*pi*{steps}/200", "steps": steps}


@pytest.mark.parametrize("seed", range(8))
@np.errstate(all="ignore")
def test_c_and_numpy_give_the_same_planes_and_arrivals(seed):
    problem, costs = first_admissible([tied_problem, charging][seed % 4 == 3], seed)
    diagram = begun(problem, costs, 1)[1]
    for _ in range(3):
        diagram.go_back(np.inf)
        diagram.go_forward(np.inf)
        diagram.refine()
    diagram.go_back(np.inf)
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
    found = slabs_of(work, count, shortest)
    assert [stage for slab in found for stage in slab] == list(range(len(work)))
    assert len(found) == max(min(count, len(work) // shortest), 1)
    assert len(found) == 1 or min(map(len, found)) >= shortest
    assert shortest > 1 or max(work[slab].sum() for slab in found) < work.sum() / len(found) + 2


@np.errstate(all="ignore")
def test_a_later_sitting_takes_up_a_shelved_diagram_unless_a_file_is_damaged(tmp_path):
    problem, costs = first_admissible(charging, 0)
    worker, diagram = begun(problem, costs, 1)
    diagram.shelve(tmp_path, 1)
    for _ in range(4):
        diagram.go_back(np.inf)
        diagram.go_forward(np.inf)
        diagram.refine()
    diagram.go_back(np.inf)  # whose files the next sitting does not want
    layers, cutoff = left_in(tmp_path, worker.kernel.layout, True)
    resumed = Diagram(layers, cutoff, SHORT_SLABS, None)
    resumed.go_back(np.inf)
    assert (resumed.value, resumed.cutoff) == (diagram.value, diagram.cutoff)
    damaged = layers.shelf.folder / slabs.name_of(layers.generation, "layer", 2)
    damaged.write_bytes(damaged.read_bytes()[:-9] + b"\xff" * 9)
    assert left_in(tmp_path, worker.kernel.layout, True) is None


def test_a_search_goes_on_without_its_diagram_where_the_folder_cannot_hold_it(tmp_path):
    (tmp_path / "file").touch()
    team, settings = equipped(converter(30), "c")[0], Settings(shelved_work=0)
    search = Search(team, Instance(team.worker.kernel, settings=settings, folder=tmp_path / "file/diagram"), Reporter())
    search.run(Limit(work=3))
    notes = {row.name: row.note for row in search.statistics()}
    assert "folder cannot hold it" in notes["diagrams"] and search.known.floor > 0


def test_a_diagram_that_two_ranks_share_outlives_a_kill_and_goes_on_with_three():
    command = write(converter(45)), "--out", "run", "--backend", "c", "--work-limit", 200
    job = start(*command, ranks=2)
    wait_for(
        lambda: (
            list(Path("run/unfinished/diagram").glob("*/latest.json")) and Path("run/unfinished/search.json").exists()
        ),
        job,
    )
    kill(job)
    (latest,) = Path("run/unfinished/diagram").glob("*/latest.json")
    generation = json.loads(latest.read_text())["content"][0]
    job = start(*command, "--json", ranks=3)
    wait_for(lambda: not latest.parent.exists(), job)
    taken_up = [name for _, _, names in os.walk("run/unfinished/diagram") for name in names]
    assert f"{generation}-layer-7" in taken_up or f"{generation + 1}-layer-7" in taken_up
    result = json.loads(finish(job)[1])
    assert result["status"] == "optimal" and not Path("run/unfinished").exists()
    assert max(row["most_workers"] for row in result["rounds"] if row["part"] == "diagrams") > 1
