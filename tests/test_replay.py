"""The replay, the choice of substeps, and the truth of their advice."""

import math

import numpy as np
import pytest

import vdp_mpi
from vdp_mpi.store.files import sealed, unsealed


def test_auto_substeps_go_on_until_a_constraint_holds_on_the_continuous_problem():
    """x = exp(0.3·the time that u is on). Euler's method lets three steps pass under 2.3, and in truth two do."""
    problem = {
        "horizon": 4,
        "steps": 4,
        "substeps": "auto",
        "states": {"x": {"initial": 1, "derivative": "0.3*x*u"}},
        "controls": {"u": {"values": [0, 1]}},
        "constraints": ["x <= 2.3"],
        "terminal_cost": "-x",
    }
    assert vdp_mpi.solve(problem, backend="numpy").replay.cost == pytest.approx(-math.exp(0.6), abs=1e-4)


def test_a_record_takes_numpy_scalars():
    record = {"settled": np.True_, "count": np.int64(3), "cost": np.float32(0.5)}
    assert unsealed(sealed(record)) == {"settled": True, "count": 3, "cost": 0.5}
