"""Points that are composed into one formula give what the plain simulator gives point by point."""

import numpy as np
import pytest
from helpers.random_problems import random_problem

import vdp_mpi
from vdp_mpi import formula as fm
from vdp_mpi.discrete import Simulator, lower
from vdp_mpi.discrete.compose import Composition
from vdp_mpi.discrete.layout import Layout
from vdp_mpi.search.bounding.condense import condensed
from vdp_mpi.search.merging.markov import Markov


class OneHistory(Composition):
    """Every table is read as a number, so that each formula folds to a constant."""

    def __init__(self, layout, history):
        super().__init__(layout, list(map(fm.constant, layout.root)))
        self.history = history

    def value(self, symbol, q, p):
        layout = self.layout
        if symbol.kind == "point":
            return fm.constant(layout.by_point[symbol.number, q])
        if symbol.kind == "pair":
            return fm.constant(layout.discrete.by_pair[symbol.number].column(q)[p - q - 1])
        if symbol.kind == "level":
            return fm.constant(layout.by_level[symbol.number, self.history[q // layout.per_stage]])
        return super().value(symbol, q, p)


@pytest.mark.parametrize("seed", range(20))
def test_composed_moves_give_the_states_of_the_simulator(seed):
    discrete = lower(vdp_mpi.Problem.from_dict(random_problem(seed)))
    history = np.random.default_rng(seed).integers(discrete.levels.shape[1], size=discrete.steps)
    node = OneHistory(Layout(discrete), history)
    for q, want in enumerate(Simulator(discrete)(discrete.held(history)).x.T):
        if not np.isfinite(want).all():
            break
        assert [node.at(q, x).data for x in node.layout.move_at(q).states] == pytest.approx(want, 1e-9, 1e-12)
        node.advance(q)


def assert_same_stages(states, join, **more):
    problem = {
        "horizon": 2,
        "steps": 4,
        "states": states,
        "controls": {"u": {"values": [-1, 0.5, 1]}},
        "running_cost": "(x - t)^2 + u*y",
        "terminal_cost": "x*y",
        "constraints": ["x + u <= 1.7 + t/4"],
    }
    discrete = lower(vdp_mpi.Problem.from_dict(problem | more))
    joined, histories = join(discrete), np.indices([3] * 4).reshape(4, -1)
    assert joined.grid.per_stage < discrete.grid.per_stage
    got, want = (Simulator(each)(each.held(histories)) for each in (joined, discrete))
    got_starts, want_starts = (np.arange(5) * each.grid.per_stage for each in (joined, discrete))
    for read in (lambda path: path.costs()), (lambda path: path.broken()):
        by_stage = np.add.reduceat(read(want), want_starts).astype(read(want).dtype)
        assert np.add.reduceat(read(got), got_starts).astype(by_stage.dtype) == pytest.approx(by_stage, 1e-9, 1e-12)
    assert 0 < want.broken().any(axis=0).mean() < 1


@pytest.mark.parametrize(("scheme", "substeps"), [("euler", 3), ("midpoint", 2), ("midpoint", 40)])
def test_a_condensed_problem_has_the_same_cost_and_constraints_in_each_stage(scheme, substeps):
    states = {
        "x": {"initial": "cos(t)/2", "integrand": "u - sin(y)"},
        "y": {"initial": 0.2, "derivative": "t*x - u*y"},
    }
    assert_same_stages(states, condensed, scheme=scheme, substeps=substeps)


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_a_markov_map_has_the_same_cost_and_constraints_in_each_stage(scheme):
    states = {
        "x": {"initial": 0.5, "derivative": "u - delayed(y, 0.25) + prev(u)/4", "before": 0.1},
        "y": {"initial": "t/4", "kernel": "exp(s - t)", "integrand": "u*x"},
    }
    assert_same_stages(states, lambda own: Markov.of(Layout(own)).discrete, scheme=scheme, substeps=2)
