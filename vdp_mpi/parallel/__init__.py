"""The only place that imports mpi4py: starting, messages, waiting, failure and signals."""

from .launch import is_first, launched_size, world
from .team import TASK_SECONDS, Team
from .worker import Task, Worker

__all__ = ["TASK_SECONDS", "Task", "Team", "Worker", "is_first", "launched_size", "world"]
