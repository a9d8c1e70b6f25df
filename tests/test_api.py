import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, ask, run, write
from helpers.random_problems import random_problem
from helpers.seeds import seeds
from oracles.brute import Brute

import vdp_mpi

pytestmark = pytest.mark.usefixtures("in_process")


def test_the_exports_are_frozen_and_importing_starts_nothing():
    classes = ["Model", "Planner", "Problem", "ProblemError", "Result"]
    assert vdp_mpi.__all__ == [*classes, "load_result", "simulate", "solve"]
    program = (
        "import os, sys; e = dict(os.environ); from vdp_mpi import *; print(e == os.environ, 'mpi4py' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["True", "False"]


def test_numpy_values_are_accepted_and_nothing_is_left_on_disk():
    problem = OSCILLATOR | {
        "steps": np.int64(6),
        "horizon": np.float32(4),
        "controls": {"u": {"values": np.arange(-1, 2)}},
    }
    result = vdp_mpi.solve(problem)
    assert result.cost == pytest.approx(Brute(OSCILLATOR).optimum) == result.query([]).value
    assert not list(Path().iterdir())


def test_a_python_function_that_needs_numbers_runs_on_numpy_and_says_so():
    data = OSCILLATOR | {"terminal_cost": "square(x)"}
    result = vdp_mpi.solve(
        vdp_mpi.Problem.from_dict(data, functions={"square": np.vectorize(lambda x: float(x) ** 2)}), out="run"
    )
    assert result.cost == pytest.approx(Brute(OSCILLATOR).optimum) and result.backend == "numpy"
    assert "Python functions" in result.warnings[0]
    assert vdp_mpi.load_result("run", {"square": np.square}).query([0]).proven
    assert vdp_mpi.solve(data, functions={"square": np.square}, method="search").cost == pytest.approx(result.cost)


@pytest.mark.parametrize("seed", seeds(100, 5))
@pytest.mark.parametrize("how", [{"store_limit": 100}, {"method": "search"}])
def test_query_agrees_with_brute_force_inside_the_store_and_past_it(seed, how):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    brute, result = Brute(problem), vdp_mpi.solve(problem, backend="numpy", **how)
    assert (result.status == "infeasible") == (brute.optimum == np.inf)
    for i, table in enumerate(brute.value_tables() if brute.histories else []):
        history = list(table)[rng.integers(len(table))]
        given = dict(zip(problem["controls"], brute.levels[list(history)].T))
        answer = result.query(given)
        assert answer.proven and answer.value == pytest.approx(table[history], 1e-7, 1e-8)
        if answer.value < np.inf and i < brute.steps:
            whole = {name: np.append(given[name], rest) for name, rest in answer.continuation.items()}
            through = [cost for other, cost in zip(brute.histories, brute.costs.sum(axis=0)) if other[:i] == history]
            assert brute.cost_of(whole) == pytest.approx(min(through), 1e-7, 1e-8)


def test_the_query_command_takes_a_leading_minus_and_refuses_what_is_no_history():
    problem = OSCILLATOR | {"controls": {"u": {"values": [-1, 0, 1], "max_switches": 1}}}
    ask(write(problem), "--out", "run")
    assert ask("query", "run", "--history", "-1,0")["continuation"] == {"u": [0, 0, 0, 0]}
    for history, words in [
        ("0.5,inf", "not lists of numbers"),
        ("0,1,0", "max_switches of u at t = 1.33"),
        ("v=0", "no control"),
        ("0," * 7 + "0", "at most 6"),
    ]:
        code, _, err = run("query", "run", "--history", history)
        assert code == 2 and words in err


def test_simulate_takes_any_values_and_says_what_they_break():
    problem = {"horizon": 2, "steps": 2, "states": {"x": {"initial": 0, "derivative": "u"}}, "terminal_cost": "x^2"}
    problem |= {"controls": {"u": {"values": [0, 1], "max_rate": 1}}, "constraints": ["x < 3"]}
    assert vdp_mpi.simulate(problem, {"u": [0.25, 0.5]}).cost == 0.75**2
    assert vdp_mpi.simulate(problem, [0, 2]).reason == "max_rate of u at t = 1"
    assert vdp_mpi.simulate(problem, [2, 2]).reason == "constraints[0] (x < 3) at t = 2"


def test_a_stored_result_is_whole_and_never_answers_from_another_run():
    first = vdp_mpi.solve(OSCILLATOR, out="run")
    assert vdp_mpi.load_result("run").to_dict() == first.to_dict() == json.loads(Path("run/result.json").read_text())
    vdp_mpi.solve(OSCILLATOR, out="run", set={"steps": 5})
    assert vdp_mpi.load_result("run.1").query([]).value == pytest.approx(first.cost)
    with pytest.raises(vdp_mpi.ProblemError, match="another run"):
        first.query([])


def test_a_sweep_that_would_be_cut_short_and_thrown_away_gives_way_to_a_search():
    long = OSCILLATOR | {"steps": 22}
    result = vdp_mpi.solve(long, time_limit=0.2, backend="numpy")
    assert result.method == "search" and result.cost == pytest.approx(vdp_mpi.simulate(long, result.controls).cost)
    assert vdp_mpi.solve(long, time_limit=0.2, backend="numpy", out="run").method == "full"
    assert vdp_mpi.solve(OSCILLATOR, time_limit=60, backend="numpy").method == "full"


def test_a_run_with_functions_resumes_and_is_reported_if_they_are_given_again_unchanged():
    def solved(far_away):
        functions = {"f": lambda x: np.where(x > 1e9, far_away, x**2)}
        problem = OSCILLATOR | {"steps": 40, "terminal_cost": "f(x)"}
        return vdp_mpi.solve(problem, functions=functions, out="run", time_limit=0.3), functions

    assert [solved(far_away)[0].resumed for far_away in (0, 0, 1)] == [False, True, False]
    result, functions = solved(0)
    vdp_mpi.load_result("run", functions).report("page.html")
    assert result.resumed and f"{result.cost:.10g}" in Path("page.html").read_text()


def test_a_problem_follows_later_settings_into_its_tables_and_later_values_of_its_functions():
    Path("price.csv").write_text("00:00,-1\n01:00,1\n02:00,1")
    tables = {"a": {"at": [0, 99], "values": ["p", "p"]}, "b": {"file": "price.csv", "unit": "hours"}}
    data = {"horizon": 2, "steps": 2, "parameters": {"p": 1}, "tables": tables, "controls": {"u": {"values": [0, 1]}}}
    factor = [1]
    problem = vdp_mpi.Problem.from_dict(
        data | {"running_cost": "(a(t) + b(t))*f(t)*u"}, {"f": lambda t: factor[0] + 0 * t}
    )
    Path("price.csv").unlink()
    assert [vdp_mpi.solve(problem, set=changes).cost for changes in ({}, {"p": -2, "start": 10})] == [0, -4]
    factor[0] = -1
    assert vdp_mpi.solve(problem).cost == -2


@pytest.mark.parametrize("method", ["full", "search"])
def test_a_query_names_the_constraint_that_its_history_breaks(method, caplog):
    problem = {"horizon": 5, "steps": 5, "states": {"x": {"initial": 0, "derivative": "u"}}}
    problem |= {"controls": {"u": {"values": [0, 1]}}, "constraints": ["x <= 1.5"], "running_cost": "-x"}
    result = vdp_mpi.solve(problem, method=method, backend="numpy")
    assert result.query([1, 0, 1, 0]).value == np.inf
    assert "stopped at t = 3 by constraints[0] (x <= 1.5)" in caplog.text
