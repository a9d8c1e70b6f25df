"""The only place that imports mpi4py: starting, messages, waiting, failure and signals."""

from .launch import launched, world
from .team import Seat, Team, catch_signals, checked

__all__ = ["Seat", "Team", "catch_signals", "checked", "launched", "world"]
