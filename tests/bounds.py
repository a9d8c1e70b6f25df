"""Bounds made and applied step by step, as the search's master does it."""

import numpy as np

import vdp_mpi
from vdp_mpi.discrete import lower
from vdp_mpi.kernels import Span, Walk
from vdp_mpi.parallel import Team
from vdp_mpi.progress import Reporter
from vdp_mpi.run.install import install_kernel
from vdp_mpi.search.bounding.minima import minima
from vdp_mpi.search.bounding.tightening import Tightening
from vdp_mpi.search.tree.pruning import pruning_by

GO_ON = np.zeros(1, np.int32)


def equipped(problem, backend="numpy"):
    team, discrete = Team(), lower(vdp_mpi.Problem.from_dict(problem))
    install_kernel(team, discrete, backend, Reporter())
    return team, discrete


def least_for(coordinates, multipliers, ranges, tolerance, seconds=0.05):
    return minima(coordinates, multipliers, ranges, np.arange(coordinates.points), tolerance, seconds, GO_ON)


def proposals(tightening, best, turns=4, seconds=0.3):
    """Each with its minima, which the tightening has taken."""
    for _ in range(turns):
        proposal = tightening.propose(best, seconds, 100, GO_ON)
        if proposal and proposal.ranges is None:
            assert best.cost == np.inf, "the ranges have lost the incumbent"
            return
        if proposal:
            least = least_for(tightening.coordinates, proposal.multipliers, proposal.ranges, proposal.tolerance)
            tightening.take(proposal, least)
            yield proposal, least


def tightened(discrete, best, turns=4):
    tightening = Tightening(discrete)
    list(proposals(tightening, best, turns))
    return tightening


@np.errstate(all="ignore")
def worst_excess(kernel, bound, costs):
    """By how much the bound at any node exceeds the best history below it. `costs` is history → true cost."""
    best = {}
    for history, cost in costs.items():
        for i in range(len(history) + 1):
            best[history[:i]] = min(best.get(history[:i], np.inf), cost)
    pruning, worst = pruning_by((bound,), kernel), -np.inf
    walk = Walk(pruning.kernel, Span(), kernel.discrete.steps)
    for block in walk:
        truth = np.array([best[block.history(node)] for node in range(len(block))])
        in_question = np.flatnonzero((truth <= bound.cutoff) & (truth < np.inf))
        excess = np.nan_to_num(pruning.lower(block) - truth, nan=np.inf, posinf=np.inf)[in_question]
        worst = max(worst, excess.max(initial=-np.inf))
        if block.stage < kernel.discrete.steps:
            walk.open(block, in_question)
    return worst
