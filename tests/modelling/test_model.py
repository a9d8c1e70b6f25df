"""A Model writes a problem file that says what was meant, and its errors name the user's line."""

import copy
import inspect
import json
from datetime import datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from oracles.brute import Brute
from scipy import special

import vdp_mpi
from vdp_mpi import Model, ProblemError
from vdp_mpi.problem.keys import ALL_KEYS

pytestmark = pytest.mark.usefixtures("one_replay_grid")
CALLS = {name: call for name, call in inspect.getmembers(Model, inspect.isfunction) if not name.startswith("_")}


def started(**keys):
    m = Model(**{"horizon": 2, "steps": 4} | keys)
    return m, m.state("x", 0.5), m.control("u", [0, 1])


def test_every_key_of_a_file_is_an_argument_or_a_call():
    words = {word for call in [Model, *CALLS.values()] for word in inspect.signature(call).parameters} | set(CALLS)
    words |= {f"{word}s" for word in words} | {f"{word}_cost" for word in words}
    assert set(ALL_KEYS) - words == {
        "$schema",
        "constraint_margins",
        "definitions",
        "terms",
        "terminal_constraints",
    }  # these have other names


def test_the_forms_that_no_example_has_are_written_as_a_person_would():
    m, x, u = started(name="All the rest", tolerance=1e-8)
    v, w = m.state("v", 4), m.control("w", min=0, max=1, levels=2, changes_at=[1], max_dwell=2, max_switches=1)
    m.integrand(x, u + w, step_response=np.log1p(m.t - m.s))
    m.equation(v, v == 3 + x - 0.05 * u / v)
    m.event(1, constraints=[x >= 0.6, v <= 9])
    m.minimize(v - 3 * w, terminal=m.delayed(x, x**2, 1))
    m.minimize(-u * m.t / m.T)
    expected = {
        "name": "All the rest",
        "horizon": 2,
        "steps": 4,
        "tolerance": 1e-8,
        "states": {
            "x": {"initial": 0.5, "integrand": "u + w", "step_response": "log1p(t - s)"},
            "v": {"initial": 4, "equation": "v == 3 + x - 0.05*u/v"},
        },
        "controls": {
            "u": {"values": [0, 1]},
            "w": {"min": 0, "max": 1, "levels": 2, "max_dwell": 2, "max_switches": 1, "changes_at": [1]},
        },
        "events": [{"at": 1, "constraints": ["x >= 0.6", "v <= 9"]}],
        "running_cost": "v - 3*w + -u*t/T",
        "terminal_cost": "delayed(x, x^2, 1)",
    }
    assert m.to_dict() == expected
    assert vdp_mpi.solve(m, backend="numpy").cost == pytest.approx(Brute(expected).optimum)


@pytest.mark.parametrize("place", ["derivative", "integrand"])
def test_a_loop_that_builds_on_its_own_result_writes_a_file_in_proportion(place):
    def iterated(y, t):
        for _ in range(50):
            t = np.cos(t) * np.sin(t) + 0.7
            y = np.sin(y) * np.cos(y) + t
        return y

    m, x, _ = started(steps=1, horizon=1)
    getattr(m, place)(x, iterated(x, m.t))
    assert len(json.dumps(m.to_dict())) < 50 * 500
    assert vdp_mpi.simulate(m, [0]).states["x"][1] == pytest.approx(0.5 + iterated(0.5, float(place == "integrand")))


def test_a_shared_part_that_reads_an_algebraic_state_may_stand_at_the_end():
    m, x, u = started()
    m.derivative(x, u)
    m.equation(v := m.state("v", 0), v == x + u)
    shared = np.exp(-v) + np.sin(3 * v) + v / 7.25
    m.minimize(shared, terminal=shared)
    assert m.to_dict()["terminal_cost"] == "part_1"
    assert vdp_mpi.simulate(m, [0, 0, 0, 1]).cost == pytest.approx(
        np.dot([1.5, 0.5, 1], [np.exp(-v) + np.sin(3 * v) + v / 7.25 for v in (0.5, 1.5, 2)])
    )


def test_arrays_go_in_and_come_out_with_a_row_for_each_time():
    m = Model(horizon=3, steps=3)
    x, u, gain = m.state("x", np.eye(2, 3)), m.control("u", [0, 1], shape=2), m.parameter("gain", [1, 2, 3])
    m.derivative(x, np.outer(u, gain))
    m.minimize(terminal=np.sum((x - [[3, 2, 0], [1, 2, 0]]) ** 2))
    result = vdp_mpi.solve(m, set={"gain": [1, 1, 0]}, out="run", backend="numpy")
    assert result.cost == 0 and result.controls["u"].sum(axis=0).tolist() == [2, 1]
    assert vdp_mpi.load_result("run").states["x"][-1].tolist() == [[3, 2, 0], [1, 2, 0]]
    assert result.query({"u": result.controls["u"][:2]}).value == 0
    assert vdp_mpi.simulate(m, {"u": [[1, 0]] * 3}).states["x"][:, 0, 2].tolist() == [0, 3, 6, 9]
    with pytest.raises(ProblemError, match=r"u is an array of the shape \(2,\)"):
        vdp_mpi.simulate(m, {"u": [1, 0, 1]})


def test_each_control_of_an_array_has_its_own_range():
    m = Model(horizon=1, steps=1)
    u = m.control("u", min=0, max=[1, 4], levels=[2, 5], shape=2)
    m.constrain(each <= 3.5 for each in u)
    m.minimize(-u.sum() - m.control("on", [False, True]))
    assert vdp_mpi.solve(m, backend="numpy").cost == -5


