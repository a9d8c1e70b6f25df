"""The polish against closed forms, and what becomes of an answer when the replay or the polish fails."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR

import vdp_mpi
from vdp_mpi import clock
from vdp_mpi.analysis.optimisers import independent_rows
from vdp_mpi.analysis.polish import polish
from vdp_mpi.analysis.program import NonlinearProgram
from vdp_mpi.discrete import lower

RANGE = {"min": 0, "max": 1, "levels": 3}


def shared(steps, substeps=1, **more):
    """With a + b = 1, the cost is least at a = 1/3, where it is 2/3."""
    problem = {"horizon": 1, "steps": steps, "substeps": substeps, "controls": {"a": RANGE, "b": RANGE}}
    problem |= {"states": {"x": {"initial": 0, "derivative": "a"}}, "running_cost": "2*a^2 + b^2"}
    return problem | {"constraints": ["a + b == 1"]} | more


def polished(document, start):
    problem = vdp_mpi.Problem.from_dict(document)
    return polish(problem, lower(problem), np.array(start, float))


@pytest.mark.parametrize("substeps", [1, 2, 3, 8])
@pytest.mark.parametrize("constraints", [["a + b == 1"], ["a + b == 1", "3*a + 3*b == 3", "x <= 0.9"]])
def test_equalities_that_repeat_or_outnumber_the_variables_are_met(substeps, constraints):
    result = vdp_mpi.solve(shared(4, substeps, constraints=constraints), polish=True, backend="numpy")
    assert result.polished.cost == pytest.approx(2 / 3, 1e-8) and not result.warnings


def test_independent_rows_span_the_others():
    matrix = np.array([[1.0, 1, 0], [0, 0, 0], [2, 2, 0], [0, 1, 1], [1, 2, 1]])
    assert np.linalg.matrix_rank(matrix[independent_rows(matrix)]) == len(independent_rows(matrix)) == 2


@pytest.mark.parametrize(
    ("more", "least"),
    [
        ({}, 2 / 3),
        ({"terminal_constraints": ["x >= 0.5"]}, 0.75),
        ({"constraints": [], "terminal_constraints": ["x == 0.25"]}, 0.125),
    ],
)
def test_a_program_too_large_for_slsqp_reaches_its_optimum(more, least):
    found = polished(shared(400, **more), [[1] * 400, [0] * 400])
    assert found.answer.path.cost() == pytest.approx(least, 1e-5)


def test_the_gradient_of_the_margins_agrees_with_their_differences():
    controls = {"u": {"min": -1, "max": 1, "levels": 3, "max_rate": 2, "before": 0}, "v": RANGE | {"max_rate": 1}}
    conditions = {"constraints": ["x*v <= p", "u + prev(v) >= -1"], "terminal_constraints": ["x^2 == 0.1"]}
    events = [{"at": 2, "constraints": ["x + u <= 1"]}]
    document = OSCILLATOR | conditions | {"controls": controls, "unknowns": {"p": RANGE}, "events": events}
    problem, rng = vdp_mpi.Problem.from_dict(document | {"scheme": "midpoint"}), np.random.default_rng(0)
    program = NonlinearProgram(problem, lower(problem), rng.uniform(0.1, 0.9, (2, 6)))
    weights = rng.normal(size=len(program.is_equality))
    by_costate = program.gradient(program.start, weights, with_cost=False)
    np.testing.assert_allclose(by_costate, weights @ program.jacobian(program.start), rtol=1e-4, atol=1e-5)


def test_a_polish_that_is_stopped_gives_its_best_so_far():
    document, start = OSCILLATOR | {"controls": {"u": RANGE}}, [[1] * 6]
    began, whole, work = clock.spent(), polished(document, start), clock.spent()
    with clock.limit(stop=lambda: clock.spent() > work + 0.7 * (work - began)):
        found = polished(document, start)
    assert found.is_improved and "signal" in found.cut_short and whole.cut_short is None


def failing_off_the_levels(fail, **more):
    """The best control on the levels is 0.5 throughout. Only the replay and the polish take others, or other times."""

    def effort(u, t):
        is_on_grid = np.isin(u, [0, 0.5, 1]).all() and np.isin(t, np.arange(5)).all()
        return (u - 0.4) ** 2 if is_on_grid else fail()

    problem = {"horizon": 4, "steps": 4, "controls": {"u": RANGE}, "running_cost": "effort(u, t)"}
    return vdp_mpi.solve(problem | more, functions={"effort": effort}, polish=True, out="run")


@pytest.mark.parametrize("fail", [lambda: np.empty(2**58), lambda: 1 / 0])
def test_an_answer_survives_a_failure_of_the_replay_and_of_the_polish(fail):
    result = failing_off_the_levels(fail)
    assert (result.status, result.cost, result.replay.cost) == ("optimal", pytest.approx(0.04), None)
    assert all(any(words in text for text in result.warnings) for words in ("not be replayed", "Polishing changed"))
    assert vdp_mpi.load_result("run").cost == result.cost


@pytest.mark.parametrize(("constraints", "status"), [([], "optimal"), (["u == 0.3"], "infeasible")])
def test_an_answer_is_on_disk_before_the_polish_begins(constraints, status):
    def fail():
        seen.append(json.loads(file.read_text())["status"] if file.exists() else None)
        raise ArithmeticError

    file, seen = Path("run/result.json"), []
    failing_off_the_levels(fail, constraints=constraints)
    assert seen[-1] == status


def test_the_polish_has_a_start_even_if_the_search_had_no_time_to_give_it_one():
    problem = shared(12, constraints=[], terminal_constraints=["x == 0.3137"])
    result = vdp_mpi.solve(problem, method="search", backend="numpy", time_limit=1e-6, polish=True)
    assert result.polished.cost == pytest.approx(2 * 0.3137**2, 1e-6)


def test_a_start_that_meets_a_limit_of_zero_exactly_is_improved():
    """Full thrust and then full braking cover T²/4, and coasting in between covers less."""
    states = {"x": {"initial": 0, "derivative": "v"}, "v": {"initial": 0, "derivative": "u"}}
    problem = {"horizon": "duration", "steps": 6, "scheme": "midpoint", "states": states, "terminal_cost": "duration"}
    problem |= {"controls": {"u": RANGE | {"min": -1}}}
    problem |= {"unknowns": {"duration": {"min": 4, "max": 5, "levels": 2}}}
    result = vdp_mpi.solve(problem | {"terminal_constraints": ["x >= 5", "v <= 0"]}, polish=True, backend="numpy")
    assert result.polished.cost == pytest.approx(20**0.5, 1e-5)
