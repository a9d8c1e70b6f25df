"""Symbols record what NumPy would compute, and Python functions that work on them become formulas."""

import math
import random

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR
from helpers.seeds import seeds
from oracles.brute import Brute
from scipy import sparse, special

import vdp_mpi
from vdp_mpi.symbolic.graph import UFUNCS

POINT = np.array([0.3, -0.7, 1.9, 0.55])
MATRIX = np.arange(12).reshape(3, 4) % 5 - 2.5


def through_a_file(function, point=POINT):
    """Return the function's value at the point, as the problem file that a model writes gives it."""
    m = vdp_mpi.Model(horizon=1, steps=1, scheme="discrete")
    x = m.state("x", point)
    m.control("u", [0])
    m.next(x, x)
    formula = function(x)
    m.next(m.state("y", 0, shape=np.shape(formula)), formula)
    return vdp_mpi.simulate(m.to_dict(), [0]).states["y"][1]


@pytest.mark.parametrize("name", sorted(UFUNCS.keys() - {"bitwise_and", "bitwise_or", "invert"}))
def test_each_universal_function_means_what_it_does_on_numbers(name):
    function = getattr(np, name, None) or getattr(special, name)

    def applied(x):
        first = x + 2 if name in ("arccosh", "sqrt", "log", "log2", "log10", "power", "float_power") else x / 2
        return function(*[first, x[::-1]][: function.nin])

    np.testing.assert_allclose(through_a_file(applied), applied(POINT), rtol=1e-14)


ON_ARRAYS = [
    "MATRIX @ x", "x @ MATRIX.T", "x @ x", "np.dot(MATRIX, x)", "np.outer(x, x).sum(axis=0)", "(MATRIX * x).T[1:]",
    "x.reshape(2, 2) @ x.reshape(2, 2)", "np.diff(x, 2)", "np.roll(x, 1)", "np.cumsum(x)", "np.prod(x)", "x[[3, 0]]",
    "np.concatenate([[1.5], x, x[:1]])", "np.stack([x[0], 2, x[1]])", "np.sin(np.array([x[0], x[1]]))", "sum(x)",
    "x.mean() + x.max() - np.min(x)", "np.linalg.norm(x)", "np.polyval([2, 0, -1], x)", "np.clip(x, 0, 1)",
    "np.where((x > 0) & ~(x > 1) | (x == -0.7), x, 5)", "np.select([x < 0, x < 1], [-x, x**2], 7)", "(x > 0).all()",
    "np.any(x > 1)", "np.interp(x, [0, 0.5, 1], [3, 1, 2])", "2**x % 0.3 + x // 0.25", "-x**2 - (-x) ** 2",
    "1 / (2 / x) - (x - (x - 1))", "(x**2) ** 1.5 + 2.0 ** -x", "(x < 1) == (x > 0)", "np.append(x[1:], x[0])",
    "x.clip(0, 1) + x.cumsum()*x.prod()", "x.reshape(2, 2).transpose().flatten()", "x.clip(max=0.5)",
]  # fmt: skip


@pytest.mark.parametrize("text", ON_ARRAYS)
def test_arrays_of_symbols_behave_as_arrays_of_numbers(text):
    def function(x):
        return eval(text, globals(), {"x": x})

    np.testing.assert_allclose(through_a_file(function), function(POINT), rtol=1e-14)


@pytest.mark.parametrize("seed", seeds(0, 10))
def test_every_number_and_the_order_of_all_arithmetic_survive_to_the_bit(seed):
    def function(x):
        rng, parts = random.Random(seed), list(x)
        for _ in range(150):
            number = rng.choice([-1, 1]) * rng.choice([1, 0.1, 1 / 3, rng.random(), 10 ** rng.uniform(-9, 9)])
            a, b = rng.sample([rng.choice(parts), rng.choice([number, rng.choice(parts)])], 2)
            parts.append(rng.choice([a + b, a - b, a * b / (1 + abs(a * b)), a / (1 + b * b), -(a + b)]))
        return np.stack(parts[-40:])

    assert through_a_file(function).tolist() == function(POINT).tolist()


