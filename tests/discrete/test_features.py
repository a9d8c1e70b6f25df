"""Events, delays that vary, hidden states, dwell times, the other schemes and unknowns, against brute force."""

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, values
from helpers.random_features import FEATURES, random_features
from helpers.seeds import seeds
from oracles.brute import Brute, brute_of, every_branch, with_values
from scipy import special

import vdp_mpi
from vdp_mpi import ProblemError

SEEDS = seeds(0, len(FEATURES))


@pytest.mark.usefixtures("one_replay_grid")
@pytest.mark.parametrize("seed", SEEDS)
def test_every_value_agrees_with_brute_force_in_the_sweep_the_search_and_a_query(seed):
    problem = random_features(seed)
    optimum = min(brute_of(branch).optimum for branch in every_branch(problem))
    for method, backend in ("full", "c" if seed % 3 else "numpy"), ("search", "numpy"):
        result = vdp_mpi.solve(problem, out=method, method=method, backend=backend, store_limit=200, time_limit=60)
        assert result.status == ("optimal" if optimum < np.inf else "infeasible")
        if optimum == np.inf:
            continue
        brute = brute_of(with_values(problem, result.unknowns))
        assert [result.cost, brute.cost_of(result.controls)] == pytest.approx([optimum] * 2, 1e-7, 1e-8)
        for got, want in zip(values(method), brute.value_tables()):
            np.testing.assert_allclose(got, list(want.values()), rtol=1e-7, atol=1e-8)
        simulated = vdp_mpi.simulate(problem, result.controls | result.unknowns)
        assert simulated.cost == pytest.approx(optimum, 1e-7, 1e-8)
        history = brute.histories[seed % len(brute.histories)][:2]
        answer = result.query(dict(zip(problem["controls"], brute.levels[list(history)].T)))
        assert answer.value == pytest.approx(brute.value_tables()[len(history)][history], 1e-7, 1e-8)


def at_rest(states, **more):
    problem = {"horizon": 2, "steps": 4, "substeps": 16, "scheme": "midpoint", "states": states}
    return vdp_mpi.solve(problem | {"controls": {"u": {"values": [0]}}, "terminal_cost": "x"} | more, backend="numpy")


@pytest.mark.parametrize(
    ("state", "more", "end"),
    [
        ({"initial": 1, "before": "exp(t)", "derivative": "exp(0.33)*delayed(x, 0.33)"}, {}, np.exp(2)),
        ({"initial": 1, "derivative": "delayed(x^2, t/2)"}, {}, np.exp(2)),
        ({"initial": 1, "before": "1 + t", "derivative": "delayed(x, x/2, 2)/(x/2)"}, {}, 3),
        (
            {"initial": "t - 5", "order": 2, "derivative": "2*sqrt((t - 5)/pi) - caputo(x, 0.5)"},
            {"start": 5},
            2,
        ),
        ({"initial": 0, "derivative": "1 - caputo(x, 0.5)"}, {}, special.erfcx(2**0.5) + 2 * (2 / np.pi) ** 0.5 - 1),
        ({"initial": 1, "derivative": "-x"}, {"events": [{"at": [0.25, 2], "jump": {"x": "x"}}]}, 4 * np.exp(-2)),
        ({"initial": 0, "derivative": "cos(2*t)"}, {"terminal_cost": "peak(x) + integral(t)"}, 2.5),
    ],
)
def test_a_replay_meets_the_closed_form(state, more, end):
    replay = at_rest({"x": state}, **more).replay
    assert replay.cost == pytest.approx(end, 1e-4) and replay.error < 1e-2


def test_next_gives_its_formula_to_the_last_bit_and_a_discrete_model_gets_no_replay():
    x = [0.3]
    for _ in range(60):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    result = at_rest({"x": {"initial": 0.3, "next": "3.9*x*(1 - x)"}}, steps=60, substeps=1, scheme="discrete")
    assert result.states["x"].tolist() == x and result.replay.cost == result.cost == x[-1]


@pytest.mark.parametrize(
    "change",
    [
        {"constraints": ["t != 1.3 or x >= 2"]},
        {"constraints": ["x >= 2*(mod(t, 1.3) == 0)"]},
        {"running_cost": "(t - 2020 == 1.3)*x", "start": 2020},
        {"terminal_cost": "peak(x*(t == 1.3))"},
    ],
)
def test_an_instant_off_the_grid_is_refused(change):
    with pytest.raises(ProblemError, match=r'singles out t = (1.3|2021.3),.*\n.*"events"'):
        vdp_mpi.solve(OSCILLATOR | change)


@pytest.mark.parametrize(
    "change",
    [
        {"constraints": ["t != 4 or x + u >= 9"]},
        {"step_cost": "(t == 1)*x", "substeps": 2},
        {"running_cost": "(t == 2)*x", "scheme": "midpoint"},
    ],
)
def test_a_point_of_the_grid_that_a_formula_skips_is_warned_of(change):
    assert "never evaluated" in vdp_mpi.solve(OSCILLATOR | change, backend="numpy").warnings[0]


