"""Put one kernel on every rank. The master generates it, one rank on each host builds it, and all share any failure."""

import platform
from functools import partial
from typing import Any

from ..discrete import Discrete
from ..errors import RunError, Stopped
from ..kernels import BACKENDS, Layout
from ..parallel import Seat, Team
from ..progress import Reporter


def _host(seat: Seat) -> str:
    return platform.node()


def _install(backend: str, layout: Layout, plan: Any, seat: Seat) -> None:
    seat.kept.clear()
    seat.kept["kernel"] = BACKENDS[backend](layout, plan, seat.stop)


def install_kernel(team: Team, discrete: Discrete, backend: str, reporter: Reporter) -> str:
    """Returns the back end that every rank now has as `kept["kernel"]`."""
    layout, everyone = Layout(discrete), range(team.size)
    builders = {host: rank for rank, host in reversed(list(enumerate(team.ask(everyone, _host))))}.values()
    *preferred, last_resort = BACKENDS if backend == "auto" else [backend]
    for name in [*preferred, last_resort]:
        try:
            task = partial(_install, name, layout, BACKENDS[name].prepare(layout))
            team.ask(builders, task)
            team.ask(set(everyone) - set(builders), task)
            break
        except Stopped:
            raise
        except RunError as error:
            if name == last_resort:
                raise RunError(
                    f"The {name} back end cannot run: {error}.\nMend that, or use --backend numpy."
                ) from None
            reporter.warn(f"Using the NumPy back end, which is many times slower: {error}.")
    return name
