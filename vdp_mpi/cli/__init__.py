"""The command line. Rank 0 reads it and runs the command; the other ranks serve, and import no more than they need."""

import os
import sys


def main() -> int:
    for name in "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS":
        os.environ.setdefault(name, "1")  # before NumPy loads: each rank has one core
    from ..errors import ProblemError
    from ..parallel import Team, Worker, world

    worker = Worker()
    worker.catch_signals()
    from .. import sweep  # noqa: F401  Loaded by all ranks at once, and not inside the first timed slice.

    def lead(team: Team) -> int:
        from .dispatch import dispatch

        return dispatch(team, sys.argv[1:])

    try:
        comm = world()
    except ProblemError as error:
        print(error, file=sys.stderr)
        return error.exit_status
    return Team(comm, worker).lead(lead)
