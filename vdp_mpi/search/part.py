"""The interface of a search's parts: its heuristics, its bound tightening, its bounds and its tree."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..arrays import Floats
from ..discrete import Discrete
from ..kernels import Kernel
from ..parallel import Worker
from ..parallel.worker import Reply, Task
from .bound import Courier
from .jobs import Job, end_turn
from .knowledge import Knowledge
from .settings import Settings


@dataclass(frozen=True)
class Instance:
    """What a search is given."""

    kernel: Kernel
    gap: float = 0.0
    """It ends once the bound is within this share of the cost."""
    seed: int = 0
    guess: Floats | None = None
    """A control to start from, of shape (controls, steps)."""
    coarse: Discrete | None = None
    """The problem with fewer substeps, for relaxations."""
    settings: Settings = field(default_factory=Settings)
    folder: Path | None = None
    """A place in the run's folder, which need not exist yet, for what is too large to hold or to send."""
    ranks: int = 1
    """The number of ranks that work in the search. The driver sets it."""
    courier: Courier = field(default_factory=Courier)

    @property
    def discrete(self) -> Discrete:
        return self.kernel.discrete


class Part(ABC):
    """A part lives on the master. It works in steps, each of which may take several turns."""

    name: ClassVar[str]

    def __init__(self, instance: Instance, known: Knowledge) -> None:
        self.instance, self.known, self.settings = instance, known, instance.settings

    @abstractmethod
    def applies(self) -> bool:
        """Whether it has anything to do now."""

    @abstractmethod
    def turn(self, budget: float, ranks: list[int]) -> dict[int, Task[Any]]:
        """Return tasks of about this much work each, for as many of these ranks as it can use."""

    @abstractmethod
    def take(self, replies: dict[int, Any]) -> int:
        """Put what the tasks found into what is known. Returns how many steps they finished."""

    def patience(self, failures: int) -> float:
        """Return its credit after this many failed steps in a row. With inf it has the next round to itself."""
        return self.settings.credits.get(self.name, self.settings.usual_credit) * self.settings.impatience**failures

    def obstacle(self) -> str | None:
        """Return why it can do no more for the bound, as a clause for the user."""
        return None

    def saved(self) -> Any:
        """Return JSON data, from which `restore` goes on in another sitting."""
        return None

    def restore(self, saved: Any) -> None:  # noqa: B027
        pass

    def close(self) -> None:  # noqa: B027
        """Free what it holds, since the search is over."""


class BoundingPart(Part):
    """A part whose steps run on rank 0, where they read and write what is known. Write `is_due` and `step`."""

    _job: Job | None = None
    _shares: Callable[[int], list[Task[Any]]] | None = None
    _answers: list[Any] | None = None

    @abstractmethod
    def is_due(self) -> bool:
        """Whether to begin a step."""

    @abstractmethod
    def step(self) -> None:
        """Do one step. It is paused at its checkpoints, and what is known may have changed when it goes on."""

    def applies(self) -> bool:
        return not self.known.refuted and (self._job is not None or self.is_due())

    def in_parallel(self, shares: Callable[[int], list[Task[Reply]]]) -> list[Reply]:
        """Within a step: run the tasks into which `shares` cuts some work for a number of ranks."""
        if len(tasks := shares(self.instance.ranks)) == 1:
            return [tasks[0](self._worker)]
        self._shares = shares
        end_turn()
        answers, self._answers = self._answers or [], None
        return answers

    def patience(self, failures: int) -> float:
        return math.inf if self._shares or self._answers else super().patience(failures)

    def turn(self, budget: float, ranks: list[int]) -> dict[int, Task[Any]]:
        if self._shares:
            return dict(zip(ranks, self._shares(len(ranks))))
        return {0: partial(self._go_on, 0.0 if self._answers else budget)} if 0 in ranks else {}

    def _go_on(self, budget: float, worker: Worker) -> bool:
        """Returns whether this was the step itself, and not a share of it."""
        self._worker = worker
        self._job = self._job or Job(np.errstate(all="ignore")(self.step), lambda: worker.stop[0])
        self._job.run(budget)
        return True

    def take(self, replies: dict[int, Any]) -> int:
        assert self._job
        if replies.get(0) is not True:
            self._shares, self._answers = None, list(replies.values())
        elif self._job.is_done:
            self._job = None
            return 1
        return 0

    def close(self) -> None:
        if self._job:
            self._job.abandon()
