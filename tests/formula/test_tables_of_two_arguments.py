"""Tables of two arguments, against SciPy's interpolation. The random problems have them in every other setting."""

from pathlib import Path

import numpy as np
import pytest
from helpers.seeds import seeds
from scipy.interpolate import RegularGridInterpolator

import vdp_mpi
from vdp_mpi import Problem, ProblemError
from vdp_mpi import formula as fm

SHEET = {"at": [[-10, 0, 10], [35, 55]], "values": [[2.6, 1.6], [3.4, 2], [4.6, 2.5]]}


def using(table, cost="f(a, b)"):
    controls = {"a": {"values": [0]}, "b": {"values": [40]}}
    return {"horizon": 1, "steps": 1, "tables": {"f": table}, "controls": controls, "step_cost": cost}


def look_up(table, a, b):
    formula = Problem.from_dict(using(table)).step_cost.expr
    return fm.evaluate(formula, {fm.Symbol("control", k): np.asarray(x, float) for k, x in enumerate([a, b])})


@pytest.mark.parametrize("seed", seeds(0, 6))
def test_it_is_bilinear_inside_and_follows_outside_beyond(seed):
    rng, outside = np.random.default_rng(seed), [None, 7.5, "hold"][seed % 3]
    at = [rng.permutation(np.linspace(-1, 1, rng.integers(2, 12)) ** 3) for _ in "ab"]
    values = rng.normal(size=list(map(len, at)))
    points = np.vstack([rng.uniform(-1.2, 1.2, (200, 2)), np.stack(np.meshgrid(*at), -1).reshape(-1, 2)])
    ordered = values[np.ix_(*map(np.argsort, at))]
    scipy = RegularGridInterpolator(list(map(np.sort, at)), ordered, bounds_error=False)
    expected = scipy(np.clip(points, -1, 1) if outside == "hold" else points)
    found = look_up({"at": at, "values": values, "outside": outside}, *points.T)
    np.testing.assert_allclose(found, np.nan_to_num(expected, nan=7.5) if outside == 7.5 else expected, atol=1e-14)


def test_hold_keeps_each_value_until_the_next_in_both_arguments():
    found = look_up(SHEET | {"interpolation": "hold"}, [-1, 0, 19, 21], [54, 55, 74, 40])
    np.testing.assert_allclose(found, [2.6, 2, 2.5, np.nan])


def test_round_off_makes_no_value_negative():
    table = {"at": [[0, 1, 2], [0, 1, 2]], "values": [[0.7, 0.1, 0], [0.3, 0.9, 0], [0.1, 0.7, 0]]}
    assert look_up(table, np.linspace(0, 2, 999), 2).min() == 0


@pytest.mark.parametrize(
    "text",
    [
        "out/tank,35,55\n-10,2.6,1.6\n0,3.4,2\n10,4.6,2.5\n",
        "COP of model 7;;\n;;\n;55;35\n10;2,5;4,6\n0;2;3,4\n−10;1,6;2,6\nMeasured to EN 14511;;\n",
        "\t\tFlow\t\n\tAir\t35\t55\n\t-10\t2.6\t1.6\n\t0\t3.4\t2\n\t10\t4.6\t2.5\t\n",
    ],
)
def test_a_data_sheet_is_read_as_people_save_it(text):
    Path("f.csv").write_text(text, encoding="utf-8")
    problem = Problem.from_dict(using({"file": "f.csv", "arguments": 2}))
    assert problem.to_dict()["tables"]["f"] == SHEET and not problem.warnings


def test_a_header_that_may_be_data_is_warned_of():
    Path("f.csv").write_text("0,35,55\n-10,2.6,1.6\n10,4.6,2.5\n")
    assert "read as the header" in Problem.from_dict(using({"file": "f.csv", "arguments": 2})).warnings[0]


@pytest.mark.parametrize(
    ("table", "cost", "words"),
    [
        ("x,W35,W55\n0,1,2\n1,3,4", "0", "line 1: 'W35' is not a number"),
        ("x,35,55\n0,1,-\n1,3,4", "0", "line 2: a number is missing"),
        ("x,35,55\n0,1,2\n1,3,4,5", "0", "line 1: a number is missing"),
        ("x,35,55\n0,1,2\n0,3,4", "0", "first argument has 0 twice"),
        ("x,35,55\n0,1,2", "0", "only one value"),
        ("t,price\n0,1\n1,2", "0", "no header of numbers"),
        (SHEET | {"arguments": 3}, "0", "Known here: 1, 2"),
        (SHEET | {"arguments": 1}, "0", "a list stands where a number should"),
        (SHEET | {"unit": "hours"}, "0", "'unit' has no meaning"),
        (SHEET | {"at": [1, 2, 3], "arguments": 2}, "0", "must be two lists"),
        (SHEET | {"values": [[1, 2, 3], [4, 5, 6]]}, "0", "Give 3 rows"),
        (SHEET | {"values": [[1, 2], [3, 4], 5]}, "0", r"values\[2\]: it is not a list of 2"),
        ({"at": [range(101)] * 2, "values": np.ones((101, 101))}, "0", "101 × 101 values"),
        (SHEET, "f(a)", "takes two arguments"),
        (SHEET, "f(a, 60)", "asked for 60, but covers 35 to 55"),
        (SHEET, "f(t + 11, b)", "asked for 11, but covers -10 to 10"),
    ],
)
def test_a_fault_is_named(table, cost, words):
    if isinstance(table, str):
        Path("f.csv").write_text(table)
        table = {"file": "f.csv", "arguments": 2}
    with pytest.raises(ProblemError, match=words):
        vdp_mpi.solve(using(table, cost), backend="numpy")


def test_the_replay_the_polish_and_the_report_read_it_too():
    """Here f(a, b) = a·b exactly, so x' = -u·x, and x(1) = exp(-u) meets 1/2 at u = log 2."""
    m = vdp_mpi.Model(horizon=1, steps=1, substeps=16, scheme="midpoint")
    at = np.array([0, 0.3, 0.8, 1]), np.array([0, 0.6, 2])
    f, x, u = m.table("product", at, np.outer(*at)), m.state("x", 1), m.control("u", min=0, max=1, levels=3)
    m.derivative(x, -f(u, x))
    m.minimize(terminal=(x - 0.5) ** 2)
    result = vdp_mpi.solve(m, polish=True, backend="numpy")
    assert result.replay.cost == pytest.approx((np.exp(-0.5) - 0.5) ** 2, 1e-3)
    assert result.polished.controls["u"][0] == pytest.approx(np.log(2), 1e-3)
    result.report("report.html")
    assert "4 rows, from 0 to 1; 3 columns, from 0 to 2" in Path("report.html").read_text(encoding="utf-8")
