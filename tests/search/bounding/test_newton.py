"""The tuner's stagewise algebra agrees with dense matrices, and with differences of its objective."""

import numpy as np
import pytest

import vdp_mpi
from vdp_mpi.discrete import lower
from vdp_mpi.search import reachable_ranges
from vdp_mpi.search.bounding import covariances, newton_system, resolvent
from vdp_mpi.search.bounding.convex import ConvexPart, gram, scaled_rows
from vdp_mpi.search.bounding.newton import Tuner
from vdp_mpi.search.bounding.paths import Automaton

PROBLEM = {
    "horizon": 3,
    "steps": 12,
    "scheme": "midpoint",
    "states": {
        "x": {"initial": 0.2, "order": 0.6, "derivative": "u - x^3 - 0.3*delayed(y, 0.5)"},
        "y": {"initial": 1, "before": 1, "derivative": "x - u*y"},
    },
    "controls": {"u": {"values": [0, 0.5, 1], "min_dwell": 0.5}},
    "running_cost": "(x + y - 1)^2 + 0.1*u*x",
}


@pytest.fixture
def tuner(monkeypatch):
    """After a few steps, with a segment for every other stage."""
    monkeypatch.setattr(newton_system, "SEGMENT", 60)
    with np.errstate(all="ignore"):
        tuner = Tuner(reachable_ranges(lower(vdp_mpi.Problem.from_dict(PROBLEM))), None, 30, True, 0)
        tuner.start(1.0)
        for _ in range(3):
            tuner._step()
        assert len(tuner.objective.space.segments) > 3
        yield tuner


def test_riccatis_recursion_finds_the_least_of_the_convex_part(tuner):
    dense = ConvexPart.of(tuner.ranges, tuner.multipliers)
    assert tuner._now.convex.least == pytest.approx(dense.value, rel=1e-7)
    assert tuner.relaxed == pytest.approx(dense.best, abs=1e-6)


def test_the_semiseparable_solve_agrees_with_the_dense_covariance_of_a_gaussians_features(tuner, monkeypatch):
    monkeypatch.setattr(covariances, "MOST_PRODUCTS", 10_000)
    monkeypatch.setattr(covariances, "WEAKEST", -1)
    form, system, solved = tuner.form, tuner.system, resolvent.resolvent_of(tuner.form)
    matrix = sum(gram(scaled_rows(solved, *pair), pair[1]) for pair in zip(form.blocks, tuner.multipliers))
    rows = np.zeros((system.space.rows[-1], form.size))
    for block, own, numbers in zip(system.blocks, tuner._now.multipliers, system.space.numbering.of_blocks):
        rows[numbers] = scaled_rows(solved, block, own)
    C = np.pad(0.3 * rows[:, 1:] @ np.linalg.solve(matrix[1:, 1:], rows[:, 1:].T), (1, 0))
    C[0, 0] = 1.0
    a, b = np.hstack([np.where(own, own + first, 0) for own, first in zip(system._features, system.space.rows)])
    dense = C[np.ix_(a, a)] * C[np.ix_(b, b)] + C[np.ix_(a, b)] * C[np.ix_(b, a)]
    links = covariances.of_gaussian(tuner._now.convex.whitened(), system._features, 0.3, True)
    factored = covariances.Factored((each._replace(own=each.own + np.eye(len(each.own))) for each in links), 0.0)
    right = np.random.default_rng(0).normal(size=len(a))
    assert factored.solve(right) == pytest.approx(np.linalg.solve(dense + np.eye(len(a)), right), abs=1e-5)


@np.errstate(all="ignore")
def test_the_covariance_over_paths_is_the_curvature_of_their_soft_minimum():
    rules = lower(vdp_mpi.Problem.from_dict(PROBLEM)).rules
    automaton, rng = Automaton.of(rules, 12, False), np.random.default_rng(0)
    costs, change = rng.normal(size=(2, 12, 3))
    flows = automaton._flows(np.exp(-automaton.reduced_costs(costs, 1.0)))
    lower_half = covariances.OfPaths(flows).link(12, ((i, i, change[i, :, None]) for i in range(12))).own
    before, at, after = (automaton.to_go(costs + step * change, 1.0)[0, 0] for step in (-1e-3, 0, 1e-3))
    assert 2 * lower_half.sum() - lower_half.trace() == pytest.approx((2 * at - before - after) * 1e6, rel=1e-4)


def test_the_gain_that_a_step_foresees_is_the_slope_of_the_objective(tuner):
    objective, now = tuner.objective, tuner._now
    changes, gain, _ = tuner._direction()
    ahead, behind = (objective.at(*now.moved(changes, objective.matrices(changes), step)) for step in (1e-6, -1e-6))
    assert (objective.value(ahead) - objective.value(behind)) / 2e-6 == pytest.approx(gain, rel=1e-3)


def test_some_columns_of_the_resolvent_are_found_without_the_whole(monkeypatch):
    form = reachable_ranges(lower(vdp_mpi.Problem.from_dict(PROBLEM))).form
    whole = resolvent.resolvent_of(form).states
    monkeypatch.setattr(resolvent, "resolvent_of", lambda form: None)
    for columns in range(9), range(20, 41):
        assert resolvent.response_to(form, columns).states == pytest.approx(whole[..., columns], abs=1e-12)
