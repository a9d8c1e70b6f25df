"""A kernel that is given by its step response."""

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR

import vdp_mpi
from vdp_mpi import Problem, ProblemError
from vdp_mpi.discrete import lower


def problem(**term):
    return OSCILLATOR | {"states": {"x": {"initial": 0, "integrand": "u"} | term}}


@pytest.mark.parametrize("scheme", ["euler", "midpoint", "implicit", "discrete"])
def test_a_unit_step_gives_the_response_back_even_if_it_jumps_at_lag_zero(scheme):
    tables = {"g": {"at": [-2, 2], "values": [1, 3]}}
    borehole = problem(step_response="g(log(t-s))") | {"tables": tables, "scheme": scheme}
    found = vdp_mpi.simulate(borehole, np.ones(6))
    assert found.states["x"] == pytest.approx([0, *(2 + np.log(found.times[1:]) / 2)], 1e-13)
    assert not Problem.from_dict(borehole).warnings


@pytest.mark.parametrize(
    ("response", "kernel"),
    [("2*sqrt(t-s)", "(t-s)^(-0.5)"), ("(t^2 - s^2)/2", "s"), ("1 - exp(-9*(t-s))", "9*exp(-9*(t-s))")],
)
def test_it_has_the_weights_and_the_replay_of_its_kernel(response, kernel):
    both = [problem(step_response=response), problem(kernel=kernel)]
    ours, theirs = (lower(Problem.from_dict(each)).by_pair[0] for each in both)
    assert ours.data == pytest.approx(theirs.data, rel=1e-8, abs=1e-15)
    assert (ours.ratio is None) == (theirs.ratio is None)
    ours, theirs = (vdp_mpi.solve(each, backend="numpy").replay for each in both)
    assert ours.cost == pytest.approx(theirs.cost, 1e-7)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ({"step_response": "1", "kernel": "1"}, "step_response: it stands in place of 'kernel'"),
        ({"step_response": "sqrt(2 - t + s)"}, "step_response: it is not finite at t = 2.66667"),
        ({"step_response": "x"}, "'x' is a state"),
    ],
)
def test_a_response_that_will_not_do_is_refused(term, message):
    with pytest.raises(ProblemError, match=message):
        vdp_mpi.solve(problem(**term))
