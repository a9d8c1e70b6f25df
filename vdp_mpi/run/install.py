"""Put one kernel on every rank. The master generates it, one rank on each host builds it, and all share any failure."""

import platform
from functools import partial
from typing import Any

from ..discrete import Discrete
from ..errors import RunError, Stopped
from ..kernels import BACKENDS, Layout
from ..parallel import Team, Worker
from ..progress import Reporter


def _host(worker: Worker) -> str:
    return platform.node()


def _install(backend: str, layout: Layout, plan: Any, worker: Worker) -> None:
    worker.kernel = BACKENDS[backend](layout, plan, worker.stop)


def install_kernel(team: Team, discrete: Discrete, backend: str, reporter: Reporter) -> str:
    """Returns the back end that every worker now has."""
    layout, everyone = Layout(discrete), range(team.size)
    first_on_host: dict[str, int] = {}
    for rank, host in enumerate(team.ask(everyone, _host)):
        first_on_host.setdefault(host, rank)
    builders = set(first_on_host.values())
    names = list(BACKENDS) if backend == "auto" else [backend]
    for name in names:
        try:
            task = partial(_install, name, layout, BACKENDS[name].prepare(layout))
            team.ask(builders, task)
            team.ask(set(everyone) - builders, task)
            break
        except Stopped:
            raise
        except RunError as error:
            if name == names[-1]:
                cure = "Mend that, or use --backend numpy."
                raise RunError(f"The {name} back end cannot run: {error}.\n{cure}") from None
            reporter.warn(f"Using the NumPy back end, which is many times slower: {error}.")
    return name
