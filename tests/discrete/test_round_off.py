"""Round-off decides no ordinary file, and an answer that it could have decided says so."""

import pytest
from helpers.small_problems import HOURS, one_state, warned

import vdp_mpi

BALANCED = one_state("u - 300000", [0, 300000, 600000], steps=10, running_cost="0.001*u")
RIGHT_COSTS = {
    "a balanced stock": (BALANCED | {"constraints": ["x >= 0"], "terminal_constraints": ["x == 0"]}, 300),
    "no surplus": (BALANCED | {"controls": {"u": {"values": [0, 300000]}}, "terminal_cost": "-1000*(x > 0)"}, 0),
    "a ratio": (
        one_state("(0.05 - 0.4*u)*x", [0, 1], 6, 6, 1e12, terminal_constraints=["x/1e12 < 0.5"], running_cost="u"),
        3,
    ),
    "a state that grows": (
        one_state("u", [-2e5, 0, 2e5], 1, 6, running_cost="abs(u)/1e5")
        | {"constraints": ["t != 0.5 or x >= 1e5"], "terminal_constraints": ["x == 0"]},
        2,
    ),
    "a tiny state": (one_state("1e-13*u", [0, 1], terminal_constraints=["x >= 0.5e-13"], running_cost="u"), 0.5),
    "the middle level": (
        one_state("u", {"min": -1e6, "max": 1e6, "levels": 15}, 1, 2, constraints=["u == 0"], running_cost=1),
        1,
    ),
    "the time of day": (
        one_state("u", [0, 1], 3, 9, substeps=30, constraints=["u == 0 or mod(t, 1) < 2/3"], running_cost="-u"),
        -2,
    ),
    "the last hour": (one_state("u", [1], 24, 24, substeps=2, tables={"p": HOURS}, running_cost="p(t)"), 28),
    "a tolerance": (one_state("u", [0, 1], tolerance=0.3, terminal_constraints=["x >= 1"], running_cost="u"), 0.75),
}


@pytest.mark.parametrize("backend", ["c", "numpy"])
@pytest.mark.parametrize("name", RIGHT_COSTS)
def test_round_off_decides_no_ordinary_file(name, backend):
    document, cost = RIGHT_COSTS[name]
    for method in "full", "search":
        result = vdp_mpi.solve(document, backend=backend, method=method, store_limit=200)
        assert (result.status, result.cost) == ("optimal", pytest.approx(cost))
        assert not warned(result, "Round-off")


@pytest.mark.parametrize(
    ("document", "status"),
    [
        (one_state("u/3", [0, 1], terminal_constraints=["x >= 1/3 + 1e-13"]), "infeasible"),
        (one_state("u/3", [0, 1], terminal_constraints=["x <= 1/3 - 1e-13"], running_cost="-u"), "optimal"),
        (one_state("u", [0, 1], initial=1e14, terminal_constraints=["x >= 1e14 + 0.5"], running_cost="u"), "optimal"),
        (one_state("u/3", [0, 1], initial=1e15, terminal_cost="(x - 1e15 - 0.2)^2"), "optimal"),
    ],
)
def test_an_answer_that_round_off_could_have_decided_says_so(document, status):
    result = vdp_mpi.solve(document, backend="numpy")
    assert result.status == status and warned(result, "Round-off could have decided")
