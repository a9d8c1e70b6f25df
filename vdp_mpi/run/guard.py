"""Steps that an answer can do without. Each keeps to a deadline and to signals, and its failure loses nothing else."""

import os
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from ..errors import ProblemError, RunError, Stopped
from ..parallel import Worker
from ..progress import Reporter

OVERTIME = 1.8  # seconds past the time limit at which setting up and assessing are cut, so that all ends within 3

Value = TypeVar("Value")


@dataclass(frozen=True)
class Guard:
    worker: Worker
    reporter: Reporter
    deadline: float

    def until(self, deadline: float) -> "Guard":
        return replace(self, deadline=deadline)

    def attempt(self, step: Callable[[], Value], instead: Callable[[str], Value]) -> Value:
        """Return what the step returns. If it is stopped or fails, return what `instead` makes of the reason."""
        try:
            with self.worker.until(self.deadline):
                return step()
        except Stopped as stop:
            reason = stop.in_a_clause
        except MemoryError:
            reason = "the machine ran out of memory"
        except (ProblemError, RunError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
        except Exception as error:
            if os.environ.get("VDP_MPI_DEBUG"):
                traceback.print_exc()
            reason = f"it met a fault in vdp-mpi, {error!r}, which VDP_MPI_DEBUG=1 will locate"
        return instead(reason)

    def warnings(self, subject: str, check: Callable[[], list[str]]) -> list[str]:
        """Return the warnings of a check; or, if it does not finish, a warning that says so."""
        return self.attempt(check, lambda reason: [f"The check of {subject} is missing: {reason}."])
