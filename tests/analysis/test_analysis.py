import math
from pathlib import Path

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, ask, write
from helpers.random_problems import random_problem
from scipy import special

import vdp_mpi
from vdp_mpi.analysis.extremum import extremum
from vdp_mpi.discrete import Simulator, costate, hamiltonian, lower
from vdp_mpi.search.finding.relaxed import relaxed
from vdp_mpi.studies.converge import GridRun, converge

pytestmark = pytest.mark.usefixtures("in_process")


def fixed(state, horizon=1, **more):
    return {
        "horizon": horizon,
        "steps": 4,
        "states": {"x": state},
        "controls": {"u": {"values": [1]}},
        "terminal_cost": "x",
    } | more


MITTAG_LEFFLER = fixed({"initial": 1, "order": 0.5, "derivative": "-u*x"}), special.erfcx(1)
ABEL = fixed({"initial": "sqrt(t) + pi*t/2", "kernel": "(t-s)^(-0.5)", "integrand": "-x"}), 1.0  # x = sqrt(t)
DELAY = fixed({"initial": 1, "before": 1, "derivative": "-delayed(x, 1)"}, 4), 5 / 24  # by the method of steps
SMOOTH = (
    fixed({"initial": 1, "kernel": "exp(s-t)", "integrand": "-x"}, running_cost="x", terminal_cost=0),
    0.75 - math.exp(-2) / 4,
)
JUMP = fixed({"initial": 0, "derivative": "u*(t > 0.3123)"}), 1 - 0.3123
WAVE = fixed({"initial": "t", "order": 2, "derivative": "-9*x"}), math.sin(3) / 3


