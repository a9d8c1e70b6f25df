"""A good control, soon: with a cold cache, a fixed end state, a continuous control, or a guess."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers.bounds import equipped, take_step
from helpers.jobs import OSCILLATOR, ROOT, ask, run, write
from helpers.random_problems import random_problem
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi import formula as fm
from vdp_mpi.discrete import Simulator, lower, quadratic
from vdp_mpi.kernels import Layout
from vdp_mpi.kernels.generate import generate
from vdp_mpi.kernels.vectorised import NumpyKernel
from vdp_mpi.search import Incumbent, Instance, Knowledge
from vdp_mpi.search.finding.annealing import Annealing
from vdp_mpi.search.finding.local_search import LocalSearch
from vdp_mpi.search.finding.moves import Moves
from vdp_mpi.search.finding.parts import Beams, Coolings, FirstRelaxation, Restarts, SimpleControls
from vdp_mpi.search.finding.relaxation import RelaxationSolver
from vdp_mpi.search.finding.relaxed import relaxed
from vdp_mpi.search.finding.rounding import OwedScore, summed_up

pytestmark = pytest.mark.usefixtures("in_process")

TO_REST = {  # the least ∫ u² that takes a double integrator from x = 1 to rest in time 2 is 12/2³
    "horizon": 2,
    "steps": 40,
    "scheme": "midpoint",
    "states": {"x": {"initial": 1, "derivative": "v"}, "v": {"initial": 0, "derivative": "u"}},
    "controls": {"u": {"min": -2, "max": 1.7321, "levels": 9}},
    "terminal_constraints": ["x == 0", "v == 0"],
    "running_cost": "u^2",
}


def literature(name):
    return json.loads((ROOT / f"launch/bench/literature/{name}.json").read_text())


@pytest.mark.parametrize("longest", [0, 10_000])
def test_the_model_has_the_curvature_that_differences_give(longest, monkeypatch):
    monkeypatch.setattr(quadratic, "_is_too_long", lambda formula: len(fm.nodes([formula])) > longest)
    checked = inseparable = 0
    for seed in range(60):
        discrete, rng = lower(vdp_mpi.Problem.from_dict(random_problem(seed))), np.random.default_rng(seed)
        if discrete.levels.shape[1] == 1:
            continue
        problem, block_of = relaxed(discrete, False), np.arange(discrete.steps) // (1 + seed % 2)
        v = problem.middle + rng.uniform(-0.05, 0.05, (block_of[-1] + 1, len(problem.middle)))
        step = 1e-4 * rng.normal(size=v.shape)
        with np.errstate(all="ignore"):
            paths = [Simulator(problem.discrete).stepwise((v + k * step)[block_of].T) for k in (-1, 0, 1, 2)]
            back, here, on, far = (path.costs().sum() for path in paths)
            found = quadratic.quadratic(paths[1], np.arange(v.size).reshape(v.shape)[block_of].T)
            if abs(far - 2 * on + here - (bend := on - 2 * here + back)) < 0.01 * abs(bend) > 1e-13:  # across no kink
                checked += 1
                inseparable += any(term.g.uses("pair") for term in discrete.terms)
                assert step.ravel() @ found.hessian @ step.ravel() == pytest.approx(bend, 0.02)
    assert checked > 15 and inseparable


def test_a_relaxation_reaches_a_closed_form_with_its_end_conditions():
    relaxation = RelaxationSolver(relaxed(lower(vdp_mpi.Problem.from_dict(TO_REST)), False))
    assert len(list(relaxation.descend())) < 60
    assert relaxation.model.cost == pytest.approx(1.5, 2e-3)


def test_the_simple_controls_give_the_best_constant_one():
    problem, team = OSCILLATOR, equipped(OSCILLATOR)[0]
    known = Knowledge()
    take_step(SimpleControls(Instance(team.worker.kernel), known), team.worker)
    assert known.best.cost == pytest.approx(min(Brute(problem).cost_of({"u": [u] * 6}) for u in (-1, 0, 1)))


@pytest.mark.parametrize("heuristic", [Beams, FirstRelaxation, Restarts, Coolings])
def test_each_heuristic_alone_leads_from_the_worst_control_to_the_best(heuristic):
    brute, team = Brute(OSCILLATOR), equipped(OSCILLATOR)[0]
    known = Knowledge(max(map(Incumbent, brute.costs.sum(axis=0), brute.histories)))
    part = heuristic(Instance(team.worker.kernel), known)
    assert part.applies() and take_step(part, team.worker, 0.002) > 1
    assert known.best.cost == pytest.approx(brute.optimum)


@pytest.mark.parametrize("seed", range(3))
def test_annealing_alone_finds_the_optimum_under_a_total_and_a_dwell_time(seed):
    problem = OSCILLATOR | {"steps": 6, "terminal_constraints": ["integral(u) == 0", "x <= 0.5"]}
    problem |= {"controls": {"u": {"values": [-1, 0, 1], "min_dwell": 2 * OSCILLATOR["horizon"] / 6}}}
    discrete = lower(vdp_mpi.Problem.from_dict(problem))
    local = LocalSearch(NumpyKernel(Layout(discrete), None, np.zeros(1, int)), seed)
    Annealing(local).cool(0.1)
    assert local.best.cost == pytest.approx(Brute(problem).optimum)


def test_neighbours_keep_the_rules_of_several_controls():
    controls = {"u": {"values": [-1, 0, 1], "max_switches": 3}, "w": {"values": [0, 1], "min_dwell": 1}}
    discrete = lower(vdp_mpi.Problem.from_dict(OSCILLATOR | {"steps": 30, "controls": controls}))
    moves, parents = Moves(discrete, np.random.default_rng(0)), np.arange(20)
    histories, seen = moves.anywhere(30, 20), set()
    for _ in range(50):
        first, histories[first:] = moves.neighbours(histories, parents)
        assert all(discrete.rules.modes_along(history)[-1] >= 0 for history in histories.T)
        seen |= set(map(tuple, histories.T))
    assert len(seen) > 300


@pytest.mark.parametrize("seed", range(2))
def test_a_narrow_basin_is_found_and_followed_to_its_end(seed):
    """The aircraft can reach level flight. The wide basin ends at a squared miss of 0.023."""
    problem = literature("f8") | {"running_cost": "1e-4"}
    assert vdp_mpi.solve(problem, work_limit=8, gap=0.2, seed=seed, backend="c").cost < 1e-4 * (1 + problem["horizon"])


def test_a_first_control_is_found_where_the_cost_leads_away_from_all_that_are_admissible():
    problem = literature("f8") | {"terminal_cost": "0", "running_cost": "1 + (w > 0)"}
    problem["terminal_constraints"] = [f"abs({name}) <= 0.02" for name in problem["states"]]
    result = vdp_mpi.solve(problem, work_limit=12, gap=1, backend="c")
    assert result.cost and all(abs(path[-1]) <= 0.02 for path in result.states.values())


def test_rounding_looks_after_the_end_state():
    assert vdp_mpi.solve(literature("rayleigh-to-rest") | {"tolerance": 0.01}, gap=0.95).cost < 45.1


def test_rounding_keeps_a_constraint_that_the_relaxed_control_rides_along():
    problem = {"horizon": 30, "steps": 30, "states": {"x": {"initial": 0, "derivative": "u - 0.3"}}}
    problem |= {"controls": {"u": {"values": [0, 1]}}, "constraints": ["x <= 0"], "terminal_cost": "-x"}
    discrete = lower(vdp_mpi.Problem.from_dict(problem))
    marks, wanted = np.array([[0.0], [1.0]]), np.full((30, 1), 0.3)
    owed = 3 * np.arange(1, 31) / 10
    assert np.abs(np.cumsum(summed_up(discrete.rules, marks, wanted)) - owed).max() == pytest.approx(0.5)
    found = LocalSearch(NumpyKernel(Layout(discrete), None, np.zeros(1, int)), 0).beam(8, OwedScore(marks, wanted))
    assert np.cumsum(found.history).tolist() == np.floor(owed).tolist()


def test_an_equality_that_the_levels_miss_is_named_and_polish_meets_it():
    code, out, _ = run(write(TO_REST), "--work-limit", 1)
    assert code in (3, 4) and "misses terminal_constraints[" in out and "--polish" in out and "again" not in out
    code, out, _ = run("p.json", "--work-limit", 0.3, "--polish")
    result = vdp_mpi.load_result("results/p")
    assert code == 0 and out.startswith("Polished") and result.cost is None
    assert vdp_mpi.simulate(TO_REST, result.polished.controls).cost == pytest.approx(1.5, 2e-3)
    assert "u (polished)" in Path("results/p/trajectory.csv").read_text()
    assert Path(ask("report", "results/p")["path"]).exists()


def test_polish_also_starts_where_a_sweep_proves_the_levels_infeasible():
    result = vdp_mpi.solve(TO_REST | {"steps": 4}, polish=True, backend="numpy")
    assert result.status == "infeasible" and result.polished.cost == pytest.approx(1.6)  # at u = ∓1.2, ∓0.4


def test_the_summary_points_to_polish_only_for_a_control_with_a_range():
    assert "--polish" not in run(write(OSCILLATOR))[1]
    assert "--polish" in run(write(OSCILLATOR | {"controls": {"u": {"min": -1, "max": 1, "levels": 3}}}))[1]


def test_a_search_has_a_control_before_its_compiler_is_done():
    """This compiler waits until the run has written its result."""
    script = Path("cc").absolute()
    wait = "for i in $(seq 300); do [ -e results/p/result.json ] && break; sleep 0.1; done"
    script.write_text(f'#!/bin/sh\n{wait}\nexec {shutil.which("cc")} "$@"\n')
    script.chmod(0o755)
    result = ask(
        write(OSCILLATOR | {"steps": 100}),
        "--time-limit",
        100,
        "--work-limit",
        1,
        CC=str(script),
        VDP_MPI_CACHE="cache",
    )
    assert result["cost"] < 1.25 and result["backend"] == "c"


def test_a_search_goes_on_in_numpy_if_its_compiler_fails():
    result = ask(write(OSCILLATOR | {"steps": 100}), "--time-limit", 100, "--work-limit", 0.5, CC="false")
    assert result["backend"] == "numpy" and result["cost"] and "NumPy back end" in result["warnings"][0]


def test_the_c_does_not_grow_with_the_substeps():
    problem = literature("fuller")
    sizes = [len(generate(Layout(lower(vdp_mpi.Problem.from_dict(problem | {"substeps": r}))))) for r in (2, 8, 100)]
    assert sizes[2] < sizes[1] < 2 * sizes[0]


NEEDLE = {
    "horizon": 80,
    "steps": 80,
    "states": {"x": {"initial": 0, "derivative": "abs(u - (sin(t^2) > 0))"}},
    "controls": {"u": {"values": [0, 1]}},
    "running_cost": "u/100",
    "terminal_cost": "hidden(x)",
}


@pytest.mark.parametrize("form", ["list", "csv"])
def test_a_guess_that_no_search_would_find_is_kept(form):
    guess = wanted = (np.sin(np.arange(80.0) ** 2) > 0).astype(float)
    if form == "csv":  # on a finer grid, with the last row open as in trajectory.csv
        Path(guess := "guess.csv").write_text(
            "t,u\n" + "".join(f"{k / 2},{wanted[k // 2]}\n" for k in range(160)) + "80,\n"
        )
    result = vdp_mpi.solve(
        NEEDLE, guess=guess, work_limit=0.2, functions={"hidden": lambda x: 9.0 * (np.float64(x) > 0)}
    )
    np.testing.assert_array_equal(result.controls["u"], wanted)


def test_a_bad_guess_costs_nothing_and_is_explained():
    problem = OSCILLATOR | {"controls": {"u": {"values": [-1, 0, 1], "max_switches": 2}}, "constraints": ["x < 0.9"]}
    best = ask(write(problem), "--out", "first")["cost"]
    for guess, cause in ([1, -1] * 3, "max_switches"), ([7], "constraints[0]"), ("first", None):
        result = vdp_mpi.solve(problem, method="search", guess=guess)
        assert result.cost == pytest.approx(best)
        assert [cause in text for text in result.warnings if "guess" in text] == ([True] if cause else [])
    Path("wrong.csv").write_text("t,w\n0,1\n")
    assert "no column" in ask("p.json", "--guess", "wrong.csv", status=2)["error"]
    assert "cannot read" in ask("p.json", "--guess", "missing.csv", status=2)["error"]
