"""What each operation declares about its smoothness is true, and one row is all that a new function needs."""

import dataclasses

import numpy as np
import pytest
from helpers.bounds import equipped, tightened, worst_excess
from oracles import brute
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi import formula as fm
from vdp_mpi.analysis.edges import Edges
from vdp_mpi.formula import intervals as iv
from vdp_mpi.search.bounding.smoothness import Smoothness
from vdp_mpi.search.incumbent import Incumbent

SYMBOLS = [fm.Symbol("state", k) for k in range(3)]
X, Y, Z = VARIABLES = [fm.variable(symbol) for symbol in SYMBOLS]
PLACES = [-np.pi, -2, -np.pi / 2, -1, -0.5, 0, 0, 0.5, 1, 1.5, np.pi / 2, 2, 3]  # where functions tend to break
BOXES = 4000


def table(hold, outside, values=(3, 1, 2)):
    data = fm.Table("data", np.array([-1, 0.5, 2]), np.array(values, float), hold, outside)
    return fm.apply("table", X, data=data)


def root_of(side):
    """Return the y that solves y = side, as Newton's method finds it from x."""
    return fm.solution({Y.data: side}, {Y.data: X})[Y.data]


def plain(name):
    return fm.apply(name, *VARIABLES[: len(fm.OPERATIONS[name].slopes)])


WITH_DATA = {
    "whole_power": [fm.apply("^", X, n) for n in (2, 3, 8)],
    "table": [table(hold, outside) for hold in (False, True) for outside in (None, np.nan, 7.0)],
    "pick": [fm.apply("pick", X, Y, Z, 1), fm.apply("pick", 0.3, X, fm.apply("*", Y, Z))],
    "solve": [root_of(fm.apply("-", X, fm.apply("*", 0.5, fm.apply("abs", Y))))],
    "root": [root_of(fm.apply("-", X, fm.apply("^", Y, 3)))],
    "call": [fm.apply("call", X, data=np.abs)],
}
LOWERED_AWAY = ("delayed", "allowance")
CASES = {name: plain(name) for name in fm.OPERATIONS if name not in (*WITH_DATA, *LOWERED_AWAY)}
CASES |= {f"{name} {k}": case for name, cases in WITH_DATA.items() for k, case in enumerate(cases)}
CASES |= {f"x^{n}": fm.apply("^", X, n) for n in (-9, -1, -0.5, 0, 1.5, 2.5, 9)}
CASES |= {f"{base}^x": fm.apply("^", base, X) for base in (-1, 0, 2)}
CASES |= {f"mod by {period}": fm.apply("mod", X, period) for period in (-0.5, 1)}
CASES |= {  # Each of these is finite, and hides a kink or a jump behind operations that are declared smooth.
    "sqrt(x^2)": fm.apply("sqrt", fm.apply("^", X, 2)),
    "(x^2)^0.75": fm.apply("^", fm.apply("^", X, 2), 0.75),
    "atan(1/x)": fm.apply("atan", fm.apply("/", 1, X)),
    "atan(tan(x))": fm.apply("atan", fm.apply("tan", X)),
    "asin(sin(x))": fm.apply("asin", fm.apply("sin", X)),
}


def random_boxes():
    """Return the middles and the radii of boxes of all sizes, many of which lie on or just beside a likely break."""
    rng, shape = np.random.default_rng(0), (len(SYMBOLS), BOXES)
    radius = 10 ** np.where(rng.random(BOXES) < 0.7, rng.uniform(-3, 0.3, BOXES), rng.uniform(-11, -3, BOXES))
    near = rng.choice(PLACES, shape) + radius * rng.choice([-3, -1, -0.4, 0, 0.4, 1, 3], shape)
    return np.where(rng.random(shape) < 0.6, near, rng.uniform(-6, 6, shape)), radius


def values(formula, points):
    return np.broadcast_to(fm.evaluate(formula, dict(zip(SYMBOLS, points))), points[0].shape)


