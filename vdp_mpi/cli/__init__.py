"""The command line. Rank 0 reads it and runs the command; the other ranks serve, and import no more than they need."""

import atexit
import gc
import os
import sys
import time

LAST_WORD = 1.0  # seconds


def _needs_one_rank(argv: list[str]) -> bool:
    return not argv or argv[0] in ("plan", "report", "example") or bool({"-h", "--help", "--version"} & set(argv))


def main() -> int:
    for name in "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS":
        os.environ.setdefault(name, "1")  # before NumPy loads: each rank has one core
    # Modules make many objects and little garbage. Collecting among them would take a tenth of a short run.
    gc.disable()
    atexit.register(gc.freeze)
    from ..errors import ProblemError
    from ..parallel import Team, Worker, is_first, world

    worker = Worker()
    worker.catch_signals()
    from .. import sweep  # noqa: F401  Loaded by all ranks at once, and not inside the first timed slice.

    def lead(team: Team) -> int:
        from .dispatch import dispatch

        return dispatch(team, sys.argv[1:])

    if _needs_one_rank(sys.argv[1:]):  # so it cannot wait for ranks that never come, as in the shell of an srun
        return Team(None, worker).lead(lead) if is_first() else 0
    try:
        comm = world()
    except ProblemError as error:
        print(error, file=sys.stderr)
        return error.exit_status
    team = Team(comm, worker)
    if team.rank:
        gc.enable()
    if team.size > 1:
        worker.leave_soon_after_sigterm()
    status = team.lead(lead)
    if team.size > 1 and status and os.environ.get("SLURM_KILL_BAD_EXIT", "0") != "0":
        # srun kills the step at the first status that is not 0, and would then report the kill.
        if team.rank:
            return 0
        atexit.register(time.sleep, LAST_WORD)
    return status
