"""Section 5: the backward sweep over every admissible history, by a master and its workers."""

from .forward import continuation
from .ledger import StageRow
from .master import Sweep
from .schedule import SweepSchedule

__all__ = ["StageRow", "Sweep", "SweepSchedule", "continuation"]