@np.errstate(all="ignore")
def assert_taylor_forms_hold(formula):
    """Check Taylor's theorem on each box that is declared smooth, and return the number of boxes that were checked."""
    middle, radius = random_boxes()
    boxes = dict(zip(SYMBOLS, map(fm.Interval, middle - radius, middle + radius)))
    steps = radius * np.random.default_rng(1).uniform(-1.3, 1.3, (len(SYMBOLS), 30, BOXES)).clip(-1, 1)
    points = middle[:, None] + steps
    steps = points - middle[:, None]
    trusted = Smoothness([formula], SYMBOLS)(boxes.__getitem__, BOXES)[0] & ~np.array(fm.enclose(formula, boxes).nan)

    def at_middle(part):
        low, high, _ = fm.enclose(part, dict(zip(SYMBOLS, map(fm.point, middle))))
        return (low + high) / 2, (high - low) / 2

    form, rest = at_middle(formula)
    size = 1 + np.abs(form)
    for symbol, step in zip(SYMBOLS, steps):
        slope = fm.differentiate(formula, symbol)
        steepness, doubt = at_middle(slope)
        form, rest, size = form + steepness * step, rest + doubt * np.abs(step), size + np.abs(steepness * step)
        for other, other_step in zip(SYMBOLS, steps):
            low, high, nan = fm.enclose(fm.differentiate(slope, other), boxes)
            trusted &= np.isfinite(high - low) & np.logical_not(nan)
            form = form + (low + high) / 4 * step * other_step
            rest = rest + (high - low) / 4 * np.abs(step * other_step)
    holds = np.abs(values(formula, points) - form) <= rest + 1e-13 * (size + rest)
    assert holds[:, trusted].all(), "a Taylor form misses the function on a box that is declared smooth"
    return trusted.sum()


@np.errstate(all="ignore")
def jumps(formula):
    """Look for a finite jump along the diagonal of each box, by keeping the half over which the value changes more.

    A pole or the edge of a domain, such as 0^0, does not count, provided that the interval shows it.
    """
    middle, radius = random_boxes()
    reach = radius * np.random.default_rng(2).choice([-1, 1], middle.shape)
    left, right = middle - reach, middle + reach
    for _ in range(45):
        centre = (left + right) / 2
        a, b, c = (values(formula, points) for points in (left, centre, right))
        is_left = np.abs(b - a) > np.abs(c - b)
        left, right = np.where(is_left, left, centre), np.where(is_left, centre, right)
    a, b = values(formula, left), values(formula, right)
    around = map(fm.Interval, np.minimum(left, right) - 1e-6, np.maximum(left, right) + 1e-6)
    is_defined = np.logical_not(fm.enclose(formula, dict(zip(SYMBOLS, around))).nan)
    return bool(((np.abs(a - b) > 1e-4) & (np.maximum(np.abs(a), np.abs(b)) < 100) & is_defined).any())


def assert_declaration_is_true(name):
    formula = plain(name)
    declared = fm.smoothness_of(formula)
    if isinstance(declared, fm.Untrusted):
        return  # it claims nothing
    assert None not in fm.OPERATIONS[name].slopes, "a central difference is not a derivative that a bound can use"
    assert assert_taylor_forms_hold(formula) > BOXES / 20, "hardly any box is smooth"
    if isinstance(declared, fm.PiecewiseConstant):
        assert set(fm.OPERATIONS[name].slopes) == {"0"}, "a piecewise constant function has no slope"
    if fm.joint_of(formula) is fm.Joint.INHERITED:  # it may break only where an argument is exactly 0
        shifted = [fm.apply("+", fm.apply("abs", arg), 0.1) for arg in formula.args]
        assert not jumps(fm.apply(name, *shifted)), "it has a jump of its own"
    else:
        assert jumps(formula) == fm.may_jump(formula), "it is wrong about whether it jumps"


@pytest.mark.parametrize("name", [name for name in CASES if name in fm.OPERATIONS])
def test_what_a_row_declares_is_true(name):
    assert_declaration_is_true(name)


@pytest.mark.parametrize("name", [name for name in CASES if name not in fm.OPERATIONS])
def test_taylor_forms_hold_for_operations_with_data_and_for_hidden_breaks(name):
    has_no_form = name in ("pick 0", "solve 0", "root 0", "call 0", "-1^x", "0^x")
    assert (assert_taylor_forms_hold(CASES[name]) == 0) == has_no_form


