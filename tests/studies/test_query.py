"""Going on from a history that is off the levels, and from measured states."""

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, ask, run, write
from helpers.random_features import FEATURES, random_features, with_a_past
from helpers.random_histories import metered_history, some_measured
from helpers.seeds import seeds
from oracles.brute_after import BruteAfter

import vdp_mpi

pytestmark = pytest.mark.usefixtures("one_replay_grid", "in_process")


@pytest.mark.parametrize("seed", seeds(0, len(FEATURES) + 2))
def test_a_query_off_the_levels_agrees_with_brute_force(seed):
    rng, has_past = np.random.default_rng(seed), seed % (len(FEATURES) + 2) >= len(FEATURES)
    problem = with_a_past(seed) if has_past else random_features(seed, 36, without=["unknowns"])
    result, applied = vdp_mpi.solve(problem, backend="numpy"), metered_history(problem, rng)
    if applied is None:
        pytest.skip("no control keeps the rules")
    measured = some_measured(problem, rng)
    brute = BruteAfter(problem, applied, {len(applied): measured})
    try:
        answer = result.query(dict(zip(problem["controls"], applied.T)), measured=measured)
    except vdp_mpi.ProblemError as error:
        assert "is not finite" in str(error) and brute.optimum == np.inf
        return
    assert answer.proven and answer.value == pytest.approx(brute.optimum, 1e-7, 1e-8)
    if answer.value < np.inf:
        whole = {name: np.append(row, answer.continuation[name]) for name, row in zip(problem["controls"], applied.T)}
        assert brute.cost_of(whole) == pytest.approx(answer.value, 1e-7, 1e-8)


def test_the_command_takes_metered_values_and_measurements_at_any_stage():
    ask(write(OSCILLATOR), "--out", "run", "--backend", "numpy")
    for applied in [], [1, 0.6, 0.35], [1, 0.503, 0, 0, 0, 0]:
        answer = ask("query", "run", "--history", ",".join(map(str, applied)), "--measured", "x=0.41")
        assert answer["value"] == pytest.approx(BruteAfter(OSCILLATOR, applied, {len(applied): {"x": 0.41}}).optimum)
    for given, words in ("y=1", "no state called 'y'"), ("x=warm", "not a finite number"), ("x", "has no ="):
        code, _, err = run("query", "run", "--measured", given)
        assert code == 2 and words in err


STOCK = {
    "horizon": 6,
    "steps": 6,
    "states": {"x": {"initial": 0, "derivative": "u"}},
    "controls": {"u": {"values": [-0.3, 0, 1 / 3]}},
    "running_cost": "u^2",
}


def test_only_a_value_that_is_a_level_cut_short_counts_as_that_level():
    result = vdp_mpi.solve(STOCK | {"terminal_cost": "x", "running_cost": "1000*u^2"}, backend="numpy")
    assert result.query([0.333]).value == pytest.approx(1 / 3, 1e-12)
    assert result.query([0.335]).value == pytest.approx(0.335, 1e-12)


def test_the_round_off_of_a_history_does_not_break_an_equality():
    result = vdp_mpi.solve(STOCK | {"terminal_constraints": ["x == 0"], "running_cost": "u != 0"}, backend="numpy")
    assert result.query([1000.1, 0.2, -1000.3]).value == 0
    assert result.query([1000.1, 0.2, -1000.3001]).value == np.inf


def test_what_has_happened_is_never_inadmissible():
    controls = {"u": {"values": [-0.3, 0, 1 / 3], "min_dwell": 2}}
    result = vdp_mpi.solve(STOCK | {"controls": controls, "constraints": ["x <= 0.5"]}, backend="numpy")
    answer = result.query([0.9, 0.05, -0.29])  # it breaks both, and is still too high; the last value must stay
    assert answer.continuation["u"].tolist() == [-0.3, 0, 0] and answer.value == pytest.approx(0.09)
