"""Algebraic states: 0 = G(v, x, u, t), with ∂G/∂v regular, which is a system of index 1.

Such a state is no state of the discrete problem. Its equation is solved once, as a formula in x, u and t, and that
formula then stands wherever the state is read, as a definition would.
"""

from collections.abc import Mapping
from dataclasses import replace

from .. import formula as fm
from ..formula import Expr, Symbol
from . import limits
from .model import Formula


def placeholder(number: int) -> Expr:
    """Return what stands for an algebraic state while the equations are read: a state with a negative number."""
    return fm.variable(Symbol("state", -1 - number))


def placeholders_in(expr: Expr) -> set[Symbol]:
    return {symbol for symbol in expr.symbols if symbol.number < 0}


def solved(equations: Mapping[str, Formula], starts: Mapping[str, Formula]) -> dict[str, Formula]:
    """Return the solution for each state. The equations are in the order of their placeholders."""
    symbols = {name: placeholder(k).data for k, name in enumerate(equations)}
    residuals = {symbols[name]: _residual(equation) for name, equation in equations.items()}
    if sum(len(placeholders_in(residual)) for residual in residuals.values()) > limits.COUPLINGS:
        cause = f"the algebraic states read each other in more than {limits.COUPLINGS:,} ways"
        raise next(iter(equations.values())).place.error(cause, "Make the model smaller.")
    _check_index(equations, {name: _unknowns_in(residuals[symbol], symbols) for name, symbol in symbols.items()})
    roots = fm.solution(residuals, {symbols[name]: start.expr for name, start in starts.items()}, c=fm.ZERO)
    return {
        name: replace(equation, text=f"the solution of {equation.text}", expr=roots[symbols[name]])
        for name, equation in equations.items()
    }


def _residual(equation: Formula) -> Expr:
    if equation.expr.op != "within":
        raise equation.place.error("it is not one equation with a state in it", "Write it as left == right.")
    if any(symbol.lag for symbol in placeholders_in(equation.expr)):
        cure = "Give that past to a state with 'next', or delay the states and controls that decide it."
        raise equation.place.error("an equation cannot read the past of an algebraic state", cure)
    return fm.apply("-", *fm.sides_of(equation.expr))


def _unknowns_in(residual: Expr, symbols: Mapping[str, Symbol]) -> list[str]:
    return [name for name, symbol in symbols.items() if fm.differentiate(residual, symbol) is not fm.ZERO]


def _check_index(equations: Mapping[str, Formula], unknowns: Mapping[str, list[str]]) -> None:
    """Refuse equations that cannot each solve for a state of their own: a perfect matching, by augmenting paths."""
    solved_by: dict[str, str] = {}

    def finds_state(equation: str, tried: set[str]) -> bool:
        for state in unknowns[equation]:
            if state not in tried:
                tried.add(state)
                if state not in solved_by or finds_state(solved_by[state], tried):
                    solved_by[state] = equation
                    return True
        return False

    for name, equation in equations.items():
        if not finds_state(name, set()):
            cure = "Each equation must fix one algebraic state. A condition on the other states goes in 'constraints'."
            raise equation.place.error("it has no algebraic state left to be solved for", cure)
