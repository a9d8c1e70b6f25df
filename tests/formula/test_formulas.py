import math

import numpy as np
import pytest
from oracles import brute

import vdp_mpi
from vdp_mpi import formula as fm
from vdp_mpi.discrete import lower
from vdp_mpi.kernels import BACKENDS, Layout

TABLES = {
    "line": {"at": [-1, 0, 2], "values": [3, 1, 2]},
    "step": {"at": [-1, 0.5, 2], "values": [3, 1, 2], "interpolation": "hold", "outside": 7},
    "kept": {"at": [0, 1], "values": [-1, 1], "outside": "hold"},
}
FORMULAS = [
    *(f"{name}(x)" for name, operation in fm.FUNCTIONS.items() if len(operation.slopes) == 1),
    *(f"{name}(x, y)" for name, operation in fm.FUNCTIONS.items() if len(operation.slopes) == 2),
    *(f"x {op} y" for op in ["+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=", "and", "or"]),
    *(f"x^{n}" for n in [-3, 0, 0.5, 2, 3, 4, 5, 6, 7, 8, 9]),
    *(f"{name}(x*y)" for name in TABLES),
    "where(x > 0, y, -x)", "not x", "-1 < x <= y", "sqrt(x) > 1", "not log(x) < y", "where(asin(x), 1, 2)",
    "min(sqrt(x), y)", "max(y, log(x))", "1/x <= 1.5", "x/x", "0*log(x)", "mod(x, 0.7)", "sqrt(x)^0", "2^x",
]  # fmt: skip
X, Y = fm.Symbol("state", 0), fm.Symbol("state", 1)


def problem_with(formula, **more):
    states = {name: {"initial": 0, "derivative": "u"} for name in "xy"}
    base = {"horizon": 1, "steps": 1, "states": states, "controls": {"u": {"values": [0]}}, "tables": TABLES}
    return vdp_mpi.Problem.from_dict(base | {"terminal_cost": formula} | more)


def truth(formula, x, y):
    return brute.value(formula, x=x, y=y, **{name: brute.table(entry) for name, entry in TABLES.items()}) + 0 * x


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("formula", FORMULAS)
def test_each_operation_has_its_value_on_each_back_end(formula, backend):
    x, y = np.array(np.meshgrid(*[[-2.5, -1, -0.3, 0, 0.5, 0.5 + 2e-16, 1, 2, 3.7]] * 2)).reshape(2, -1)
    layout = Layout(lower(problem_with(formula, steps=2)))
    kernel = BACKENDS[backend](layout, BACKENDS[backend].prepare(layout), np.zeros(1, np.int32))
    got = kernel.to_go(2, np.array([x, y]), np.zeros(len(x), int), np.arange(len(x)))[0]
    want = truth(formula, x, y)
    np.testing.assert_allclose(got, np.where(np.isfinite(want), want, np.inf), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("formula", FORMULAS)
def test_an_interval_holds_every_value_in_it(formula):
    rng = np.random.default_rng(0)
    ends = np.sort(
        rng.choice([-np.inf, -40, -2, -1, -0.5, 0, 0.4, 0.5, 1, 1.5, 2, 3.2, 7, np.inf], (2, 2, 2000)), axis=0
    )
    ends = ends[:, :, np.all((ends[0] < np.inf) & (ends[1] > -np.inf), axis=0)]
    bounds = fm.enclose(
        problem_with(formula).terminal_cost.expr, {X: fm.Interval(*ends[:, 0]), Y: fm.Interval(*ends[:, 1])}
    )
    low, high = np.clip(ends, -100, 100)
    for _ in range(60):
        share = rng.choice([0, 1, rng.random(), rng.random()], low.shape)
        want = truth(formula, *np.clip(np.round(low + share * (high - low), rng.choice([0, 9])), low, high))
        assert np.all(np.where(np.isnan(want), bounds.nan, (bounds.low <= want) & (want <= bounds.high)))


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_derivative_agrees_with_a_difference(formula):
    x, y = np.array([0.31, 0.83, 1.37, -0.57, 1.91]), np.array([0.47, 1.21, 0.23, 0.9, 0.61])
    for symbol, (dx, dy) in (X, (1e-6, 0)), (Y, (0, 1e-6)):
        want = (truth(formula, x + dx, y + dy) - truth(formula, x - dx, y - dy)) / 2e-6
        got = fm.evaluate(fm.differentiate(problem_with(formula).terminal_cost.expr, symbol), {X: x, Y: y}) + 0 * x
        known = np.isfinite(want) & np.isfinite(got)
        assert known.sum() >= 2
        np.testing.assert_allclose(got[known], want[known], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("-2^2", -4), ("2^3^2", 512), ("2**-1", 0.5), ("1 - 2 - 3", -4), ("8/4/2", 1), ("2*-3", -6), ("mod(-7, 3)", 2),
        ("not 1 == 2 and 0 or 1", 1), ("1 < 2 < 2", 0), ("0.1 + 0.2 == 0.3", 1), ("max(1, 5, 3)", 5), ("3² − 2×2·2", 1),
        ("10⁻²", 0.01), ("1e−3", 1e-3), ("2 ≤ 2 ≠ 3", 1), ("π", math.pi), ("gamma(0.5)^2", math.pi), ("T/h", 1),
    ],
)  # fmt: skip
def test_precedence_and_pasted_signs(text, number):
    assert problem_with(text).terminal_cost.expr.data == pytest.approx(number)


def test_a_long_sum_and_doubling_definitions_are_no_trouble():
    definitions = {"d0": "x + 1"} | {f"d{k + 1}": f"(d{k} + d{k})/2" for k in range(200)}
    problem = problem_with("d200 + " + " + ".join(f"{k}*y" for k in range(1200)), definitions=definitions)
    assert vdp_mpi.solve(problem, backend="numpy").cost == 1
