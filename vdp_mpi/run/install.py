"""Put one kernel on every rank. The master generates it, one rank on each host builds it, and all share any failure."""

import os
import platform
from functools import partial
from typing import Any

from ..discrete import Discrete
from ..errors import RunError, Stopped
from ..kernels import BACKENDS, DeferredKernel, Kernel, Layout
from ..parallel import Team, Worker
from ..parallel.team import Host
from ..parallel.worker import within_limit
from ..progress import Reporter


def _host(worker: Worker) -> Host:
    return Host(platform.node(), os.cpu_count() or 1)


def _install(kind: type[Kernel], layout: Layout, plan: Any, worker: Worker) -> None:
    worker.kernel = kind(layout, plan, worker.stop)


def install_kernel(
    team: Team, discrete: Discrete, backend: str, reporter: Reporter, at_once: bool = False, unrolls: bool = True
) -> str:
    """Give every worker a kernel, and return its back end. With `at_once`, `auto` does not wait for the compiler."""
    layout, everyone = Layout(discrete, unrolls), range(team.size)
    team.hosts = team.ask(everyone, _host)
    builders = {ranks[0] for ranks in team.by_host().values()}
    names = list(BACKENDS) if backend == "auto" else [backend]
    for name in names:
        try:
            kind = DeferredKernel if at_once and backend == "auto" and name == "c" else BACKENDS[name]
            task = partial(_install, kind, layout, kind.prepare(layout))
            team.ask(builders, within_limit(task))
            team.ask(set(everyone) - builders, within_limit(task))
            break
        except Stopped:
            raise
        except RunError as error:
            if name == names[-1]:
                cure = "Mend that, or use --backend numpy."
                raise RunError(f"The {name} back end cannot run: {error}.\n{cure}") from None
            _warn(reporter, error)
    return name


def backend_used(team: Team, installed: str, reporter: Reporter) -> str:
    """Return the back end that a search has used, since its compiler may have failed meanwhile."""
    kernel = team.worker.kernel
    if isinstance(kernel, DeferredKernel) and kernel.failure:
        _warn(reporter, kernel.failure)
        return "numpy"
    return installed


def _warn(reporter: Reporter, error: RunError) -> None:
    reporter.warn(f"Using the NumPy back end, which is many times slower: {error}.")
