"""Decision diagrams, taken through their passes and held against brute force."""

import json
import random
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

from helpers.bounds import equipped, tightened, worst_excess
from helpers.jobs import ROOT
from vdp_mpi.search import Settings
from vdp_mpi.search.bounding.lagrangian import lagrangian
from vdp_mpi.search.incumbent import NO_INCUMBENT, Incumbent
from vdp_mpi.search.merging import slabs
from vdp_mpi.search.merging.diagram import Diagram, first_generation
from vdp_mpi.search.merging.layers import Unbounded
from vdp_mpi.search.merging.markov import Markov
from vdp_mpi.search.merging.outer import outer_bounds
from vdp_mpi.search.merging.patches import ReducedProblem
from vdp_mpi.search.merging.planes import DiagramBound
from vdp_mpi.search.merging.shelving import Progress


def tied_problem(seed):
    """Few numbers of memory, and whole-number prices, so that many histories have the same future and the same cost."""
    rng = random.Random(seed)
    drifts = ["u", "u - 0.5", "u - 0.5*x", "prev(u) - 1", "u - delayed(x, 1)/2", "where(x > 1, -1, u)", "u - sin(x)"]
    states = {"x": {"initial": rng.choice([0, 1, "t/4"]), "derivative": rng.choice(drifts)}}
    if rng.random() < 0.3:
        states["x"]["before"] = 0.5
    if rng.random() < 0.5:
        states["y"] = rng.choice(
            [{"initial": 0, "derivative": "x*u"}, {"initial": 1, "kernel": "exp(s - t)", "integrand": "u"}]
        )
    rules = rng.choice([{}, {}, {"min_dwell": 2}, {"max_switches": 2, "before": 0}])
    return {
        "horizon": 7,
        "steps": 7,
        "substeps": rng.choice([1, 1, 2]),
        "scheme": rng.choice(["euler", "euler", "midpoint"]),
        "states": states,
        "controls": {"u": {"values": [0, 1]} | rules},
        "running_cost": rng.choice(["u", "u*floor(2 + 1.5*cos(t))", "(x - 1)^2", "abs(x - 1) - u"]),
        "step_cost": rng.choice([0, "u != prev(u)"]),
        "terminal_cost": rng.choice([0, f"-{list(states)[-1]}"]),
        "constraints": rng.choice([[], ["x <= 3"], ["-1 <= x + u <= 4"]]),
        "terminal_constraints": rng.choice([[], ["x >= 1.2"], ["x == 2"]]),
    }


SHORT_SLABS = Settings(shortest_slab=2, few_boxes=2)


@np.errstate(all="ignore")
def begun(problem, costs, seed, share=0.5):
    """Return a worker and a first diagram, whose cutoff this share of the histories beat. Most are in C."""
    team = equipped(problem, "c" if seed % 20 == 0 else "numpy")[0]
    admissible = sorted(Incumbent(cost, history) for history, cost in costs.items() if cost < np.inf)
    best = admissible[int(share * len(admissible))] if admissible else NO_INCUMBENT
    cutoff = best.cost + 1e-6 * (1 + abs(best.cost))
    known, kernel = tightened(team, best._replace(cost=cutoff), seed % 3), team.worker.kernel
    if not (markov := Markov.of(kernel.layout, known.ranges)):
        return team.worker, None
    reduced = ReducedProblem(markov, outer_bounds(kernel, markov, lagrangian(known.bounds.values())))
    try:
        layers = first_generation(reduced, seed // 3 % 3 < 2)
    except Unbounded:
        return team.worker, None
    assert layers or not admissible
    start = Progress(0, [], -np.inf, best._replace(cost=cutoff))
    return team.worker, layers and Diagram(layers, SHORT_SLABS, one_by_one(team.worker), start)


def one_by_one(worker):
    return lambda shares: [task(worker) for task in shares(1)]


def refine(diagram, times=1):
    for _ in range(times):
        pruning = diagram.go_back(NO_INCUMBENT, np.inf)
        diagram.refine(diagram.go_forward(pruning) or 0.0, pruning.gap)


def assert_diagrams_are_sound(problem, costs, seed, refinements=9, share=None):
    """At every node, with coarse boxes and with finer ones. With an odd seed each pass is cut into three slabs."""
    worker, diagram = begun(problem, costs, seed, [0.5, 0.02][seed // 2 % 2] if share is None else share)
    with tempfile.TemporaryDirectory() as place:
        if diagram and seed % 2:
            diagram.shelve(Path(place), 3)
        if diagram:
            assert_refinements_are_sound(worker, diagram, costs, refinements)
    return diagram


@np.errstate(all="ignore")
@patch.object(slabs, "OVERLAP", 1)
def assert_refinements_are_sound(worker, diagram, costs, refinements):
    slack = 1e-8 * (1 + abs(min(costs.values())))
    for refinement in range(refinements):
        pruning = diagram.go_back(NO_INCUMBENT, np.inf)
        threshold = diagram.go_forward(pruning) if diagram.value < diagram.cutoff else None
        assert diagram.value <= min(costs.values()) + slack
        if diagram.value >= diagram.cutoff:
            break
        if refinement % 4 == 0:
            bound = DiagramBound.of(diagram.layers, diagram.value, diagram.cutoff)
            assert worst_excess(worker.kernel, bound, costs) <= slack
        diagram.refine(threshold or 0.0, pruning.gap)


def converter(steps):
    """The first steps of the built-in converter, whose 27 modes soon make a diagram large."""
    problem = json.loads((ROOT / "vdp_mpi/examples/switching.json").read_text())
    return problem | {"horizon": f"2*pi*{steps}/200", "steps": steps}
