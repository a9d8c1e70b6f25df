"""Controls that may move only at some times."""

import numpy as np
import pytest
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi import Problem, ProblemError
from vdp_mpi.discrete import count_histories, lower


def tank(**control):
    return {
        "horizon": 12,
        "steps": 12,
        "states": {"x": {"initial": 0, "derivative": "(2*u - x)/4"}},
        "controls": {"u": {"min": 0, "max": 2, "levels": 5} | control},
        "running_cost": "(x - 1)^2 + 0.01*u^2",
    }


@pytest.mark.usefixtures("one_replay_grid")
def test_it_is_the_problem_with_those_few_steps():
    few = vdp_mpi.solve(tank() | {"steps": 3, "substeps": 4}, polish=True, backend="numpy")
    many = vdp_mpi.solve(tank(changes_at=[4, 8]), method="search", polish=True, backend="numpy")
    assert many.status == "optimal" and many.cost == pytest.approx(few.cost, 1e-12)
    assert many.polished.controls["u"] == pytest.approx(few.polished.controls["u"].repeat(4), abs=1e-4)
    assert count_histories(lower(Problem.from_dict(tank(changes_at=[4, 8]))).rules, 12)[-1] == 5**3


@pytest.mark.parametrize("before", [{}, {"before": 1}, {"before": 0.5}])
@pytest.mark.parametrize("other", [{}, {"max_dwell": 2}, {"min_dwell": 2, "max_switches": 1}, {"changes_at": [0, 3]}])
def test_its_histories_are_those_of_brute_force_beside_any_other_rule(before, other):
    controls = {"u": {"values": [0, 1], "changes_at": [2, 3, 9]} | before | other, "v": {"values": [0, 1]} | other}
    problem = tank() | {"horizon": 5, "steps": 5, "controls": controls}
    rules, truth = lower(Problem.from_dict(problem)).rules, Brute(problem).histories
    assert [rules.unrank(5, k) for k in range(count_histories(rules, 5)[-1])] == truth
    assert count_histories(rules, 5)[1:] == [len({history[:i] for history in truth}) for i in range(1, 6)]


def test_a_control_that_moves_at_another_time_is_told_so():
    found = vdp_mpi.simulate(tank(changes_at=4), np.repeat([0, 0.3, 1], 4))
    assert found.reason == "changes_at of u at t = 8"


def test_a_time_between_decisions_is_refused():
    with pytest.raises(ProblemError, match=r"changes_at: 2\.5 is not the start of a step"):
        Problem.from_dict(tank(changes_at=[2.5]))


@pytest.mark.parametrize(
    ("condition", "substeps", "warns"),
    [("t == 2", 2, True), ("mod(t, 3) == 0", 4, True), ("t == 2", 1, False), ("t < 2", 2, False)],
)
def test_a_condition_on_prev_that_binds_between_decisions_points_here(condition, substeps, warns):
    problem = Problem.from_dict(tank() | {"substeps": substeps, "constraints": [f"{condition} or u == prev(u)"]})
    assert any("changes_at" in text for text in problem.warnings) == warns


@pytest.mark.usefixtures("one_replay_grid")
def test_a_sweep_does_not_store_hundreds_of_stages_that_leave_no_choice():
    """Each stored stage is reached from the root, so they would cost as their number squared."""
    few = vdp_mpi.solve(tank() | {"steps": 3, "substeps": 200}, backend="numpy")
    many = vdp_mpi.solve(tank(changes_at=[4, 8]) | {"steps": 600}, backend="numpy")
    assert many.method == "full" and len(many.stages) < 100 and many.cost == pytest.approx(few.cost, 1e-12)
    assert many.query([2] * 400).value == pytest.approx(few.query([2, 2]).value, 1e-12)
