"""How a run speaks while it works. From Python it logs to the logger `vdp_mpi`; the command line shows more."""

import logging
import math
from collections.abc import Mapping

YEAR = 31_557_600


class Reporter:
    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.subject = ""
        """What the progress is of, where a run solves several problems."""

    def warn(self, *texts: str, of_grid: bool = False) -> None:
        """Show each warning once, and keep it for the result. A convergence study does not show those `of_grid`."""
        for text in texts:
            if text not in self.warnings:
                self.warnings.append(text)
                self.show_warning(text)

    def show_warning(self, text: str) -> None:
        logging.getLogger("vdp_mpi").warning(text)

    def note(self, text: str) -> None:
        logging.getLogger("vdp_mpi").info(text)

    def detail(self, text: str) -> None:
        """Show a line to those who ask to follow each turn of a search."""
        logging.getLogger("vdp_mpi").debug(text)

    def progress(self, text: str, share: float | None) -> None:
        """Show how far the work has come. It is called often, and `share` is the part done, where that is known."""


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def in_words(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value + 0.0:.6g}" for name, value in values.items())


def with_error(value: float, error: float) -> str:
    """Write a value to the digits that its error leaves. An error that is only round-off is not shown."""
    if error <= 2e-9 * abs(value):
        return f"{value + 0.0:.9g}"
    error = float(f"{error:.1g}")
    places = -math.floor(math.log10(error))
    if -6 <= places <= 7:
        return f"{round(value, places) + 0.0:.{max(places, 0)}f} ± {error:.{max(places, 0)}f}"
    digits = max(places + 1 + math.floor(math.log10(abs(value) or error)), 1)
    return f"{value:.{digits}g} ± {error:.1g}"


def in_count(count: int) -> str:
    if count < 10**15:
        return f"{count:,}"
    exponent = math.floor(math.log10(count))
    return f"{count / 10**exponent:.2f}e{exponent}"


def in_bytes(size: float) -> str:
    power = min(int(math.log2(max(size, 1)) // 10), 5)
    if size > 2**70:
        return f"{in_count(int(size))} B" if size < math.inf else "inf"
    return f"{size / 1024**power:.{1 if power else 0}f} {['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'][power]}"


def in_time(seconds: float) -> str:
    if 100 * YEAR <= seconds < math.inf:
        return f"{in_count(round(seconds / YEAR))} years"
    for unit, length in ("years", YEAR), ("days", 86_400), ("h", 3600), ("min", 60), ("s", 0.05):
        if seconds >= 2 * length:
            return f"{seconds / (length if unit != 's' else 1):.3g} {unit}"
    return f"{seconds * 1000:.3g} ms"