@pytest.mark.parametrize(
    ("case", "scheme", "order"),
    [
        *((case, "euler", 1) for case in (MITTAG_LEFFLER, ABEL, DELAY, SMOOTH)),
        *((case, "midpoint", order) for case, order in [(MITTAG_LEFFLER, 1.5), (ABEL, 1.5), (DELAY, 2), (SMOOTH, 2)]),
    ],
)
def test_theorems_3_1_and_3_2_each_scheme_has_its_order(case, scheme, order):
    problem, exact = case
    coarse, fine = (
        vdp_mpi.simulate(problem | {"scheme": scheme, "substeps": r}, [1] * 4).cost - exact for r in (256, 512)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("case", [MITTAG_LEFFLER, ABEL, DELAY, SMOOTH, JUMP, WAVE])
def test_the_error_of_a_replay_is_honest_and_small(case):
    problem, exact = case
    replay = vdp_mpi.solve(problem, backend="numpy").replay
    assert abs(replay.cost - exact) <= replay.error < 2e-3


def test_a_replay_interpolates_a_lipschitz_control_and_holds_its_last_value():
    problem = fixed({"initial": 0, "derivative": "u"}, 4, terminal_cost="-x")
    result = vdp_mpi.solve(
        problem | {"controls": {"u": {"min": 0, "max": 9, "levels": "auto", "max_rate": 1, "before": 0}}}
    )
    assert (result.cost, result.replay.cost) == (-10, pytest.approx(-(1.5 + 2.5 + 3.5 + 4)))


def test_a_replay_finds_a_violation_between_grid_points():
    result = vdp_mpi.solve(
        fixed({"initial": 0, "derivative": "pi*cos(pi*t)"}, 4, constraints=["sin(pi*t) + 0*x <= 0.5"])
    )
    assert result.replay.worst_violation == pytest.approx(0.5, abs=1e-6)
    assert any("breaks constraints[0]" in warning and "substeps" in warning for warning in result.warnings)


def test_a_blow_up_gives_null_with_a_reason_and_the_solve_succeeds():
    result = ask(write(fixed({"initial": 1, "derivative": "x^2"}, 2)))
    assert (
        result["status"] == "optimal"
        and result["replay"]["cost"] is None
        and "not finite" in result["replay"]["reason"]
    )


def test_theorem_4_1_the_replayed_cost_converges_at_a_linear_rate():
    """x' = u, |u'| ≤ 1, u(0) = 0: x(1) is largest, 1/2, for u = t."""
    problem = fixed({"initial": 0, "derivative": "u"}, terminal_cost="-x")
    problem["controls"] = {"u": {"min": 0, "max": 1, "levels": "auto", "max_rate": 1, "before": 0}}
    study = ask("converge", write(problem), "--steps", "4,8,16")
    errors = [abs(run["replayed"] + 0.5) for run in study["runs"]]
    assert math.log2(errors[1] / errors[2]) == pytest.approx(1, abs=0.1)
    assert (study["order"], study["extrapolated"]) == pytest.approx((1, -0.5))
    assert Path("results/p-converge/converge.png").read_bytes().startswith(b"\x89PNG")


def test_converge_fits_uneven_grids_and_says_when_there_is_no_order():
    def study(costs):
        return converge(lambda n: GridRun(n, "optimal", costs(n), None, None, 0), [5, 7, 12, 13])

    smooth, rough = study(lambda n: 3 + 2 / n**1.5), study(lambda n: 3 + (-1) ** n / n)
    assert (smooth.order, smooth.extrapolated) == pytest.approx((1.5, 3))
    assert rough.order is None and rough.extrapolated is None and "No order" in rough.note


def test_the_costate_gives_the_gradients_that_differences_give():
    checked = 0
    for seed in range(60):
        discrete, rng = lower(vdp_mpi.Problem.from_dict(random_problem(seed))), np.random.default_rng(seed)
        simulate, u = Simulator(discrete), rng.uniform(0.1, 0.9, (len(discrete.levels), discrete.grid.last))
        du = rng.normal(size=u.shape) * 1e-7
        with np.errstate(all="ignore"):
            want = (simulate(u + du).costs().sum() - simulate(u - du).costs().sum()) / 2
        if abs(want) < 1e-4 and np.isfinite(simulate(u).x).all():  # finite, and across no jump
            checked += 1
            assert (costate(simulate(u)).u * du).sum() == pytest.approx(want, 1e-4, 1e-13)
    assert checked > 30


@np.errstate(all="ignore")
def test_the_hamiltonian_and_the_lags_give_the_slope_towards_a_mixture_of_levels():
    checked = with_lags = 0
    for seed in range(60):
        problem = random_problem(seed) | {"step_cost": "0.05*(u - prev(u))^2"}  # u != prev(u) would have no slope
        discrete, rng = lower(vdp_mpi.Problem.from_dict(problem)), np.random.default_rng(seed)
        mixture = relaxed(discrete, by_weights=True)
        mixed = np.flatnonzero(~np.isnan(mixture.coordinates).any(axis=1))
        now, other = rng.choice(mixed, (2, discrete.grid.last))
        weights, change = mixture.coordinates[now].T, 1e-7 * (mixture.coordinates[other] - mixture.coordinates[now]).T
        simulate, path = Simulator(mixture.with_strength(0)), Simulator(discrete)(discrete.levels[:, now])
        want = (simulate(weights + change).costs().sum() - simulate(weights - change).costs().sum()) / 2
        if abs(want) < 1e-4 and np.isfinite(simulate(weights).x).all():  # finite, and across no jump
            assert simulate(weights).costs() == pytest.approx(path.costs(), 1e-9, 1e-12)
            prices, points = costate(path, lagged_only=True), np.arange(len(now))
            values = hamiltonian(path, prices, discrete.levels) + prices.u.T @ discrete.levels
            assert 1e-7 * (values[points, other] - values[points, now]).sum() == pytest.approx(want, 1e-4, 1e-13)
            checked, with_lags = checked + 1, with_lags + prices.u.any()
    assert checked > 30 and with_lags > 3


def test_the_extremum_condition_1_5_holds_on_a_problem_with_a_known_costate():
    """x' = u - x and J = x(2) - ∫ u/2: ψ = exp(t - 2), and H = (ψ - 1/2)·u - ψ·x."""
    problem = fixed(
        {"initial": 0, "derivative": "u - x"}, 2, steps=12, substeps=4, scheme="midpoint", running_cost="-u/2"
    )
    problem = vdp_mpi.Problem.from_dict(problem | {"controls": {"u": {"values": [0, 1]}}})
    u, middles = vdp_mpi.solve(problem).controls["u"], (np.arange(12) + 0.5) / 6
    found = extremum(lower(problem), u[None])
    np.testing.assert_array_equal(u, middles < 2 - math.log(2))
    np.testing.assert_allclose(found.costate[0], -np.exp(middles - 2), rtol=3e-3)
    assert found.excess.max() == 0 and extremum(lower(problem), 1 - u[None]).excess.min() > 0


def test_polish_reaches_the_linear_quadratic_optimum_and_is_not_the_proven_answer():
    problem = fixed({"initial": 1, "derivative": "u"}, steps=10, substeps=4, scheme="midpoint", terminal_cost=0)
    result = vdp_mpi.solve(
        problem | {"controls": {"u": {"min": -1, "max": 0, "levels": 2}}, "running_cost": "x^2 + u^2"}, polish=True
    )
    assert result.polished.replay.cost == pytest.approx(math.tanh(1), abs=1e-3)
    assert set(result.controls["u"]) == {-1, 0} and result.cost > result.polished.cost + 0.05


@pytest.mark.parametrize(
    ("rules", "more"),
    [
        ({"max_rate": 1.5, "before": 1}, {}),
        ({"max_switches": 2, "min_dwell": 1}, {}),
        ({}, {"constraints": ["x >= -0.1", "u + x <= 1.2"]}),
        ({}, {"step_cost": "0.01*(u != prev(u))"}),
        (
            {},
            {
                "states": OSCILLATOR["states"] | {"y": {"initial": 0, "derivative": "u"}},
                "terminal_constraints": ["y == 0"],
            },
        ),
    ],
)
def test_polish_improves_within_rules_and_constraints(rules, more):
    problem = OSCILLATOR | {"controls": {"u": {"min": -1, "max": 1, "levels": 3} | rules}} | more
    result = vdp_mpi.solve(problem, polish=True, backend="numpy")
    assert vdp_mpi.simulate(problem, result.polished.controls).cost == pytest.approx(result.polished.cost)
    assert result.polished.cost < result.cost - 1e-4 and np.abs(result.polished.controls["u"]).max() <= 1


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_a_grid_that_is_unstable_for_all_but_the_quiet_control_is_warned_of(scheme):
    problem = fixed({"initial": 0, "derivative": "5*(u - x)"}, 4, scheme=scheme, running_cost="(x - 1)^2")
    problem |= {"controls": {"u": {"values": [0, 1]}}, "terminal_cost": 0}
    coarse, fine = (vdp_mpi.solve(problem, set={"substeps": count}) for count in (1, 50))
    assert coarse.cost == pytest.approx(4) and "by 5 times" in coarse.warnings[-1]
    assert fine.cost == pytest.approx(0.1, 0.06) and not any("too long" in text for text in fine.warnings)


def test_unstable_coarse_grids_stay_out_of_the_error_of_a_replay():
    """x = 1 - erfcx(8·sqrt(t))."""
    state = {"initial": 0, "order": 0.5, "derivative": "8*(1 - x)"}
    replay = vdp_mpi.solve(fixed(state, 4, steps=64, substeps=16, terminal_cost="x")).replay
    assert abs(replay.cost - (1 - special.erfcx(16))) <= replay.error < 0.01


def test_a_singular_factor_outside_the_kernel_is_warned_of():
    for integrand, warned in ("x/sqrt(t - s)", True), ("x*sin(t - s)/(t - s)", False), ("t/x", False):
        result = vdp_mpi.solve(fixed({"initial": 1, "integrand": integrand}))
        assert any('to "kernel"' in text for text in result.warnings) == warned


def test_converge_chooses_grids_that_fit_an_event():
    problem = fixed({"initial": 1, "derivative": "-x"}, steps=15, events=[{"at": "1/3", "cost": "x"}])
    assert [run["steps"] for run in ask("converge", write(problem))["runs"]] == [3, 6, 15]
