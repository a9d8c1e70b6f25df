"""A user's Python function as a formula, found by calling it on symbols. A formula has C and interval forms."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..formula import Expr, Symbol
from .expression import Expression, parts_of

MOST_OPERATIONS = 300  # so that a function which was free of the limits on formulas does not come to break them


def traced(name: str, function: Callable[..., Any], arguments: list[Symbol]) -> Expr | None:
    """Return the function as a formula in these symbols, if it gives one that agrees with it on a sample."""
    sample = _sample(len(arguments))
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            recorded = parts_of(function(*(Expression(fm.variable(symbol)) for symbol in arguments)))
            if recorded.shape or len(fm.nodes([recorded.item()])) > MOST_OPERATIONS:
                return None
            formula = _as_formula(name, recorded.item())
            ours = fm.evaluate(formula, dict(zip(arguments, sample)))
            theirs = np.asarray(function(*sample.copy()), float)
            return formula if np.allclose(ours, theirs, rtol=1e-9, atol=0, equal_nan=True) else None
    except Exception:  # the function is the user's, and may fail on symbols in any way
        return None


def _sample(count: int) -> Floats:
    """Return numbers of both signs and of all sizes for each argument, with some whole ones.

    The NaNs expose a function that mends them, as np.nan_to_num does with numbers and not with symbols.
    """
    rng, shape = np.random.default_rng(0), (count, 64)
    wide = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-8, 8, shape)
    special = rng.choice([-3, -2, -1, 0, 1, 2, 3, np.nan], shape)
    return np.hstack([rng.uniform(0, 1, shape), rng.normal(0, 5, shape), wide, special])


def _as_formula(name: str, root: Expr) -> Expr:
    """Turn a graph into a formula. Comparisons and floor stay exact, as in Python, with no allowance for round-off."""
    built: dict[Expr, Expr] = {}
    for part in fm.nodes([root]):
        args = [built[arg] for arg in part.args]
        if part.op in ("constant", "variable"):
            built[part] = part
        elif part.op == "interp":
            table = fm.shared_table(name, np.array(part.data.at), np.array(part.data.values), False, None)
            built[part] = fm.apply("table", *args, data=table)
        elif part.op in (">", ">="):
            built[part] = fm.apply(part.op.replace(">", "<"), *reversed(args))
        elif part.op in ("==", "!="):
            equal = fm.apply("within", *args, args[1])
            built[part] = equal if part.op == "==" else fm.apply("not", equal)
        else:
            built[part] = fm.apply(part.op, *args)
    return built[root]
