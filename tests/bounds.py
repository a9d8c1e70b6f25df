"""The parts of a search, taken through their steps one at a time."""

import math
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np

import vdp_mpi
from vdp_mpi.discrete import lower
from vdp_mpi.kernels import Span, Walk
from vdp_mpi.parallel import Team
from vdp_mpi.progress import Reporter
from vdp_mpi.run.install import install_kernel
from vdp_mpi.search import Instance, Knowledge, Settings
from vdp_mpi.search.bound import combined
from vdp_mpi.search.bounding import newton
from vdp_mpi.search.bounding.minima import minima
from vdp_mpi.search.bounding.parts import BoundTightening, LinearMultipliers, QuadraticMultipliers

QUICK = Settings(minima_work=0.04, newton_steps=0, first_unknowns=200, samples=1)


def equipped(problem, backend="numpy"):
    team, discrete = Team(), lower(vdp_mpi.Problem.from_dict(problem))
    install_kernel(team, discrete, backend, Reporter())
    return team, discrete


def least_for(coordinates, multipliers, ranges, tolerance, work=0.01):
    return minima(coordinates, multipliers, ranges, np.arange(coordinates.points), tolerance, work)


@dataclass
class Remembering(Knowledge):
    offered: list = field(default_factory=list)
    """Every bound, also those that were no better than the last."""

    def offer_bound(self, kind, bound):
        self.offered.append(bound)
        super().offer_bound(kind, bound)


def take_step(part, worker, budget=math.inf):
    """Returns the number of turns that it took."""
    turns = 1
    while not part.take({rank: task(worker) for rank, task in part.turn(budget, [0]).items()}):
        turns += 1
    return turns


@patch.object(newton, "MOST_EXCHANGES", 2)  # rough multipliers must give a true bound too
def tightened(team, best, turns=4, budget=math.inf):
    """The plain bound, and then up to four passes over the ranges: with no multipliers, linear twice, and quadratic."""
    known, instance = Remembering(best, first_cost=best.cost), Instance(team.worker.kernel, settings=QUICK)
    ranges, linear, quadratic = (
        part(instance, known) for part in (BoundTightening, LinearMultipliers, QuadraticMultipliers)
    )
    take_step(ranges, team.worker, budget)
    for tuning in [None, linear, linear, quadratic][:turns]:
        if known.floor < math.inf:
            take_step(ranges, team.worker, budget)
        if known.floor < math.inf and tuning:
            take_step(tuning if tuning.applies() else linear, team.worker, budget)
    return known


@np.errstate(all="ignore")
def worst_excess(kernel, bound, costs):
    """By how much the bound at any node exceeds the best history below it. `costs` is history → true cost."""
    best = {}
    for history, cost in costs.items():
        for i in range(len(history) + 1):
            best[history[:i]] = min(best.get(history[:i], np.inf), cost)
    at_nodes, worst = combined([bound], kernel), -np.inf
    walk = Walk(at_nodes.kernel, Span(), kernel.discrete.steps)
    for block in walk:
        truth = np.array([best[block.history(node)] for node in range(len(block))])
        in_question = np.flatnonzero((truth <= bound.cutoff) & (truth < np.inf))
        excess = np.nan_to_num(at_nodes.lower(block) - truth, nan=np.inf, posinf=np.inf)[in_question]
        worst = max(worst, excess.max(initial=-np.inf))
        if block.stage < kernel.discrete.steps:
            walk.open(block, in_question)
    return worst
