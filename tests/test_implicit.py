"""The implicit scheme against closed forms and SciPy's Radau method."""

import numpy as np
import pytest
from scipy import integrate, special

import vdp_mpi


def simulated(states, steps, substeps=1, horizon=1, **more):
    problem = {"horizon": horizon, "steps": steps, "substeps": substeps, "scheme": "implicit", "states": states}
    return vdp_mpi.simulate(problem | {"controls": {"u": {"values": [1]}}} | more, [1] * steps)


@pytest.mark.parametrize(
    ("state", "end"),
    [
        ({"initial": 1, "derivative": "-u*x^2"}, 0.5),
        ({"initial": 1, "derivative": "-u*x", "order": 0.5}, special.erfcx(1)),
        ({"initial": 1, "derivative": "-u*x", "order": 2}, np.cos(1)),
        ({"initial": 1, "integrand": "-(t - s)*x"}, np.cos(1)),
    ],
)
def test_it_has_order_1(state, end):
    errors = np.abs([simulated({"x": state}, 2, substeps).states["x"][-1] - end for substeps in (100, 200)])
    assert np.log2(errors[0] / errors[1]) > 0.95 and errors[1] < 2e-3


@pytest.mark.parametrize("order", [0.1, 0.5, 0.9, 1, 1.5, 1.9])
@pytest.mark.parametrize("steps", [1, 7, 300])
@pytest.mark.parametrize("derivative", ["-1e6*x", "-1e6*(x + x^3)"])
def test_it_is_stable_at_any_step(order, steps, derivative):
    x = simulated({"x": {"initial": 1, "derivative": derivative, "order": order}}, steps).states["x"]
    assert np.abs(x[1:]).max() < 0.2 and abs(x[-1]) < 1e-4


def test_a_saturating_rate_keeps_its_state_positive():
    """A plain Newton step leaps over the pole, to a negative root."""
    x = simulated({"x": {"initial": 1, "derivative": "-5*x/(0.01 + x)"}}, 1).states["x"]
    assert x[-1] == pytest.approx(max(np.roots([1, 4.01, -0.01])))


@pytest.mark.parametrize("backend", ["c", "numpy"])
def test_robertson_s_kinetics_replay_to_the_cost_that_radau_gives(backend):
    rates = {"a": "-0.04*u*a + 1e4*b*c", "b": "0.04*u*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    problem = {
        "horizon": 40,
        "steps": 2,
        "substeps": 10,
        "scheme": "implicit",
        "states": {name: {"initial": int(name == "a"), "derivative": rate} for name, rate in rates.items()},
        "controls": {"u": {"values": [0, 1]}},
        "terminal_cost": "a",
    }
    result = vdp_mpi.solve(problem, backend=backend)

    def slopes(t, y):
        return [eval(rate.replace("^", "**"), dict(zip("abc", y), u=1)) for rate in rates.values()]

    truth = integrate.solve_ivp(slopes, (0, 40), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-13).y[0, -1]
    assert result.controls["u"].tolist() == [1, 1] and not result.warnings
    assert abs(result.replay.cost - truth) <= result.replay.error < 1e-3


def test_a_switch_is_decided_at_the_start_of_the_step():
    """Taken at the end, this one would leave the step with no solution."""
    x = simulated({"x": {"initial": 0.25, "derivative": "where(x > 0, -1, 1)"}}, 2).states["x"]
    assert x.tolist() == [0.25, -0.25, 0.25]


def test_a_stiff_linear_problem_keeps_its_bound():
    problem = {
        "horizon": 4,
        "steps": 60,
        "scheme": "implicit",
        "states": {"x": {"initial": 0, "derivative": "y - x"}, "y": {"initial": 0, "derivative": "1e5*(u - y - x/2)"}},
        "controls": {"u": {"values": [0, 1]}},
        "running_cost": "(x - 0.4)^2 + 0.1*u",
    }
    result = vdp_mpi.solve(problem, method="search", gap=0.02, time_limit=60)
    assert result.lower_bound > 0.97 * result.cost


@pytest.mark.parametrize("gain", ["10", "10*u"])
def test_a_stable_system_with_a_zero_on_the_diagonal_of_its_step(gain):
    states = {"x": {"initial": 1, "derivative": f"{gain}*(x + y)"}, "y": {"initial": 0, "derivative": "-30*x - 20*y"}}
    found = simulated(states, 1, horizon=0.1).states
    assert [found["x"][1], found["y"][1]] == pytest.approx(np.linalg.solve([[0, -1], [3, 3]], [1, 0]))


def test_a_lag_that_varies_looks_back_as_in_euler_s_scheme():
    state = {"initial": 1, "before": 0, "derivative": 0}
    assert simulated({"x": state}, 2, horizon=2, running_cost="delayed(x, t)").cost == 2
