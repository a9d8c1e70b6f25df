"""The parts of a search, taken through their steps one at a time."""

import math
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np
import pytest
from oracles.brute import Brute

import vdp_mpi
from vdp_mpi.discrete import Simulator, lower
from vdp_mpi.kernels import Span, Walk
from vdp_mpi.parallel import Team
from vdp_mpi.progress import Reporter
from vdp_mpi.run.install import install_kernel
from vdp_mpi.search import Instance, Knowledge, Settings
from vdp_mpi.search.bound import combined
from vdp_mpi.search.bounding import newton
from vdp_mpi.search.bounding.adjoint import adjoint
from vdp_mpi.search.bounding.lagrangian import LagrangianBound
from vdp_mpi.search.bounding.minima import Question, minima
from vdp_mpi.search.bounding.samples import along
from vdp_mpi.search.bounding.tightening import BoundTightening
from vdp_mpi.search.bounding.tuning import LinearMultipliers, QuadraticMultipliers
from vdp_mpi.search.incumbent import NO_INCUMBENT, Incumbent

QUICK = Settings(minima_work=0.02, relearnings=0, least_cells=8, samples_at_a_point=(40, 40), first_cells=2e3)


def true_costs(problem):
    brute = Brute(problem)
    return dict(zip(brute.histories, brute.costs.sum(axis=0)))


def first_admissible(draw, seed, costs_of=true_costs):
    """Return a problem that has an admissible history, with its costs. A seed that has none is replaced by another."""
    for attempt in range(50):
        problem = draw(seed + 1_000_003 * attempt)
        costs = costs_of(problem)
        if min(costs.values(), default=np.inf) < np.inf:
            return problem, costs
    pytest.fail("none of the problems has an admissible history")


def middling(discrete, costs, seed):
    """An incumbent that is not the best, so that a good first guess hides nothing."""
    admissible = sorted((cost, history) for history, cost in costs.items() if cost < np.inf)
    if not admissible:
        return NO_INCUMBENT
    history = admissible[len(admissible) // [2, 8, 1000][seed % 3]][1]
    return Incumbent(Simulator(discrete)(discrete.held(np.array(history))).cost(), history)


def assert_in_ranges(ranges, costs, cutoff):
    """Every quantity of every history in question, wherever a block reads it."""
    form, discrete = ranges.form, ranges.form.discrete
    read = np.zeros(ranges.low.shape, bool)
    read[: form.states] = True
    for block in form.blocks:
        for part in block.priced:
            read[part.quantity, part.points(block.points)] = True
    histories = [history for history, cost in costs.items() if cost < cutoff]
    for history in histories[:: len(histories) // 20 + 1]:
        values = along(form, Simulator(discrete)(discrete.held(np.array(history))))
        blur = 1e-12 * np.abs(values)
        assert ((ranges.low <= values + blur) & (values - blur <= ranges.high))[read].all()


def equipped(problem, backend="numpy"):
    team, discrete = Team(), lower(vdp_mpi.Problem.from_dict(problem))
    install_kernel(team, discrete, backend, Reporter())
    return team, discrete


def bound_for(like, form, multipliers):
    """Return the bound of other multipliers of the same kind, on the same ranges."""
    ranges = like.ranges(form)
    multipliers = adjoint(ranges, multipliers).multipliers if like.kind == "linear" else multipliers
    questions = [Question.of(form, number, own, 1e-6) for number, own in enumerate(multipliers)]
    least = [each.least for each in minima(ranges, questions, 0.01, compiled=False)]
    return LagrangianBound.of(like.kind, ranges, multipliers, least, like.cutoff)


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


@patch.object(newton, "COOLING", 10)
@patch.object(newton, "MOST_STEPS", 3)  # rough multipliers must give a true bound too
def tightened(team, best, turns=4, budget=math.inf):
    """The plain bound, and up to four passes over the ranges: with no multipliers, linear ones, quadratic twice."""
    known, instance = Remembering(best, first_cost=best.cost), Instance(team.worker.kernel, settings=QUICK)
    ranges, linear, quadratic = (
        part(instance, known) for part in (BoundTightening, LinearMultipliers, QuadraticMultipliers)
    )
    take_step(ranges, team.worker, budget)
    for tuning in [None, linear, quadratic, quadratic][:turns]:
        if known.floor < math.inf:
            take_step(ranges, team.worker, budget)
        if known.floor < math.inf and tuning and not tuning.obstacle():
            take_step(tuning, team.worker, budget)
    assert not known.refuted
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