@pytest.mark.parametrize(
    ("use", "advice"),
    [
        (lambda x: 1 if x > 0 else 2, "np.where"),
        (lambda x: 0 < x < 1, "&"),
        (lambda x: max(x, 0), "np.maximum"),
        (math.sin, "np.sin"),
        (special.j0, "Model.function"),
        (np.nan_to_num, "np.where"),
        (lambda x: np.fmax(x, 0), "np.maximum"),
        (lambda x: sparse.eye(2) @ np.stack([x, x]), "toarray"),
    ],
)
def test_what_needs_a_number_is_refused_with_the_way_round_it(use, advice):
    with pytest.raises((TypeError, AttributeError), match=advice):
        use(vdp_mpi.Model().state("x", 0))


def test_symbols_show_as_text_and_as_mathematics():
    m = vdp_mpi.Model()
    x, alpha = m.state("x", [0, 0]), m.parameter("alpha", 2)
    assert repr(-((x[0] + 1) ** 2) / alpha) == "-(x_0 + 1)^2/alpha"
    assert r"\frac{\sqrt{x_{1}}}{\alpha } \le 1" in (np.sqrt(x[1]) / alpha <= 1)._repr_latex_()
    m.derivative(x, -x, order=0.5)
    assert r"D^{0.5} x_{0} &= -x_{0}" in m._repr_latex_()
    m.event([1, 2], jump={x[1]: m.control("u", [0, 2])})
    shown = m._repr_latex_()
    assert r"u \in \{0, 2\}" in shown and r"\Delta x_{1} = u \text{ at } t \in \{1, 2\}" in shown


TRACED = {
    "x*abs(x) + 0.1*u^3": lambda x, u: x * np.abs(x) + 0.1 * np.power(u, 3),
    "where(x > 0.4, x, u*erf(x))": lambda x, u: np.where(x > 0.4, x, u * special.erf(x)),
    "min(max(x, 0), 1) + (u == 1)": lambda x, u: np.interp(x, [0, 1], [0, 1]) + (u == 1),
    "floor(3*x)": lambda x, u: np.floor(3 * x),
}


@pytest.mark.usefixtures("one_replay_grid")
@pytest.mark.parametrize(("formula", "function"), TRACED.items(), ids=range(len(TRACED)))
def test_a_function_that_works_on_symbols_gets_the_c_kernel_and_a_proof(formula, function):
    def problem(f):
        return OSCILLATOR | {"running_cost": f"({f} - 0.3)^2", "constraints": [f"{f} <= 1.9"]}

    optimum = Brute(problem(formula)).optimum
    for method, backend in ("full", "c"), ("search", "numpy"):
        result = vdp_mpi.solve(problem("f(x, u)"), functions={"f": function}, method=method, backend=backend)
        assert (result.status, result.cost) == ("optimal", pytest.approx(optimum))


CALLED = {
    "x^2": np.vectorize(lambda x: math.pow(x, 2)),
    "x^3": lambda x: x**3 if isinstance(x, np.ndarray | float) else x,
    "where(x == 0.5, 0, 1)": lambda x: np.nan_to_num((np.asarray(x) - 0.5) / (np.asarray(x) - 0.5)),
}


@pytest.mark.parametrize(("formula", "function"), CALLED.items(), ids=range(len(CALLED)))
def test_a_function_that_fails_or_differs_on_symbols_is_called_on_numbers(formula, function):
    with np.errstate(all="ignore"):
        result = vdp_mpi.solve(OSCILLATOR | {"running_cost": "f(x)"}, functions={"f": function})
    assert result.backend == "numpy"
    assert result.cost == pytest.approx(Brute(OSCILLATOR | {"running_cost": formula}).optimum)