@pytest.mark.parametrize("place", ["throughout", "terminal", "event"])
def test_a_margin_tightens_the_constraints_that_it_comes_with(place):
    m, x, u = started()
    m.derivative(x, u)
    m.minimize(terminal=-x)
    m.constrain(x >= 0.5)
    if place == "event":
        m.event(2, constraints=[x >= 0, x <= 2.1], margin=0.2)
    else:
        m.constrain(x <= 2.1, terminal=place == "terminal", margin=0.1 * m.t)
    assert vdp_mpi.solve(m, backend="numpy").cost == -1.5


def test_a_copy_takes_the_same_symbols_and_leaves_the_original_alone():
    m, x, u = started()
    m.derivative(x, u)
    m.minimize(terminal=-x)
    variant = copy.deepcopy(m)
    variant.constrain(x <= 1.5)
    assert [vdp_mpi.solve(each, backend="numpy").cost for each in (m, variant)] == [-2.5, -1.5]


def test_a_rod_of_a_hundred_cells_writes_only_the_entries_of_its_matrix_that_are_not_zero():
    m = Model(horizon=1, steps=4)
    heat, u = m.state("heat", np.zeros(100)), m.control("u", [0, 1])
    m.derivative(heat, (np.eye(100, k=1) + np.eye(100, k=-1) - 2 * np.eye(100)) @ heat + np.eye(100)[0] * u)
    states = m.to_dict()["states"]
    assert states["heat_0"]["derivative"] == "-2*heat_0 + heat_1 + u"
    assert states["heat_50"]["derivative"] == "heat_49 - 2*heat_50 + heat_51"


HOURS = [datetime(2025, 5, 12, 7) + timedelta(hours=k) for k in range(4)]


@pytest.mark.parametrize(
    "data",
    [
        {"at": HOURS, "values": np.array([9, -1, 2, -4])},
        {"at": np.array(HOURS, "datetime64[ns]"), "values": (9, -1, 2, -4)},
        {"at": SimpleNamespace(index=HOURS, to_numpy=lambda: np.array([9, -1, 2, -4]))},  # all that is read of a Series
        {"at": SimpleNamespace(index=HOURS, to_numpy=lambda: np.array([[9], [-1], [2], [-4]]))},  # or of one column
        {"file": Path("prices.csv"), "column": "price"},
    ],
)
def test_a_table_with_timestamps_is_placed_on_the_clock_and_saved_with_the_model(data):
    Path("prices.csv").write_text("time,price\n" + "".join(f"{t},{p}\n" for t, p in zip(HOURS, [9, -1, 2, -4])))
    m = Model(horizon=3, steps=3, start="08:00", unit="hours")
    m.minimize(m.table("price", **data, interpolation="hold")(m.t) * m.control("u", [0, 1]))
    m.save("saved.json")
    Path("prices.csv").unlink()
    assert vdp_mpi.solve("saved.json", backend="numpy").cost == -5


def test_a_function_that_needs_numbers_comes_along_with_the_model():
    m, x, u = started()
    m.derivative(x, u)
    m.minimize(terminal=m.function("bessel", special.j0)(3 * x))
    result = vdp_mpi.solve(m)
    assert result.cost == pytest.approx(special.j0(3 * np.arange(0.5, 3, 0.5)).min()) == result.query([]).value


MISTAKES = {
    "m.minimize(terminal=x + u)": "terminal_cost: 'u' is a control",
    "y = np.sin(3 * x) + np.cos(3 * u) + x**2; m.minimize(terminal=y * y)": "depends on a control",
    "m.state('y', 0)": "states.y: this state has no equation",
    "m.state('x', 1)": "the name 'x' is taken, in test_model.py",
    "m.state('2y', 1)": "cannot be a name",
    "m.state('y', [])": "has no entries",
    "m.state('y', [0, 0]), m.state('y_2', 0)": "entry of the array 'y'",
    "m.state('y', None)": "is no formula",
    "m.derivative(x, u)": "has its equation already",
    "m.derivative(u, x)": "u is not a state",
    "m.derivative(m.state('y', [0, 0]), [x, x, x])": "has the shape (3,)",
    "m.integrand(m.state('y', 0), u, kernel=x)": "states.y.kernel: 'x' is a state",
    "m.minimize(np.stack([x, u]))": "Sum it",
    "m.constrain(x - 1)": "is not a condition",
    "m.control('w', min=0, max=1)": "controls.w: 'levels' is missing",
    "m.control('w', [0, 1], changes_at=[0.3])": "controls.w.changes_at",
    "m.minimize(started()[1])": "belongs to another Model",
    "m.minimize(m.parameter('T', 3) + m.T)": "Model.T is hidden",
    "m.minimize(m.table('f', [0, 1], [1, 2])(m.t))": "covers 0 to 1",
    "m.table('f', file='absent.csv')": "absent.csv",
    "m.table('f', SimpleNamespace(index=[0], to_numpy=lambda: np.array([np.nan])))": "dropna",
    "m.event(0.3, jump={x: 1})": "events[0].at",
    "m.set(step=3)": "Did you mean 'steps'?",
    "m.set(steps=0)": "steps: 0 will not do",
}


@pytest.mark.parametrize(("line", "words"), MISTAKES.items(), ids=range(len(MISTAKES)))
def test_a_mistake_is_reported_with_the_line_that_made_it(line, words):
    m, x, u = started()
    m.derivative(x, u - x)
    with pytest.raises(ProblemError) as caught:
        exec(compile("\n" * 6 + line, "mine.py", "exec"), globals(), {"m": m, "x": x, "u": u})
        vdp_mpi.solve(m, backend="numpy")
    assert str(caught.value).startswith("mine.py, line 7: ") and words in str(caught.value)
