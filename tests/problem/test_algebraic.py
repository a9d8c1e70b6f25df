"""States that are given by an equation."""

import numpy as np
import pytest
from oracles.brute import Brute
from scipy import special

import vdp_mpi
from vdp_mpi import Problem, ProblemError
from vdp_mpi import formula as fm

pytestmark = pytest.mark.usefixtures("one_replay_grid")


def battery(equation="v == 3 + soc - 0.05*p/v", initial=4, **more):
    return {
        "horizon": 2,
        "steps": 5,
        "states": {"v": {"initial": initial, "equation": equation}, "soc": {"initial": 0.9, "derivative": "-0.1*p/v"}},
        "controls": {"p": {"min": 0, "max": 8, "levels": 3}},
        "constraints": ["v >= 3.55"],
        "running_cost": "-p*(1 + 0.3*sin(3*t)) + 0.1*p^2",
        "terminal_cost": "-5*v",
    } | more


@pytest.mark.parametrize(("initial", "sign"), [(4, 1), (0.01, -1)])
def test_the_start_picks_the_root_and_the_result_shows_it(initial, sign):
    power = np.array([8, 4, 8, 2, 4.0])
    states = vdp_mpi.simulate(battery(initial=initial, horizon=0.2), power).states
    half = (3 + states["soc"]) / 2
    assert states["v"] == pytest.approx(half + sign * np.sqrt(half**2 - 0.05 * np.append(power, 4)), 1e-12)


@pytest.mark.parametrize("scale", ["1e-15", "1", "-1e15"])
@pytest.mark.parametrize(
    ("equation", "root"),
    [("{0}*v*exp(v) == {0}*(1 + p)", special.lambertw(3).real), ("0 == {0}*(v - p)", 2), ("{0}*v^2 == {0}*2", 2**0.5)],
)
def test_a_root_is_found_to_round_off_in_any_units(equation, root, scale):
    found = vdp_mpi.simulate(battery(equation.format(scale)), np.full(5, 2.0))
    assert found.states["v"] == pytest.approx(np.full(6, root), 1e-14)


def test_an_affine_equation_needs_no_iteration():
    assert Problem.from_dict(battery()).solves_equations
    assert not Problem.from_dict(battery("v == 3 + soc - 0.01*p*v")).solves_equations


@pytest.mark.parametrize(("scheme", "backend"), [("midpoint", "numpy"), ("implicit", "c")])
def test_the_optimum_is_that_of_brute_force(scheme, backend):
    problem = battery(scheme=scheme)
    assert vdp_mpi.solve(problem, backend=backend).cost == pytest.approx(Brute(problem).optimum, 1e-10)


def test_the_polish_and_the_report_see_the_state():
    result = vdp_mpi.solve(battery(), backend="numpy", polish=True)
    assert result.polished.cost < result.cost and result.polished.states["v"][:-1].min() >= 3.55 - 1e-8
    assert "the solution of v" in str([each.text for each in result._problem().definitions.values()])


def test_a_history_with_no_root_is_left_out_with_a_warning():
    problem = battery("v^2 == 30 - p^2", constraints=[], running_cost="-p", terminal_cost="soc")
    result = vdp_mpi.solve(problem, backend="numpy")
    assert result.controls["p"].tolist() == [4] * 5 and any("no solution" in text for text in result.warnings)


@pytest.mark.parametrize(
    "equation", ["v == 3 + soc - 0.05*p/v", "v^3 - 3*v == soc*p", "sin(v) == soc - p", "(v + 1e9) - 1e9 == soc*sqrt(v)"]
)
def test_an_interval_holds_the_root_that_newtons_method_finds(equation):
    rng, sure = np.random.default_rng(0), 0
    symbols = fm.Symbol("state"), fm.Symbol("control")
    for initial in 0.3, 1.1, 4:
        root = Problem.from_dict(battery(equation, initial)).algebraic["v"].expr
        low, width = rng.uniform(-1, 3, (2, 500)), 10 ** rng.uniform(-6, 0.5, (2, 500))
        bounds = fm.enclose(root, dict(zip(symbols, map(fm.Interval, low, low + width))))
        found = fm.evaluate(
            root, dict(zip(symbols, (low + width * rng.uniform(-1, 2, (9, 2, 500)).clip(0, 1)).swapaxes(0, 1)))
        )
        assert np.where(np.isnan(found), bounds.nan, (bounds.low <= found) & (found <= bounds.high)).all()
        sure += np.isfinite(bounds.high).sum()
    assert sure > 10


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (battery("v - 3"), "v.equation: it is not one equation.*left == right"),
        (battery("v = 3"), "Write =="),
        (battery("soc == p"), "no algebraic state left"),
        (battery("v == prev(v) + p"), "cannot read the past of an algebraic state"),
        (battery(events=[{"at": 0, "jump": {"v": 1}}]), "v follows its equation"),
        (battery(initial="soc"), "v.initial: 'soc' is a state"),
        (battery(definitions={"a": "b + p", "b": "a/2"}), "cycle: a → b → a.*equation"),
    ],
)
def test_what_cannot_be_solved_for_is_refused(problem, message):
    with pytest.raises(ProblemError, match=f"(?s){message}"):
        Problem.from_dict(problem)
