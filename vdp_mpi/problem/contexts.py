"""The kinds of place in a problem file, by what a formula there may use."""

from dataclasses import dataclass

from ..formula import Symbol


@dataclass(frozen=True)
class Context:
    allows: tuple[str, ...]
    cure: str = ""
    two_times: bool = False

    def admits(self, symbol: Symbol) -> bool:
        return ("past control" if symbol.kind == "control" and symbol.lag else symbol.kind) in self.allows


_ALL = ("t", "s", "state", "control", "past control")
CONSTANT = Context((), "Use only numbers and parameters here.")
TIME = Context(("t", "s"), "Use only t, parameters and tables here.")
KERNEL = Context(("t", "s"), "A kernel is a formula of t and s. Move the rest to the integrand.", two_times=True)
INTEGRAND = Context(_ALL, two_times=True)
DEFINITION = Context((*_ALL, "total"), two_times=True)
NOW = Context(_ALL)
END = Context(("t", "s", "state", "past control", "total"), "No control acts at T. Write prev(...) for its last value.")
EVENT_AT_END = Context(END.allows[:-1], END.cure)
