"""Quadratic value functions, for systems that are linear for each level and have a quadratic cost.

Any functions W that keep Bellman's inequality

    W(i, x) ≤ Φ(i, x, ξ) + W(i+1, the next state)   for every state x and level ξ

lie under V. With z = (1, x) and W = zᵀ·P·z for each stage and mode, each inequality says that a matrix is positive
semidefinite. So the best such W is the solution of a semidefinite programme, as in Wang, O'Donoghue and Boyd,
"Approximate dynamic programming via iterated Bellman inequalities". Constraints on the state are left out, and the
inequalities hold in all of space, so the bound does not suffer from wide ranges.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from ...discrete import Simulator
from ...kernels import Kernel, NodeBlock
from ..bound import Bound, NodeBound
from ..bounding.cells import Boxes, Enclosure
from ..bounding.lagrangian import form_of
from ..bounding.programs import may_compile
from ..bounding.taylor import ROUND_OFF
from ..part import BoundingPart
from .markov import BLUR, Graph, Markov, Reader
from .semidefinite import ArcMatrices, InteriorPoint, step_work

TOLERANCE = 0.01  # the programme is solved once its duality gap is this share of the gap that is left
MOST_NUMBERS = 1e7  # in the largest array of a step


@dataclass(frozen=True, eq=False)
class QuadraticValues(Bound):
    """V(i, x) ≥ zᵀ·P·z, where z = (1, (x − centre)/radius)."""

    value: float
    cutoff: float = np.inf
    stages: tuple[tuple[Reader, Ints, Floats, Floats, Floats], ...] = ()
    """For each stage and T: its reader, its modes in order, a P for each of those, the centre and the radius."""

    @property
    def is_dear(self) -> bool:
        return True

    def at_nodes(self, kernel: Kernel) -> NodeBound:
        return NodeBound(kernel, lambda block: block.so_far + self._to_go(block))

    def _to_go(self, block: NodeBlock) -> Floats:
        reader, own_modes, values, centre, radius = self.stages[block.stage]
        modes, x = reader(block)
        clock.spend(6e-5 + (1e-8 + 3e-9 * values[0].size) * len(block))
        z = np.vstack([np.ones(len(block)), (x - centre[:, None]) / radius[:, None]])
        blur = BLUR * np.abs(values).max(axis=0).sum() * (1 + (np.abs(centre) / radius).max())
        if len(own_modes) == 1:
            pulled = values[0] @ z
        else:
            pulled = np.einsum("nab,bn->an", values[np.searchsorted(own_modes, modes) % len(own_modes)], z)
        return np.fmax(((pulled - blur * z) * z).sum(axis=0), -np.inf)


def _unconstrained(enclosure: Enclosure) -> Enclosure:
    kept = tuple(clause for clause in enclosure.conditions if clause.symbols.isdisjoint(enclosure.free))
    return replace(enclosure, conditions=kept)


def is_linear_quadratic(markov: Markov) -> bool:
    """Return whether each level gives an affine map and a quadratic cost, and the problem is not simply linear."""
    enclosures = [_unconstrained(each) for each in markov.enclosures]
    is_bilinear = all(each.can_be_sharp and each.derivatives.is_bilinear for each in enclosures)
    return is_bilinear and not all(each.is_linear for each in enclosures)


def _work_of_a_step(markov: Markov | None) -> float:
    """Return that of one step of the interior point method; inf unless the programme applies and fits."""
    if not (markov and is_linear_quadratic(markov)):
        return np.inf
    arcs = markov.discrete.steps * len(markov.moves(max(markov.modes_by_stage, key=len))[0])
    if arcs * (len(markov.start) + 2) ** 4 > MOST_NUMBERS:
        return np.inf
    return step_work(markov.graph.source, markov.graph.target, len(markov.start) + 1)


class Inequalities:
    """Bellman's inequalities about a path, which is the state's numbers × (the stages and T)."""

    def __init__(self, markov: Markov, path: Floats, compiled: bool) -> None:
        self.markov, graph = markov, markov.graph
        spread = np.ptp(path, axis=1, keepdims=True) / 2
        size = np.abs(path).max(axis=1, keepdims=True)
        spread = np.where(spread > 1e-6 * size, spread, np.where(size > 0, size, 1.0))
        stages = np.arange(path.shape[1])
        self._boxes = Boxes(stages, 0 * stages, path - spread, path + spread)
        self._centre, self._radius = self._boxes.middle_and_radius()
        is_last = graph.stage == stages[-1]
        stage, end = (_unconstrained(each) for each in markov.enclosures)
        parts = (
            self._matrices(stage, graph.only(~is_last), compiled),
            self._matrices(end, graph.only(is_last), compiled),
        )
        source, target, cost, onward, self._cost_error, self._map_error = map(np.concatenate, zip(*parts))
        self.arcs = ArcMatrices(source, target, cost, onward)

    def _matrices(self, enclosure: Enclosure, graph: Graph, compiled: bool) -> tuple[Any, ...]:
        """Return the fields of `ArcMatrices` for the possible arcs, and their errors as shares of |z|² and of |z|."""
        cells = enclosure(self._boxes.only(graph.stage)._replace(choices=graph.choice), True, compiled)
        assert cells.taylor
        graph, (centre, slope, curvature, rest) = graph.only(cells.possible), cells.taylor.only(cells.possible)
        size, following = len(self._centre), np.minimum(graph.stage + 1, self._centre.shape[1] - 1)
        cost, onward = np.zeros((2, len(following), size + 1, size + 1))
        cost[:, 0, 0], cost[:, 1:, 1:] = centre[0], curvature[0].transpose(2, 0, 1)
        cost[:, 0, 1:] = cost[:, 1:, 0] = slope[0].T / 2
        radius, image = self._radius[:, following], slice(1 + size, None)
        onward[:, 0, 0] = 1.0
        onward[:, 1:, 0] = ((centre[image] - self._centre[:, following]) / radius).T
        onward[:, 1:, 1:] = (slope[image] / radius[:, None]).transpose(2, 0, 1)
        return graph.source, graph.target, cost, onward, rest[0], (rest[image] / radius).sum(axis=0)

    def errors(self, values: Floats) -> Floats:
        """Return, for each arc, by how much the least eigenvalue of its S must be positive to be sure."""
        arcs, error = self.arcs, self._map_error
        cost, onward, of_values = (np.linalg.norm(each, axis=(1, 2)) for each in (arcs.cost, arcs.map, values))
        own, following = of_values[arcs.source], of_values[arcs.target]
        round_off = ROUND_OFF * (cost + own + onward**2 * following)
        return self._cost_error + following * error * (2 * onward + error) + round_off

    def bound(self, values: Floats, cutoff: float) -> QuadraticValues | None:
        """Return the bound of these P, or None if they do not keep every inequality."""
        clock.spend(3e-4 + 3e-6 * len(self.arcs.source))
        if not (np.linalg.eigvalsh(self.arcs.slack(values))[:, 0] >= self.errors(values)).all():
            return None
        markov, z = self.markov, np.append(1.0, (self.markov.start - self._centre[:, 0]) / self._radius[:, 0])
        by_stage = np.split(values, np.cumsum([len(modes) for modes in markov.modes_by_stage]))
        stages = zip(markov.readers, markov.modes_by_stage, by_stage, self._centre.T, self._radius.T)
        value = z @ values[0] @ z - ROUND_OFF * np.abs(z) @ np.abs(values[0]) @ np.abs(z)
        return QuadraticValues(float(value), cutoff, tuple(stages))


class QuadraticValueFunctions(BoundingPart):
    """Its first step learns whether the programme applies, and how dear it is. That step or the next solves it."""

    name = "quadratic value functions"
    _due_at = 0.0
    """The work that the search must have had; inf once there is nothing to do."""

    @cached_property
    def _has_bilinear_blocks(self) -> bool:
        blocks = [block.enclosure for block in form_of(self.instance.discrete).blocks if not block.enclosure.conditions]
        return all(each.can_be_sharp and each.derivatives.is_bilinear for each in blocks)

    def is_due(self) -> bool:
        known = self.known
        return bool(known.passes and known.best.history and known.work >= self._due_at and self._has_bilinear_blocks)

    def step(self) -> None:
        if not self._due_at:
            markov = self.known.seek_markov(self.instance.kernel.layout)
            self._due_at = self.settings.interior_steps * _work_of_a_step(markov)
        if self.known.markov and self.known.work >= self._due_at:
            self._solve(self.known.markov)
            self._due_at = np.inf

    def _solve(self, markov: Markov) -> None:
        known, discrete = self.known, markov.discrete
        path = Simulator(discrete)(discrete.held(np.array(known.best.history))).x
        inequalities = Inequalities(markov, path, may_compile(self.instance.kernel))
        if np.isfinite(inequalities.arcs.cost.sum() + inequalities.arcs.map.sum()):
            solver, margins = InteriorPoint(inequalities.arcs), np.zeros(len(inequalities.arcs.source))
            for _ in solver.steps(margins):
                np.maximum(margins, 2 * inequalities.errors(solver.values), out=margins)
                if solver.values[0, 0, 0] > known.floor and (bound := inequalities.bound(solver.values, known.cutoff)):
                    known.offer_bound(self.name, bound)
                left = known.best.cost - solver.values[0, 0, 0]
                if solver.duality_gap < TOLERANCE * min(left, known.best.cost - known.floor) or known.proven:
                    break
