"""The only place that imports mpi4py: starting, messages, waiting, failure and signals."""

from .launch import launched, world
from .team import Team
from .worker import Task, Worker

__all__ = ["Task", "Team", "Worker", "launched", "world"]
