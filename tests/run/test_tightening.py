"""Constraints that break between the grid's points, margins, and --tighten."""

import numpy as np
import pytest
from helpers.jobs import ask, run, write
from oracles.brute import Brute

import vdp_mpi

pytestmark = pytest.mark.usefixtures("in_process")

CEILING = {  # within a step x is a parabola, whose top the grid does not see
    "horizon": 4,
    "steps": 8,
    "scheme": "midpoint",
    "states": {"x": {"initial": 0, "derivative": "v"}, "v": {"initial": 0.75, "derivative": "u"}},
    "controls": {"u": {"values": [-1, 0, 1]}},
    "constraints": ["x <= 0.26"],
    "running_cost": "-x + 0.01*u^2",
}


def highest(controls):
    x, v, top, t = 0.0, 0.75, 0.0, np.linspace(0, 0.5, 501)
    for u in controls:
        along = x + v * t + u * t**2 / 2
        x, v, top = along[-1], v + u / 2, max(top, along.max())
    return top


def with_margin(problem, margin, constraint="constraints[0]"):
    return problem | {"constraint_margins": [{"constraint": constraint, "margin": margin}]}


ROOMY = CEILING | {"constraints": ["x <= 0.51"]}


@pytest.mark.parametrize("options", [[], ["--work-limit", 2], ["--set", "substeps=auto"]])
def test_the_flag_that_the_warning_names_gives_a_control_that_keeps_the_limit(options):
    loose = ask(write(ROOMY), "--out", "loose")
    assert highest(loose["controls"]["u"]) > 0.52 and "--tighten" in loose["warnings"][0] and not loose["margins"]
    code, out, _ = run("p.json", "--tighten", *options)
    result = vdp_mpi.load_result("results/p")
    assert code == 0 and "breaks" not in " ".join(result.warnings) and highest(result.controls["u"]) <= 0.51
    if "--set" not in options:
        assert "belong to the tightened problem" in out
        written_out = ROOMY | {"constraints": [f"x <= 0.51 - {result.margins['constraints[0]']}"]}
        assert result.status == "optimal" and result.cost == pytest.approx(Brute(written_out).optimum)
        assert result.query([]).value == pytest.approx(result.cost)


def test_margins_that_leave_no_control_give_the_last_control_and_say_so():
    result = vdp_mpi.solve(CEILING, tighten=True)
    assert result.cost == pytest.approx(Brute(CEILING).optimum) and not result.margins
    assert "gave up" in result.warnings[0] and "breaks constraints[0]" in result.warnings[1]


def test_each_branch_of_an_unknown_is_tightened():
    result = vdp_mpi.solve(ROOMY | {"unknowns": {"fee": {"values": [1, 0]}}, "terminal_cost": "fee"}, tighten=True)
    assert highest(result.controls["u"]) <= 0.51 and result.unknowns == {"fee": 0}


def test_a_state_that_starts_on_its_limit_is_spared():
    problem = ROOMY | {"constraints": ["0 <= x <= 0.51"]}
    assert highest(vdp_mpi.solve(problem, tighten=True).controls["u"]) <= 0.51


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("0.9 >= x", "x <= 0.7"),
        ("not x > 0.9", "x <= 0.7"),
        ("u <= 0 or x + v < 0.9", "u <= 0 or x + v < 0.7"),
        ("where(t > 2, -x >= -0.6, x <= 0.9)", "where(t > 2, x <= 0.4, x <= 0.7)"),
    ],
)
def test_a_margin_moves_each_inequality_of_a_state_inwards(written, meant):
    small = CEILING | {"steps": 6}
    result = vdp_mpi.solve(with_margin(small | {"constraints": [written]}, 0.2), backend="numpy")
    assert result.cost == pytest.approx(Brute(small | {"constraints": [meant]}).optimum)
    assert result.cost > Brute(small | {"constraints": [written]}).optimum + 1e-3


def test_a_margin_needs_an_inequality_that_exists():
    with pytest.raises(vdp_mpi.ProblemError, match="there is no constraint"):
        vdp_mpi.Problem.from_dict(with_margin(CEILING, 0.1, "constraints[1]"))
    with pytest.raises(vdp_mpi.ProblemError, match="no inequality"):
        vdp_mpi.Problem.from_dict(with_margin(CEILING | {"constraints": ["x == 0"]}, 0.1))
