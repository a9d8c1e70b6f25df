"""A decision diagram as a part of the search."""

import math
from dataclasses import replace
from typing import Any

from ...store.shelf import FolderShelf, MemoryShelf
from ..bound import RootBound
from ..bounding.lagrangian import lagrangian
from ..bounding.programs import may_compile
from ..finding.local_search import LocalSearch
from ..incumbent import to_beat
from ..knowledge import Knowledge
from ..libraries import may_use
from ..part import BoundingPart, Instance
from .compiled import source
from .diagram import Diagram, first_generation
from .layers import Unbounded
from .markov import Markov
from .outer import outer_bounds
from .patches import ReducedProblem
from .planes import DiagramBound, Planes
from .shelving import discard, left_in

GROWTH = 1.5  # a step ends when the diagram's work has grown by this, or its gap has halved
AHEAD = 8  # its claim to turns rests on the gap that it would have after this many times the work
BEAM = 64
LONG_MEMORY = "the memory is more than a few running sums"


class Diagrams(BoundingPart):
    """A step is some refinements, and a beam that follows the diagram to a control."""

    name = "diagrams"

    def __init__(self, instance: Instance, known: Knowledge) -> None:
        super().__init__(instance, known)
        self._diagram: Diagram | None = None
        self._end: str | None = None
        """Why the diagram can be refined no further."""
        self._begun_at = math.inf
        """The gap of the linear bound when the diagram began, or failed to."""
        self._work, self._failures, self._best = 0.0, 0, -math.inf
        self._outlook = 1.0
        """The share of its own gap that would be left after AHEAD times the work, at the rate of the last step."""

    @property
    def _linear_gap(self) -> float:
        values = [bound.value for bound in lagrangian(self.known.bounds.values()) if not bound.is_dear]
        return self.known.best.cost - max(values, default=-math.inf)

    @property
    def _own_gap(self) -> float:
        return self.known.best.cost - self._best

    @property
    def _is_outdated(self) -> bool:
        """Whether the linear bound has become so much better that a new diagram, which builds on it, will be too."""
        return self._linear_gap < min(self._begun_at, math.inf if self._end else self._own_gap) / 2

    def is_due(self) -> bool:
        """A diagram builds on the ranges and on a linear bound. A short search does not repay realising a kernel."""
        known = self.known
        is_early = self.instance.kernel.layout.channels and known.work < self.settings.diagram_wait / 2
        if is_early or not known.passes or "plain" not in known.bounds:
            return False
        return not self._end or (self._end != LONG_MEMORY and self._is_outdated)

    def patience(self, failures: int) -> float:
        """It pays only once it has caught up with the floor. So its own progress counts, and how far it lags.

        Multipliers are quicker where they work, so its credit grows with the search.
        """
        settings, own_gap, gap = self.settings, self._own_gap * self._outlook, self.known.best.cost - self.known.floor
        is_judged = self._work > settings.diagram_share * self.known.work
        share = gap / own_gap if is_judged and gap < own_gap < math.inf else 1.0
        share *= min(max(self.known.work / settings.diagram_wait, settings.least_ripeness), 1.0)
        share *= settings.inexact_memory if self.known.markov and self.known.markov.is_inexact else 1.0
        share *= settings.diagram_impatience**self._failures
        credit = super().patience(0)
        return credit * share if credit < math.inf else credit

    def obstacle(self) -> str | None:
        known, layout = self.known, self.instance.kernel.layout
        has_not_looked = known.passes and not (self._end or known.markov)
        return LONG_MEMORY if has_not_looked and not Markov.of(layout, known.ranges) else self._end

    def step(self) -> None:
        try:
            if self._diagram is None or self._is_outdated:
                self._begin()
            if self._diagram:
                self._refine(self._diagram)
        except Unbounded:
            self._end = "the boxes of the states blow up"
        except OSError as error:
            self._end = f"the run's folder cannot hold it ({error.strerror or error})"
        if self._end:
            self._diagram = None
            if self.instance.folder:
                discard(self.instance.folder)

    @property
    def _is_compiled(self) -> bool:
        kernel = self.instance.kernel
        return may_compile(kernel) and (not self._diagram or may_use(source(self._diagram.layers.problem.size), kernel))

    def _begin(self) -> None:
        """The first diagram of a sitting is that of the last."""
        known, kernel, folder = self.known, self.instance.kernel, self.instance.folder
        is_first, cutoff = self._begun_at == math.inf and not self._diagram, to_beat(known.best.cost)
        self._diagram, self._end, self._begun_at = None, None, self._linear_gap
        if is_first and folder and (left := left_in(folder, kernel.layout, False)):
            self._diagram = Diagram(left[0], self.settings, self.in_parallel, left[1])
            known.offer(self._diagram.incumbent)
            return self._diagram.shelve(folder, self.instance.ranks)
        self._work, self._failures, self._best = 0.0, 0, -math.inf
        if not (markov := known.seek_markov(kernel.layout)):
            self._end = LONG_MEMORY
            return None
        problem = ReducedProblem(markov, outer_bounds(kernel, markov, lagrangian(known.bounds.values())))
        may_use(source(problem.size), kernel)  # so that it is built meanwhile
        if layers := first_generation(problem, self._is_compiled):
            self._diagram = Diagram(layers, self.settings, self.in_parallel)
        else:
            known.offer_bound(self.name, RootBound(cutoff, cutoff))

    def _refine(self, diagram: Diagram) -> None:
        known, before, gap, work = self.known, self._best, self._own_gap, self._work
        is_last = False
        while not (is_last or self._end):
            diagram.layers = replace(diagram.layers, is_compiled=self._is_compiled)
            pruning = diagram.go_back(known.best, known.scale)
            if self._offer(diagram):
                return
            threshold = diagram.go_forward(pruning)
            if self._offer(diagram):
                return
            self._work += diagram.work
            self._end = "no box can be cut" if threshold is None else self._lack_of_room(diagram)
            if is_last := self._work > GROWTH * work or self._own_gap < gap / 2 or bool(self._end):
                self._put_to_use(diagram)
            if threshold is not None and not self._end:
                diagram.refine(threshold, pruning.gap)
                self._shelve_if_large(diagram)
        if 0 < work < self._work and 0 < self._own_gap <= gap < math.inf:
            self._outlook = (self._own_gap / gap) ** (math.log(AHEAD) / math.log(self._work / work))
        has_paid = self._best - before >= self.settings.diagram_gain * self._own_gap
        self._failures = 0 if has_paid else self._failures + (self._work > self.settings.diagram_trial)

    def _offer(self, diagram: Diagram) -> bool:
        """Return whether the search needs no more."""
        self._best = max(self._best, diagram.value)
        self.known.offer_bound(self.name, RootBound(diagram.value, diagram.cutoff))
        return diagram.value >= diagram.cutoff

    def _put_to_use(self, diagram: Diagram) -> None:
        """Follow it to a control, and let it judge nodes, unless other bounds are far better."""
        known, layers = self.known, diagram.layers
        if not known.best.cost - diagram.value > 2 * (known.best.cost - known.floor):
            search = LocalSearch(self.instance.kernel, 0)
            known.offer(search.beam(BEAM, lambda block: Planes.of(layers, block.stage).score(block)))
            if diagram.boxes <= self.settings.most_planes:
                known.offer_bound("planes of a diagram", DiagramBound.of(layers, diagram.value, diagram.cutoff))

    def _shelve_if_large(self, diagram: Diagram) -> None:
        """The files take a while. That is repaid once there is much to lose in a kill, and sooner with other ranks."""
        settings, folder, ranks = self.settings, self.instance.folder, self.instance.ranks
        is_large = diagram.work * min(ranks, 2) > settings.shelved_work * len(diagram.sizes)
        if folder and isinstance(diagram.layers.shelf, MemoryShelf) and (is_large or self._work > settings.unsaved):
            diagram.shelve(folder, ranks)

    def _lack_of_room(self, diagram: Diagram) -> str | None:
        settings, shelf, size = self.settings, diagram.layers.shelf, diagram.sizes.sum()
        if not isinstance(shelf, FolderShelf):
            return "no finer one fits in memory" if size > settings.most_bytes_held else None
        if diagram.sizes.max() > settings.most_bytes_held / 2:
            return "no finer layer fits in memory"
        is_full = size > min(settings.most_bytes_shelved * self.instance.ranks, shelf.free_bytes() / 4)
        return "no finer one fits in the run's folder" if is_full else None

    def saved(self) -> dict[str, Any]:
        """A large diagram is in the run's folder already. A small one is soon made again."""
        return {"work": self._work, "failures": self._failures, "best": self._best}

    def restore(self, saved: dict[str, Any]) -> None:
        self._work, self._failures, self._best = saved["work"], saved["failures"], saved["best"]
