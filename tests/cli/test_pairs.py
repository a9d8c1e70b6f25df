"""Every pair of features and options, through the command line, against brute force."""

import functools
from pathlib import Path

import numpy as np
import pytest
from helpers.jobs import ask, run, write
from helpers.random_pairs import OPTIONS, all_pairs, covering_design, pairs_in, problem_for
from helpers.seeds import FIRST
from oracles.brute import brute_of, every_branch, with_values

import vdp_mpi
from vdp_mpi.run import polishing

pytestmark = pytest.mark.usefixtures("in_process")
DESIGN = covering_design(FIRST)
MOST_POINTS = 24  # brute force is too slow for more
SHORT_POLISH = {"SECONDS": 3.0, "FOR_REPLAY": 1.0}  # with so many features, a polish may run until it is stopped
WITH_SHORT_POLISH = f"""
import sys, vdp_mpi.cli, vdp_mpi.run.polishing
vars(vdp_mpi.run.polishing).update({SHORT_POLISH})
sys.exit(vdp_mpi.cli.main())
"""


def test_the_design_covers_every_pair():
    assert set(map(frozenset, all_pairs())) <= set().union(*map(pairs_in, DESIGN))


@pytest.fixture(autouse=True)
def short_polish(monkeypatch):
    for name, seconds in SHORT_POLISH.items():
        monkeypatch.setattr(polishing, name, seconds)


def feasible_problem(choices, seed):
    """Features can meet only in a problem that has an answer, so an infeasible one is the last resort."""
    for attempt in range(4):
        problem = problem_for(choices, f"{seed} {attempt}")
        if any(brute_of(branch).optimum < np.inf for branch in every_branch(problem)):
            break
    return problem


def write_files(problem, choices):
    """The file has a parameter whose term in the cost is 0 only at the value that the run takes."""
    weighted = {"parameters": {"weight": 9 if choices["--set"] else 0.3}}
    weighted["running_cost"] = f"{problem['running_cost']} + (weight - 0.3)*u"
    write(problem | weighted | ({"substeps": "auto"} if choices["auto substeps"] else {}))
    start, names = problem.get("start", 0), problem["controls"]
    rows = [["t", *names], [start, *"01"[: len(names)]], [start + 0.5, *"10"[: len(names)]]]
    Path("guess.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def words_for(choices, but=()):
    words = ["p.json"]
    for name in OPTIONS:
        if name.startswith("--") and name not in but and choices[name] is not None:
            words += [name] if choices[name] is True else [name, choices[name]]
    return words


def check_answer(problem, result):
    problem = problem | {"substeps": result.substeps}
    if problem["steps"] * result.substeps <= MOST_POINTS:
        optimum = min(brute_of(branch).optimum for branch in every_branch(problem))
        assert result.status == ("optimal" if optimum < np.inf else "infeasible")
        if result.controls:
            own = brute_of(with_values(problem, result.unknowns)).cost_of(result.controls)
            assert [result.cost, own] == pytest.approx([optimum] * 2, 1e-7)
    for answer in filter(None, [result.controls and result, result.polished]):
        simulated = vdp_mpi.simulate(problem, answer.controls | answer.unknowns)
        assert simulated.cost == pytest.approx(answer.cost) and answer.cost <= (result.cost or np.inf) + 1e-9


def check_next_command(choices, result):
    if choices["then"] == "query":
        assert ask("query", "run", status=0)["value"] == pytest.approx(result.cost, 1e-7)
    elif choices["then"] == "plan":
        code, _, err = run("plan", *words_for(choices, ["--stages", "--method"]))
        assert code == 0, err


@pytest.mark.parametrize("number", range(len(DESIGN)))
def test_features_and_options_work_in_every_pair(number):
    choices = DESIGN[number]
    problem = feasible_problem(choices, f"{FIRST} {number}")
    write_files(problem, choices)
    solve = functools.partial(run, *words_for(choices), "--out", "run")
    if choices["cut short first"]:
        code, _, err = solve("--time-limit", 1e-3)
        assert code in (0, 3, 4, 75), err
    code, _, err = (
        solve(ranks=2, program=("-c", WITH_SHORT_POLISH), OPENBLAS_NUM_THREADS="1") if choices["two ranks"] else solve()
    )
    assert code in (0, 3), err
    result = vdp_mpi.load_result("run")
    assert not [text for text in result.warnings if "a fault in vdp-mpi" in text]
    assert (code == 0) == bool(result.controls or result.polished)
    check_answer(problem, result)
    check_next_command(choices, result)
