"""The proof of a block's minimum: it never exceeds the truth, and comes close where plain intervals do not."""

import itertools

import numpy as np
import pytest
from helpers.seeds import seeds

import vdp_mpi
from vdp_mpi.discrete import lower
from vdp_mpi.search import reachable_ranges
from vdp_mpi.search.bounding.minima import Question, minima
from vdp_mpi.search.bounding.multipliers import Multipliers
from vdp_mpi.search.bounding.taylor import Taylor


@pytest.mark.parametrize("seed", seeds(0, 4))
@np.errstate(all="ignore")
def test_completed_squares_never_exceed_a_quadratic_on_its_box(seed):
    rng, count = np.random.default_rng(seed), 2 + seed % 3
    root = rng.normal(size=(count, count, 500)) * 10 ** rng.uniform(-3, 1, (count, 1, 500))
    curvature = np.einsum("kac,kc,kbc->abc", root, rng.choice([1, 1, 1, -1, 0], (count, 500)), root)
    slope = rng.normal(size=(count, 500)) * 10 ** rng.uniform(-4, 1, 500)
    places = np.array(list(itertools.product(np.linspace(-1, 1, 7), repeat=count)))
    values = places @ slope + np.einsum("sa,abc,sb->sc", places, curvature, places)
    assert (Taylor(np.zeros(500), slope, curvature, np.zeros(500)).least_of_one() <= values.min(axis=0) + 1e-12).all()


@np.errstate(all="ignore")
def test_completed_squares_are_exact_for_a_narrow_valley():
    """(2·δ0 − δ1 + δ2 − 0.5)² is 0 along a plane through the box."""
    normal = np.array([[2.0], [-1.0], [1.0]])
    form = Taylor(np.array([0.25]), -normal, normal[:, None] * normal, np.zeros(1))
    assert form.least() < -1 and -1e-9 < form.least_of_one() <= 0


@pytest.mark.parametrize(
    ("cost", "least"),
    [("1e3*(max(x, y) - x/2 - y/2)", 0), ("1e3*abs(x - y) + min(x, 1 - y)^2", 0), ("x/(1 + exp(-200*y)) - x/2", -0.5)],
)
def test_a_minimum_along_a_kink_or_beside_a_steep_step_is_proven_closely(cost, least):
    states = {"x": {"initial": 0, "derivative": "u"}, "y": {"initial": 0, "derivative": "w"}}
    controls = {"u": {"values": [0, 1]}, "w": {"values": [-1, 1]}}
    problem = {
        "horizon": 1,
        "steps": 1,
        "states": states,
        "controls": controls,
        "terminal_cost": f"sinh(1e-3*({cost}))*1e3",
    }
    ranges = reachable_ranges(lower(vdp_mpi.Problem.from_dict(problem)))
    ((number, block),) = [(k, each) for k, each in enumerate(ranges.form.blocks) if len(each.free) == 2]
    (found,) = minima(ranges, [Question.of(ranges.form, number, Multipliers.none(block), 1e-3)], 0.3, compiled=False)
    assert least - 2e-3 < found.least.min() <= least + 1e-9
