"""delayed(f, lag) is f of the earlier states, controls and time. So a lag ends up on bare symbols alone.

A whole number of integration steps becomes the symbol's own lag. Any other becomes a node delayed(symbol, lag).
"""

import math

from .. import formula as fm
from ..formula import Expr, FormulaError, S, Symbol
from . import limits

BETWEEN = -1
"""The lag of the symbol in such a node."""


def checked_lag(lag: Expr, longest: Expr | None = None) -> Expr:
    if longest is not None:
        if longest.op != "constant" or not 0 <= longest.data < math.inf:
            cause = "the longest lag of delayed must be a constant, and not negative"
            raise FormulaError(cause, "Write delayed(x, 1 + x^2, 3).")
        lag = fm.apply("min", fm.apply("max", lag, 0), longest)
    elif not lag.only("s"):
        cause = "this lag of delayed depends on a state or a control, and has no limit"
        raise FormulaError(cause, "Give the longest lag as a third argument: delayed(x, 1 + x^2, 3).")
    if lag.op == "constant" and not 0 <= lag.data < math.inf:
        raise FormulaError(f"the lag of delayed is {lag.data:g}", "Give one that is finite, and not negative.")
    return lag


def earlier(formula: Expr, lag: Expr, dt: float) -> Expr:
    """Return the formula as it was `lag` earlier. `dt` is the integration step."""
    count = _whole_steps(lag.data, dt) if lag.op == "constant" else None
    moved: dict[Expr, Expr] = {}
    for part in fm.nodes([formula]):
        if part.op == "delayed":
            moved[part] = _between(part.args[0].data, fm.apply("+", lag, moved[part.args[1]]))
        elif part.op != "variable":
            moved[part] = fm.apply(part.op, *(moved[arg] for arg in part.args), data=part.data) if part.args else part
        elif part.data == S:
            moved[part] = fm.apply("-", part, lag)
        elif count is None:
            moved[part] = _between(part.data, fm.total([lag, fm.constant(part.data.lag * dt)]))
        else:
            moved[part] = fm.variable(part.data._replace(lag=part.data.lag + count))
    if len(fm.nodes([moved[formula]], lambda part: part.op == "allowance")) > limits.FORMULA_SIZE:
        raise FormulaError("the formula is too large once its delays are expanded", "Nest fewer of them.")
    return moved[formula]


def with_last_controls(formula: Expr, substeps: int) -> Expr:
    """Return the formula for T, where no control acts, with the controls of the last step."""
    present = [symbol for symbol in formula.symbols if symbol.kind == "control" and not symbol.lag]
    return fm.substitute(formula, {symbol: fm.variable(symbol._replace(lag=substeps)) for symbol in present})


def _between(symbol: Symbol, lag: Expr) -> Expr:
    return fm.apply("delayed", fm.variable(symbol._replace(lag=BETWEEN)), lag)


def _whole_steps(lag: float, dt: float) -> int | None:
    count = lag / dt
    if not count < 1e12:
        raise FormulaError(f"the lag {lag:g} of delayed is far longer than the horizon", "Shorten it.")
    return round(count) if abs(count - round(count)) <= 1e-9 * count else None
