"""A file that probably does not mean what its author thinks gets a warning."""

import pytest
from helpers.small_problems import HOURS, one_state

import vdp_mpi

REMEMBERING = {"states": {"x": {"initial": 0, "kernel": "1/(t - s + 2)", "integrand": "u"}}}
AT_REST_AT_1 = {"states": {"x": REMEMBERING["states"]["x"] | {"integrand": "u - 1"}}}


@pytest.mark.parametrize(
    ("document", "word"),
    [
        (one_state("u + exp(s - t)*x", [0]), "integrand"),
        (one_state("memory", [0], definitions={"memory": "exp(s - t)*x"}), "integrand"),
        (one_state("u", [0], running_cost="x*(t - s)"), "integrand"),
        (one_state("t*inflow + sin(t)", [0], definitions={"inflow": "sin(s)"}), None),
        (one_state("delayed(u, 0.5)", [0]), "before"),
        (one_state("prev(u)", [0]), "before"),
        (one_state("delayed(u, 0.5)", {"values": [0], "before": 0}), None),
        (one_state("u", [0], step_cost="u != prev(u)"), None),
        (one_state("u", {"values": [0], "before": 0}), "before"),
        (one_state("u", {"values": [0], "before": 0, "max_switches": 1}), None),
        (
            one_state("", [0])
            | {"states": {"x": {"initial": 1, "before": 3, "kernel": "t - s < 1", "integrand": "x"}}},
            "before",
        ),
        (one_state("", {"values": [0, 1], "before": "t > -9", "min_dwell": 1}) | REMEMBERING, "before"),
        (one_state("", {"values": [0, 1], "before": 1}, step_cost="u != prev(u)") | REMEMBERING, "before"),
        (one_state("", {"values": [0, 1], "before": 0, "min_dwell": 1}) | REMEMBERING, None),
        (one_state("", {"values": [0, 1], "before": 1, "min_dwell": 1}) | AT_REST_AT_1, None),
        (one_state("", {"values": [0, 2], "before": 2, "min_dwell": 1}) | AT_REST_AT_1, "before"),
        (one_state("u", {"values": [0, 1], "before": "t > -9", "min_dwell": 1}), None),
        (one_state("", [0], scheme="discrete") | REMEMBERING, "integrand"),
        (one_state("p(t)", [0], 24, tables={"p": HOURS | {"outside": 0}}), "never held"),
    ],
)
def test_a_likely_misreading_is_warned_of_and_nothing_else_is(document, word):
    warnings = vdp_mpi.Problem.from_dict(document).warnings
    assert [word in warning for warning in warnings] == ([True] if word else [])
