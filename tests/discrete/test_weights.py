import math

import numpy as np
import pytest

import vdp_mpi
from vdp_mpi.discrete import lower
from vdp_mpi.kernels import Layout

PULSE = {"at": [0, 0.50001, 0.50002, 9], "values": [0, 1e5, 0, 0], "interpolation": "hold"}


def problem(kernel, **more):
    states = {"x": {"initial": 0, "kernel": kernel, "integrand": "u"}}
    return {
        "horizon": 2,
        "steps": 5,
        "states": states,
        "controls": {"u": {"values": [1]}},
        "tables": {"pulse": PULSE},
    } | more


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
@pytest.mark.parametrize(
    ("kernel", "integral"),
    [
        ("(t-s)^(-0.5)", 2 * math.sqrt(2)),
        ("(t-s)^(-0.99)", 100 * 2**0.01),
        ("log(t-s)", 2 * math.log(2) - 2),
        ("1e6*exp(-1e6*(t-s))", 1),
        ("exp(s - t)", 1 - math.exp(-2)),
        ("1/sqrt(t^2 - s^2)", math.pi / 2),
        ("1/sqrt(s*(t - s))", math.pi),
        ("s*(t-s)^(-0.5)", 4 / 3 * 2**1.5),
        ("t - s < 0.777", 0.777),
        ("pulse(t-s)", 1),
        ("t*pulse(t-s)", 2),
        ("pulse(s)/t", 0.5),
        ("abs(s - 0.31) < 0.002", 0.004),
        ("sin(40*(t-s))", (1 - math.cos(80)) / 40),
    ],
)
def test_a_kernel_is_integrated_to_its_closed_form(kernel, integral, scheme):
    assert vdp_mpi.simulate(problem(kernel, scheme=scheme), [1] * 5).states["x"][-1] == pytest.approx(integral, 1e-8)


@pytest.mark.parametrize("kernel", ["1/(t-s)", "(t-s)^(-1.5)", "1/(t-s-0.5)^2", "sqrt(s - 1)", "1/(t^2 - s^2)", "1/0"])
def test_a_kernel_that_cannot_be_integrated_is_refused(kernel):
    with pytest.raises(vdp_mpi.ProblemError, match=r"states\.x\.kernel: the kernel cannot be integrated"):
        vdp_mpi.solve(problem(kernel))


def test_an_exponential_kernel_needs_one_running_sum_however_long_the_grid():
    long = problem("40*exp(-40*(t-s))", horizon=50, substeps=2000)
    assert Layout(lower(vdp_mpi.Problem.from_dict(long))).rows(0) == 1
    assert vdp_mpi.solve(long | {"terminal_cost": "x"}).cost == pytest.approx(1)


def test_a_factor_of_time_is_folded_into_the_weights():
    states = {"x": {"initial": 1, "integrand": "cos(2*(t-s))/(1 + t) * (u + x) - t*x^2"}}
    discrete = lower(vdp_mpi.Problem.from_dict(problem("1") | {"states": states}))
    assert [term.g.uses("pair") for term in discrete.terms] == [False, False]
    np.testing.assert_allclose(discrete.by_pair[1].row(5), 0.4 * 2)


def over_200_days(integrand="u", **more):
    states = {"x": {"initial": 0, "integrand": integrand}}
    return vdp_mpi.Problem.from_dict(
        problem("1", horizon=200, steps=200, scheme="discrete") | {"states": states} | more
    )


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({"integrand": "gamma(t - s - 0.4)/gamma(t - s)*(u - x)"}, r"states\.x\.integrand"),
        ({"integrand": "exp(4*(t - s))*u"}, r"states\.x\.integrand"),
        ({"integrand": "tanh(x*gamma(t - s - 0.4)/gamma(t - s)) + u"}, r"states\.x\.integrand"),
        ({"integrand": "u*gamma(s + 1) - x"}, r"states\.x\.integrand"),
        ({"integrand": "u*gamma(200)"}, r"states\.x\.integrand"),
        ({"states": {"x": {"initial": 0, "kernel": "exp(4*(t - s))", "integrand": "u"}}}, r"states\.x\."),
        ({"states": {"x": {"initial": 0, "next": "x + u*log(t)"}}}, r"states\.x\.next"),
        ({"running_cost": "x + u/t"}, "running_cost"),
        ({"terminal_cost": "integral(where(t > 5, abs(x*sqrt(9 - t)), 0))"}, "terminal_cost"),
        ({"constraints": ["0 <= x <= sqrt(100 - t)"]}, r"constraints\[0\]"),
        ({"events": [{"at": 3, "jump": {"x": "u/(t - 3)"}}]}, r"events\[0\]"),
    ],
)
def test_what_no_control_can_make_finite_is_bad_input(change, place):
    with pytest.raises(vdp_mpi.ProblemError, match=f"(?s){place}.*finite"):
        lower(over_200_days(**change))


@pytest.mark.parametrize(
    "change",
    [
        {"integrand": "u/exp(4*(t - s))"},
        {"integrand": "tanh(u*exp(4*(t - s)))"},
        {"running_cost": "where(t > 0, x/t, 0) + min(x, 1/t) + where(u > 0, 0, log(t))"},
        {"constraints": ["x <= 200 + 1/t", "t == 0 or x/t <= 2"]},
    ],
)
def test_a_part_that_is_not_finite_does_no_harm_where_the_whole_is(change):
    assert math.isfinite(vdp_mpi.simulate(over_200_days(**change), [1] * 200).cost)
