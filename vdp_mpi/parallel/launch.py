"""Finding out whether a launcher started this process, and whether the MPI library agrees with it."""

import os
import sys
import time
from typing import TYPE_CHECKING

from ..errors import ProblemError

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

# SLURM_NTASKS is no sign of a launcher: a batch script has it too. The innermost launcher comes first.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "PALS_RANKID", "ALPS_APP_PE")


def _first(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def _in_terminal_of_srun() -> bool:
    """Whether this was typed into the shell of `srun --pty bash`. That shell is a task of a step, and this is not."""
    shell = os.environ.get("SLURM_TASK_PID")
    has_own_launcher = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    return "SLURM_PTY_PORT" in os.environ and str(os.getsid(0)) == shell != str(os.getpid()) and not has_own_launcher


def launched_size() -> int:
    """Return the number of processes that the launcher says it started."""
    return 1 if _in_terminal_of_srun() else _first(_SIZES) or 1


def is_first() -> bool:
    """Whether this process is rank 0 or alone, judged from the environment before MPI starts."""
    return not launched() or not _first((*_RANKS, "SLURM_PROCID"))


def launched() -> bool:
    """Whether there may be other ranks. If not, MPI is never started, and need not be installed."""
    if _first(_SIZES) is not None:
        return launched_size() > 1
    return _first(_RANKS) is not None or "PMI_PORT" in os.environ


def _would_abort(version: str) -> bool:
    """Whether this is an MPICH without PMIx under a PMIx launcher, such as Open MPI's. It would die as it starts."""
    chosen = "MPIR_CVAR_PMI_VERSION" in os.environ or "PMI_SIZE" in os.environ
    return (
        version.startswith("MPICH") and "pmix" not in version.lower() and "PMIX_NAMESPACE" in os.environ and not chosen
    )


def world() -> "Comm | None":
    """Start MPI and return the communicator of the whole job, or None if this process is alone."""
    if not launched():
        return None
    size = launched_size()
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        trouble = (
            "mpi4py finds no MPI library.\nLoad the machine's MPI module, or install vdp-mpi with the extra [mpich]."
        )
    else:
        if not _would_abort(version := MPI.Get_library_version()):
            # Only main threads call MPI. To ask for more costs some builds their fast transport.
            if MPI.Init_thread(MPI.THREAD_FUNNELED) < MPI.THREAD_FUNNELED and is_first():
                print("Warning: this MPI library has no support for threads, and each rank has two.", file=sys.stderr)
            if MPI.COMM_WORLD.size > 1 or size == 1:
                return MPI.COMM_WORLD
        library = " ".join(version.splitlines()[0].split(",")[0].split())
        trouble = (
            f"it does not match the library ({library}).\n"
            "Use the mpirun of that library; under Slurm, try srun --mpi=pmi2 or --mpi=pmix."
        )
    if not is_first():
        # The first process explains. Some launchers kill it as soon as another fails, so give it a start.
        time.sleep(2)
        raise SystemExit(ProblemError.exit_status)
    raise ProblemError(f"The launcher started {size if size > 1 else 'several'} processes, but {trouble}")