@pytest.mark.parametrize(
    "cost",
    ["(t == 2)*x", "(t == 7.7)*x", "where(t != 1.3, sin(t - 1.3)/(t - 1.3), 1)", "(2*(t > 1.3) == 1) + mod(t, 1.3)"],
)
def test_other_equalities_in_time_mean_what_they_did(cost):
    problem = OSCILLATOR | {"steps": 4, "running_cost": cost}
    assert vdp_mpi.solve(problem, backend="numpy").cost == pytest.approx(Brute(problem).optimum)


def test_a_table_called_peak_and_a_parameter_called_start_mean_what_they_did():
    problem = OSCILLATOR | {"tables": {"peak": {"at": [0, 4], "values": [1, 2]}}, "parameters": {"start": 1}}
    problem["running_cost"] = "peak(t)*(x - start)^2"
    result = vdp_mpi.solve(problem, set={"start": 0.5}, backend="numpy")
    assert result.cost == pytest.approx(Brute(OSCILLATOR | {"running_cost": "(1 + t/4)*(x - 0.5)^2"}).optimum)


def test_histories_that_the_dwell_times_bring_to_a_dead_end_are_left_out():
    problem = OSCILLATOR | {
        "steps": 7,
        "horizon": 7,
        "controls": {"u": {"values": [0, 1], "max_dwell": 3, "max_switches": 2}},
    }
    brute, result = Brute(problem), vdp_mpi.solve(problem, out="run", backend="numpy")
    for got, want in zip(values("run"), brute.value_tables(), strict=True):
        np.testing.assert_allclose(got, list(want.values()))
    assert result.query([0, 1, 0]).value == np.inf
    assert "max_dwell of u at t = 3" in vdp_mpi.simulate(problem, [0, 0, 0, 0, 1, 1, 0]).reason


def test_an_unused_total_ends_no_history():
    assert at_rest({"x": {"initial": 1, "derivative": 0}}, definitions={"spare": "integral(1/u)"}).cost == 1


def test_a_delay_does_not_see_a_jump_before_it_happens():
    event = {"events": [{"at": 2, "jump": {"x": 10}}], "terminal_cost": "delayed(x, 0.01)", "substeps": 1}
    assert at_rest({"x": {"initial": 0, "derivative": 1}}, **event).cost == pytest.approx(1.99)


def test_a_lag_of_the_state_reads_the_only_control_at_t():
    assert (
        at_rest(
            {"x": {"initial": 0.5, "derivative": 0}},
            steps=1,
            substeps=1,
            scheme="euler",
            terminal_cost="delayed(u + 1, x, 1)",
        ).cost
        == 1
    )


@pytest.mark.parametrize("scheme", ["euler", "midpoint", "implicit"])
@pytest.mark.parametrize("lag", ["0.1*u", "0.7 - 0.1*u", "y"])
def test_a_lag_that_lands_on_a_jump_or_on_the_start_reads_what_the_constant_lag_reads(lag, scheme):
    def cost(lag, u):
        states = {
            "x": {"initial": 0.5, "derivative": "-x", "before": -3},
            "y": {"initial": f"0.1*{u}", "derivative": 0},
        }
        problem = {"start": 1e7, "horizon": 1, "steps": 10, "scheme": scheme, "states": states}
        problem |= {"controls": {"u": {"values": [u], "before": -1}}, "events": [{"at": 1e7 + 0.2, "jump": {"x": 1}}]}
        problem["step_cost"] = f"delayed(x + u, {lag})"
        return vdp_mpi.simulate(problem, [u] * 10).cost

    for u in 1, 3, 4, 6:
        constant = round(0.7 - 0.1 * u if "0.7" in lag else 0.1 * u, 1)
        assert cost(f"{lag}, 0.8", u) == pytest.approx(cost(constant, u), abs=1e-12)


@pytest.mark.parametrize("scheme", ["midpoint", "implicit"])
@pytest.mark.parametrize("f", ["u - log(x)", "u/sqrt(t) - x", "inner(t)*u - x", "delayed(x, t - 0.1) - u/x"])
def test_an_integral_is_taken_only_where_a_running_cost_is(f, scheme):
    problem = {"horizon": 2, "steps": 4, "scheme": scheme, "controls": {"u": {"values": [0.5, 1]}}}
    problem |= {"states": {"x": {"initial": 0, "derivative": "u - 0.5*x"}}}
    problem |= {"tables": {"inner": {"at": [0.1, 1.9], "values": [0, 2]}}}
    if scheme == "implicit":  # its lags count from the start of a step
        f = f.replace("t - 0.1", "t")
    as_total, as_cost = (
        vdp_mpi.simulate(problem | cost, [1, 0.5, 0.5, 1]).cost
        for cost in ({"terminal_cost": f"integral({f})"}, {"running_cost": f})
    )
    assert as_total == pytest.approx(as_cost) and np.isfinite(as_cost)
