"""The implicit scheme against closed forms and SciPy's Radau method."""

import itertools

import numpy as np
import pytest
from oracles.brute import Brute
from scipy import integrate, optimize, special

import vdp_mpi
from vdp_mpi.discrete import Simulator, lower

HISTORIES = list(itertools.product([0, 1], repeat=3))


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
    result = vdp_mpi.solve(problem, method="search", gap=0.02, work_limit=60)
    assert result.lower_bound > 0.97 * result.cost


@pytest.mark.parametrize("gain", ["10", "10*u"])
def test_a_stable_system_with_a_zero_on_the_diagonal_of_its_step(gain):
    states = {"x": {"initial": 1, "derivative": f"{gain}*(x + y)"}, "y": {"initial": 0, "derivative": "-30*x - 20*y"}}
    found = simulated(states, 1, horizon=0.1).states
    assert [found["x"][1], found["y"][1]] == pytest.approx(np.linalg.solve([[0, -1], [3, 3]], [1, 0]))


def test_a_lag_that_varies_looks_back_as_in_euler_s_scheme():
    state = {"initial": 1, "before": 0, "derivative": 0}
    assert simulated({"x": state}, 2, horizon=2, running_cost="delayed(x, t)").cost == 2


def value(formula, **names):
    return eval(formula.replace("^", "**"), vars(np), names)


def by_bisection(derivative, x, controls, h, domain):
    """Backward Euler. A root that is within round-off of an end of the domain is that end."""
    path = [x]
    for u in controls:

        def residual(y, u=u):
            return y - path[-1] - h * value(derivative, x=y, u=u)

        low, high = domain
        inside = residual(low) < 0 < residual(high)
        path.append(optimize.bisect(residual, low, high, xtol=1e-17) if inside else domain[int(residual(low) < 0)])
    return np.array(path)


AWKWARD = {
    "a tank that starts empty": ("u - 0.5*sqrt(x)", 0, (0, 9)),
    "a tank that empties": ("u - 7*sqrt(x)", 0.3, (0, 9)),
    "a cube root": ("u - 3*x^(1/3)", 0, (0, 9)),
    "a tank that fills to its brim": ("7*sqrt(1 - x) - u", 1, (-9, 1)),
    "an edge below 0": ("u - 10*sqrt(1 + x)", 0, (-1, 9)),
    "a start at a pole": ("u - log(x)", 0, (1e-9, 9)),
    "a stiff tanh": ("u - 1e6*tanh(x - 5 - 3*u)", 1, (0, 9)),
    "a tanh that saturates at once": ("3*u - tanh(1e12*(x - 1))", 1, (0, 99)),
    "a rate that cancels at rest": ("u - 90*(exp(x) - 1)", 0.1, (-1, 9)),
}


def over_three_stages(states, running_cost, **more):
    problem = {"horizon": 9, "steps": 3, "substeps": 10, "scheme": "implicit", "controls": {"u": {"values": [0, 1]}}}
    return problem | {"states": states, "running_cost": running_cost} | more


def every_path(problem):
    discrete = lower(vdp_mpi.Problem.from_dict(problem))
    return Simulator(discrete)(discrete.held(np.array(HISTORIES).T))


def assert_both_back_ends_give(problem, cost):
    for backend in "c", "numpy":
        result = vdp_mpi.solve(problem, backend=backend, method="full")
        assert result.cost == pytest.approx(cost, abs=1e-8)
        assert not any("finite" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.usefixtures("one_replay_grid")
def test_an_awkward_step_has_the_root_that_bisection_gives(name):
    derivative, start, domain = AWKWARD[name]
    stays_in_domain = f"0*({derivative.replace('u', '0')})"
    states = {"x": {"initial": start, "derivative": derivative}}
    problem = over_three_stages(states, "(x - 0.1)^2", terminal_cost=stays_in_domain)
    want = np.array([by_bisection(derivative, start, np.repeat(each, 10), 0.3, domain) for each in HISTORIES]).T
    paths = every_path(problem)
    assert paths.x[0] == pytest.approx(want, abs=1e-9) and not paths.broken().any()
    if name in ("a tank that empties", "a stiff tanh"):
        assert_both_back_ends_give(problem, 0.3 * ((want[1:] - 0.1) ** 2).sum(axis=0).min())


@pytest.mark.parametrize("outlet", [0, 0.5, 4])
@pytest.mark.usefixtures("one_replay_grid")
def test_coupled_tanks_fill_from_empty_and_level_out(outlet):
    def cost(controls, a=0.0, b=0.0, h=0.3):
        def lower_tank(flow):
            return (np.sqrt((h * outlet) ** 2 / 4 + b + h * flow) - h * outlet / 2) ** 2

        def excess(flow, u):
            return a + h * (u - flow) - lower_tank(flow) - flow**2

        total = 0
        for u in np.repeat(controls, 10):
            flow = optimize.brentq(excess, 0, 9, (u,), xtol=1e-16) if excess(0, u) > 0 else 0
            a, b = a + h * (u - flow), lower_tank(flow)
            total += h * ((b - 0.4) ** 2 + 0.3 * a)
        return total

    rates = {"a": "u - sqrt(a - b)", "b": f"sqrt(a - b) - {outlet}*sqrt(b)"}
    states = {name: {"initial": 0, "derivative": rate} for name, rate in rates.items()}
    problem, costs = over_three_stages(states, "(b - 0.4)^2 + 0.3*a"), list(map(cost, HISTORIES))
    assert every_path(problem).costs().sum(axis=0) == pytest.approx(costs)
    if outlet == 0.5:
        assert_both_back_ends_give(problem, min(costs))


@pytest.mark.parametrize(
    ("state", "events"),
    [
        ({"kernel": "exp(s - t)", "integrand": "(s < 1)*u - 5*sqrt(x)"}, []),
        ({"terms": [{"integrand": "(s < 1)*u - 2*sqrt(x)"}, {"integrand": "-3*sqrt(x)"}]}, []),
        ({"derivative": "-5*sqrt(x)"}, [{"at": 0.6, "jump": {"x": 0.7}}]),
    ],
)
def test_a_tank_stays_empty_however_its_sum_is_rounded(state, events):
    x = simulated({"x": {"initial": 0} | state}, 60, horizon=9, events=events).states["x"]
    assert x.max() > 0.01 and np.abs(x[30:]).max() < 1e-13


def test_a_step_without_a_root_is_not_solved():
    for derivative in "1 + x^2", "-1 - sqrt(x)", "sqrt(x - 1)":
        assert simulated({"x": {"initial": 0, "derivative": derivative}}, 1, horizon=2).cost == np.inf


@pytest.mark.parametrize("delay", ["delayed(x*t, h)", "delayed(u*t, 0.4*h)", "delayed(x*t, h*(1 + t))"])
def test_the_time_inside_a_delay_counts_from_the_middle_of_the_step(delay):
    states = {"x": {"initial": 0.3, "derivative": f"u - {delay}"}}
    problem = {"horizon": 1, "steps": 3, "substeps": 3, "scheme": "implicit", "states": states}
    problem |= {"controls": {"u": {"values": [-1, 1]}}, "running_cost": f"x + {delay}"}
    control = {"u": [1, -1, 1]}
    assert vdp_mpi.simulate(problem, control).cost == pytest.approx(Brute(problem).cost_of(control), 1e-10)
