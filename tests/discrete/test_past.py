"""`past`: integrals that begin before the start, against brute force and closed forms."""

import numpy as np
import pytest
from helpers.random_features import with_a_past
from helpers.seeds import seeds
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi import ProblemError


@pytest.mark.usefixtures("one_replay_grid")
@pytest.mark.parametrize("seed", seeds(0, 4))
def test_a_random_past_agrees_with_brute_force(seed):
    problem = with_a_past(seed)
    cost = vdp_mpi.solve(problem, method=["full", "search"][seed % 2], backend="numpy").cost
    assert (np.inf if cost is None else cost) == pytest.approx(Brute(problem).optimum, 1e-7, 1e-8)


def left_alone(state, before, **more):
    """The times, and the state when the control is 0 from the start on."""
    problem = {"horizon": 2, "steps": 4, "past": 10, "states": {"x": {"initial": 0} | state}} | more
    found = vdp_mpi.simulate(problem | {"controls": {"u": {"values": [0], "before": before}}}, {"u": [0] * 4})
    return found.times, found.states["x"]


@pytest.mark.parametrize(
    ("state", "before", "exact"),
    [
        ({"kernel": "(t-s)^(-0.9)"}, 1, lambda t: 10 * ((t + 10) ** 0.1 - t**0.1)),
        ({"kernel": "(t-s)^(-0.5)"}, "t < 0 and t > -4", lambda t: 2 * (np.sqrt(t + 4) - np.sqrt(t))),
        ({"kernel": "exp(s-t)"}, "abs(t + 3) < 1e-4", lambda t: 2 * np.exp(-t - 3) * np.sinh(1e-4)),
        ({"kernel": "t - s < 3"}, "t", lambda t: -((3 - t) ** 2) / 2),
        ({}, "t^2", lambda t: 1000 / 3 + 0 * t),
        ({"step_response": "1 + log1p(t-s)"}, "t > -4", lambda t: 1 + np.log(t + 5) - (t > 0) - np.log1p(t)),
        ({"step_response": "-expm1(s-t)"}, "exp(t)", lambda t: np.exp(-t) * -np.expm1(-20) / 2),
    ],
)
def test_the_past_is_integrated_exactly_however_coarse_the_grid(state, before, exact):
    times, x = left_alone(state | {"integrand": "u"}, before)
    np.testing.assert_allclose(x, exact(times), rtol=1e-8)


def test_a_long_record_of_meter_readings_is_summed_row_by_row():
    at, values = np.arange(-2000, 0), np.random.default_rng(0).random(2000)
    tables = {"meter": {"at": at, "values": values, "interpolation": "hold"}}
    times, x = left_alone({"kernel": "1/(t - s + 1)", "integrand": "u"}, "meter(t)", past=2000, tables=tables)
    lags = times[:, None] - at
    np.testing.assert_allclose(x, np.log((lags + 1) / lags) @ values, rtol=1e-9)
    with pytest.raises(ProblemError, match="'meter' is asked for -2001"):
        left_alone({"integrand": "u"}, "meter(t)", past=2001, tables=tables)


def test_the_replay_has_the_past_too():
    state = {"initial": 0, "kernel": "exp(s-t)", "integrand": "u"}
    controls = {"u": {"values": [0], "before": 1}}
    problem = {"horizon": 1, "steps": 8, "past": 2, "states": {"x": state}, "controls": controls, "running_cost": "x"}
    result = vdp_mpi.solve(problem | {"scheme": "midpoint"}, backend="numpy")
    assert not result.warnings and result.replay.cost == pytest.approx(np.expm1(-2) * np.expm1(-1), 1e-6)


def test_a_past_that_is_not_given_or_not_read_is_named():
    problem = {"horizon": 1, "steps": 1, "past": 2, "controls": {"u": {"values": [0]}}}
    with pytest.raises(ProblemError, match='u has no "before"'):
        vdp_mpi.Problem.from_dict(problem | {"states": {"x": {"initial": 0, "integrand": "u"}}})
    unread = vdp_mpi.Problem.from_dict(problem | {"states": {"x": {"initial": 0, "derivative": "u"}}})
    assert "past: nothing reads it" in unread.warnings[0]
    resting = problem | {"states": {"x": {"initial": 3, "integrand": "x"}}}
    assert 'has no "before"' in vdp_mpi.Problem.from_dict(resting).warnings[0]
    assert vdp_mpi.simulate(resting, {"u": [0]}).states["x"][0] == pytest.approx(9)