@pytest.mark.parametrize("formula", [*WITH_DATA["table"], table(False, 0.0, values=(0, 1, 0))])
def test_a_table_knows_whether_it_jumps(formula):
    assert fm.may_jump(formula) == jumps(formula)


def test_a_root_is_certainly_smooth_only_if_its_equation_is():
    assert Smoothness(WITH_DATA["root"], SYMBOLS).is_certain
    assert not Smoothness(WITH_DATA["solve"], SYMBOLS).is_certain


ROUND = fm.Operation(np.rint, "EACH(rint, {0})", ("0",), iv.stepping(np.rint), fm.PiecewiseConstant())


def add_row(monkeypatch, name, operation):
    for rows in fm.FUNCTIONS, fm.OPERATIONS:
        monkeypatch.setitem(rows, name, operation)


def test_a_row_must_declare_its_smoothness():
    with pytest.raises(TypeError, match="smoothness"):
        fm.Operation(np.rint, "EACH(rint, {0})", ("0",), iv.stepping(np.rint))


@pytest.mark.parametrize(
    ("row", "wrong"),
    [
        (ROUND, fm.Smooth()),
        (ROUND, fm.PiecewiseConstant(fm.Joint.INHERITED)),
        (ROUND, fm.PiecewiseSmooth(lambda a: fm.apply("floor", a), fm.Joint.JUMP)),
        (fm.FUNCTIONS["abs"], fm.Smooth()),
        (fm.FUNCTIONS["abs"], fm.PiecewiseConstant()),
        (fm.FUNCTIONS["max"], fm.PiecewiseSmooth(lambda a, b: fm.apply("sign", a), fm.Joint.KINK)),
        (fm.FUNCTIONS["mod"], dataclasses.replace(fm.FUNCTIONS["mod"].smoothness, joint=fm.Joint.KINK)),
        (fm.FUNCTIONS["atan2"], fm.Smooth()),
        (fm.FUNCTIONS["gamma"], fm.Smooth()),
    ],
)
def test_the_same_check_fails_for_a_row_that_is_wrongly_declared(row, wrong, monkeypatch):
    add_row(monkeypatch, "new", row)
    assert_declaration_is_true("new")
    add_row(monkeypatch, "new", dataclasses.replace(row, smoothness=wrong))
    with pytest.raises(AssertionError):
        assert_declaration_is_true("new")


@pytest.fixture
def rounding_problem(monkeypatch):
    add_row(monkeypatch, "round", ROUND)
    monkeypatch.setitem(brute.BUILT_IN, "round", np.rint)
    problem = {"horizon": 2, "steps": 6, "states": {"x": {"initial": 0.3137, "derivative": "u - 0.4*x"}}}
    return problem | {"controls": {"u": {"values": [-1, 0, 1]}}, "running_cost": "x^2 + 0.3*u^2 - round(2.3*x)"}


@pytest.mark.usefixtures("one_replay_grid")
@pytest.mark.parametrize("backend", ["numpy", "c"])
def test_a_search_with_a_new_function_finds_what_brute_force_finds(rounding_problem, backend):
    found = vdp_mpi.solve(rounding_problem, method="search", backend=backend, work_limit=20)
    optimum = Brute(rounding_problem).optimum
    assert found.status == "optimal"
    assert found.lower_bound <= optimum == pytest.approx(found.cost)


def test_the_bounds_with_a_new_function_are_sound_at_every_node(rounding_problem):
    truth, team = Brute(rounding_problem), equipped(rounding_problem)[0]
    costs = dict(zip(truth.histories, truth.costs.sum(axis=0)))
    best = min(Incumbent(cost, history) for history, cost in costs.items())
    known = tightened(team, best._replace(cost=best.cost + 0.5))
    for bound in known.offered:
        assert bound.value <= best.cost
        assert worst_excess(team.worker.kernel, bound, costs) <= 1e-9
    assert "linear" in known.bounds


def test_the_jumps_of_a_new_function_are_edges_in_time_and_its_values_are_exact(rounding_problem):
    problem = vdp_mpi.Problem.from_dict(rounding_problem | {"running_cost": "round(t)*x"})
    assert Edges(problem).times == pytest.approx([0.5, 1.5])
    assert fm.rounding_error(fm.apply("round", X), 1.0, fm.variable) is fm.ZERO
