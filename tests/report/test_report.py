"""What the report shows, against brute force."""

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR
from helpers.random_features import random_features
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi.analysis.observed import constraints_along, definitions_along, tables_of

TANK = {
    "horizon": 4,
    "steps": 4,
    "definitions": {"bill": "t*u", "lagging": "t - s", "total": "integral(u)"},
    "states": {"x": {"initial": 0, "derivative": "u"}},
    "controls": {"u": {"values": [0, 1]}},
    "constraints": ["-5 <= x <= 2", "t < 1 or u + x >= 1"],
    "events": [{"at": [1, 3], "constraints": ["2*x < 7"], "jump": {"x": 0.5}}],
    "terminal_constraints": ["total <= 3"],
}


def test_constraints_and_definitions_are_read_where_the_solver_reads_them():
    problem, controls = vdp_mpi.Problem.from_dict(TANK), np.array([[1.0, 0, 0, 0]])
    band, either, event, end = constraints_along(problem, controls)
    assert band.quantity.values.tolist() == [0, 1.5, 1.5, 2, 2] and [limit[0] for limit in band.limits] == [-5, 2]
    assert band.binds.tolist() == [False, False, False, True, True]
    assert either.quantity.values.tolist() == [1, 1.5, 1.5, 2]
    assert (event.quantity.times.tolist(), event.quantity.values.tolist()) == ([1, 3], [2, 3])
    assert end.quantity.values.tolist() == [1]
    (name, bill), *others = definitions_along(problem, 1 - controls, 10).items()
    assert (name, bill.values.tolist(), others) == ("bill", [0, 1, 2, 3], [])


def test_no_history_as_good_as_the_answer_leaves_the_band_and_the_bound_only_rises():
    problem = OSCILLATOR | {"steps": 7, "substeps": 2}
    result, brute = vdp_mpi.solve(problem, method="search", backend="numpy", out="run"), Brute(problem)
    course = vdp_mpi.load_result("run").course
    paths = np.array([brute.x["x"][2 * i] for i in range(8)]).T[brute.costs.sum(axis=0) <= result.cost + 1e-12]
    assert len(paths) and not (paths < course.low["x"] - 1e-12).any() and not (paths > course.high["x"] + 1e-12).any()
    assert not (np.diff(course.lower_bound) < 0).any() and course.cost[-1] == pytest.approx(result.cost)


@pytest.mark.parametrize("problem", [TANK, TANK | {"terminal_constraints": ["x > 9"]}, random_features(19)])
def test_a_notebook_shows_the_verdict_and_the_main_plot(problem):
    result = vdp_mpi.solve(problem, backend="numpy")
    shown = result._repr_html_()
    assert f"<b>{result.status.capitalize()} over" in shown and ("<img" in shown) == (result.cost is not None)


def test_a_plan_shows_the_users_tables_and_not_its_record_of_the_past():
    problem = OSCILLATOR | {"controls": {"u": {"values": [0, 1], "min_dwell": 1}}, "running_cost": "price(t)*u + x"}
    planner = vdp_mpi.Planner(problem | {"tables": {"price": {"at": [0, 9], "values": [1, 2]}}}, backend="numpy")
    planner.advance(1)
    assert [table.name for table in tables_of(planner.plan()._problem())] == ["price"]
