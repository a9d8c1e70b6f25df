"""Dwell times count the time that `before` shows to be served already."""

import itertools
import random

import numpy as np
import pytest
from helpers.seeds import seeds
from oracles.brute import keeps_rules

import vdp_mpi
from vdp_mpi.discrete import broken_rule
from vdp_mpi.discrete.switching import rules_of


def allowed(control, steps=6, functions=None, **more):
    """The sequences that the automaton allows, in steps of 0.5. The check of given values must agree with it."""
    document = {"horizon": steps / 2, "steps": steps, "controls": {"u": control}} | more
    problem = vdp_mpi.Problem.from_dict(document, functions)
    found = []
    for history in itertools.product(range(len(control["values"])), repeat=steps):
        sequence = [control["values"][level] for level in history]
        is_kept = rules_of(problem).modes_along(history)[-1] >= 0
        assert is_kept == (broken_rule(problem, np.array([sequence], float)) is None)
        found += [sequence] * is_kept
    return found


@pytest.mark.parametrize("seed", seeds(0, 40))
def test_the_rules_agree_with_brute_force_after_any_past(seed):
    rng = random.Random(seed)
    start, values = rng.choice([0, 0.1, 730.5]), rng.choice([[0, 1], [1, 0]])
    switch = start - rng.choice([0.1, 0.25, 0.5, 0.7, 1, 1.5, 48])
    before = rng.choice([f"t >= {switch}", f"t > {switch}", f"t < {switch}", f"0.7*(t >= {switch})", "1", "1 + t/9"])
    control = {"values": values, "before": before}
    control |= rng.choice([{"min_dwell": 1.2}, {"min_dwell": [None, 2]}, {"min_dwell": 9}, {"max_dwell": 1}])
    if control.get("min_dwell") != 9:
        control |= rng.choice([{}, {"max_dwell": [3.2, 2]}, {"max_dwell": 4}, {"max_switches": 1}])
    want = [list(each) for each in itertools.product(values, repeat=6) if keeps_rules(each, control, 0.5, start)]
    assert allowed(control, start=start) == want


LOG = {"at": [-9, -0.5, 0], "values": [0, 1, 0], "interpolation": "hold"}


@pytest.mark.parametrize(
    ("before", "more", "owed"),
    [
        ("t >= -0.5", {}, 3),
        ("abs(t + 1.00001) > 1e-6", {}, 2),  # a pulse that no sample would find
        ("record(t)", {"tables": {"record": LOG}}, 3),
        ("record(t)", {"tables": {"record": {"at": [-0.5, 0], "values": [1, 1]}}}, 0),  # it shows no switch
        ("on(t)", {"functions": {"on": lambda t: 1.0 * (t >= -1.2)}}, 2),
        (1, {}, 0),
    ],
)
def test_a_run_of_two_hours_must_be_finished(before, more, owed):
    sequences = allowed({"values": [0, 1], "min_dwell": [0, 2], "before": before}, 4, **more)
    assert min([*sequence, 0].index(0) for sequence in sequences) == owed
