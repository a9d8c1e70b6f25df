"""Whose turn it is: that of the part with the highest

    rate = (floor + patience + the share of the gap that it has lately closed) / (the work that it has lately had).

Work and gains are forgotten as the search goes on, so each part's share of the work tends to be in proportion to its
numerator. The floor keeps a part from starving. Patience carries one that pays only at the end of a step, and it wears
out with each step that fails. Nothing here reads the clock.
"""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, Protocol, TypeVar

from .settings import Settings


class Contender(Protocol):
    @property
    def name(self) -> str: ...

    def patience(self, failures: int) -> float:
        """The gain to credit it with, after this many steps in a row that have failed."""


Contending = TypeVar("Contending", bound=Contender)


@dataclass
class Account:
    """The schedule's record of one part."""

    recent_work: float = 0.0
    recent_gain: float = 0.0
    step_gain: float = 0.0
    """Since it last finished a step."""
    failures: int = 0


class Schedule:
    def __init__(self, settings: Settings, saved: dict[str, Any] | None = None) -> None:
        self.settings = settings
        self.elapsed: float = saved["elapsed"] if saved else 0.0
        """The work of the busiest rank in each round, added up: the time of the search on an ideal machine."""
        self._accounts = {name: Account(**each) for name, each in saved["accounts"].items()} if saved else {}

    def saved(self) -> dict[str, Any]:
        return {"elapsed": self.elapsed, "accounts": {name: asdict(each) for name, each in self._accounts.items()}}

    @property
    def budget(self) -> float:
        """The work of the next turn."""
        settings = self.settings
        return min(max(settings.turn_share * self.elapsed, settings.shortest_turn), settings.longest_turn)

    def ranked(self, parts: Iterable[Contending]) -> list[Contending]:
        """By their rates, the highest first. Of equals, the first given stays first."""
        return sorted(parts, key=self.rate, reverse=True)

    def rate(self, part: Contender) -> float:
        account = self._accounts.get(part.name) or Account()
        gain = self.settings.floor + part.patience(account.failures) + account.recent_gain
        return gain / (account.recent_work + self.budget / 2)

    def book(self, name: str, work: float, gain: float, steps: int) -> None:
        """A turn has taken this work, closed this share of the gap, and finished this many steps."""
        account = self._accounts.setdefault(name, Account())
        account.recent_work += work
        account.recent_gain += gain
        account.step_gain += gain
        if steps:
            account.failures = 0 if account.step_gain >= self.settings.worthwhile else account.failures + steps
            account.step_gain = 0.0

    def pass_time(self, work: float) -> None:
        """A round has ended, in which the busiest rank did this work."""
        self.elapsed += work
        kept = math.exp(-work / max(self.settings.memory * self.elapsed, 10 * self.settings.shortest_turn))
        for account in self._accounts.values():
            account.recent_work *= kept
            account.recent_gain *= kept

    def forgive(self) -> None:
        """What has failed may succeed now that the incumbent is much better."""
        for account in self._accounts.values():
            account.failures //= 2
