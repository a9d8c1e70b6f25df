"""Run one command on the master, and turn however it ends into one message and an exit status."""

import gc
import os
import sys
import traceback
from importlib import import_module

from ..errors import ProblemError, RunError
from ..parallel import Team
from .arguments import parse
from .console import Console


def dispatch(team: Team, argv: list[str]) -> int:
    sys.set_int_max_str_digits(0)  # plan prints M^N
    console = Console(as_json="--json" in argv)
    try:
        args = parse(argv)
        console.is_verbose = getattr(args, "verbose", False)
        command = import_module(f".{args.command}", __package__)
        gc.freeze()
        gc.enable()  # `main` left it off for the imports
        status: int = command.run(team, args, console)
        sys.stdout.flush()
        return status
    except SystemExit:  # --help and --version
        return 0
    except BrokenPipeError:  # as in `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("VDP_MPI_DEBUG"):
            traceback.print_exc()
        if isinstance(error, ProblemError | RunError):
            console.fail(str(error))
            return error.exit_status
        if isinstance(error, OSError | MemoryError):
            console.fail(
                f"The machine refused: {error or 'it is out of memory'}.\nMend that, and run the command again."
            )
        else:
            console.fail(f"A fault in vdp-mpi: {error!r}.\nSet VDP_MPI_DEBUG=1 to see where, and please report it.")
        return 1
    finally:
        console.close()
