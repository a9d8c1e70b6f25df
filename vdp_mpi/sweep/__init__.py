"""Section 5: the backward sweep over every admissible history, by a master and its workers."""

from .forward import continuation
from .master import StageRow, Sweep
from .schedule import Schedule

__all__ = ["Schedule", "StageRow", "Sweep", "continuation"]
