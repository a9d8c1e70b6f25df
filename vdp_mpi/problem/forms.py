"""The functions that read a formula at other times than the present."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .. import formula as fm
from ..formula import Expr, FormulaError
from ..progress import plural
from .delays import checked_lag, earlier
from .hidden import HiddenStates
from .model import Formula


class FormScope(Protocol):
    hidden: HiddenStates

    def grid(self, key: str) -> Any: ...

    def order_of(self, state: int) -> float | None: ...


def _delayed(scope: FormScope, of: Formula, *lags: Formula) -> Expr:
    h = scope.grid("horizon") / scope.grid("steps")
    lag = checked_lag(*(each.expr for each in lags)) if lags else fm.constant(h)
    return earlier(of.expr, lag, h / scope.grid("substeps"))


def _caputo(scope: FormScope, of: Formula, order: Formula) -> Expr:
    symbol = of.expr.data
    is_state = of.expr.op == "variable" and symbol.kind == "state" and not symbol.lag
    own = scope.order_of(symbol.number) if is_state else None
    if own is None:
        cause = "caputo takes the bare name of a state that has a 'derivative'"
        raise FormulaError(cause, "Write it as caputo(x, 0.5). For its past, write delayed(caputo(x, 0.5), 1).")
    if order.expr.op != "constant" or not 0 < order.expr.data < own:
        cause = f"the order in caputo must be a constant above 0 and below {own:g}, the order of the state's equation"
        raise FormulaError(cause, "Solve the equation for its highest derivative, and give that as 'order'.")
    return scope.hidden.caputo(of, order.expr.data)


class Form(NamedTuple):
    example: str
    counts: tuple[int, ...]
    """The numbers of arguments that it may take."""
    build: Callable[..., Expr]


FORMS = {
    "delayed": Form("delayed(x, 1)", (2, 3), _delayed),
    "prev": Form("prev(u)", (1,), _delayed),
    "integral": Form("integral(u^2)", (1,), lambda scope, of: scope.hidden.integral(of)),
    "peak": Form("peak(x)", (1,), lambda scope, of: scope.hidden.peak(of)),
    "caputo": Form("caputo(x, 0.5)", (2,), _caputo),
}


def apply_form(name: str, args: list[Formula], scope: FormScope) -> Expr:
    form = FORMS[name]
    if len(args) not in form.counts:
        raise FormulaError(f"{name} cannot take {plural(len(args), 'argument')}", f"Write it as {form.example}.")
    return form.build(scope, *args)
