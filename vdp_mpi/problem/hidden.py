"""integral, peak and caputo are each a state that the user could have written. No result shows these states."""

import math
from dataclasses import replace

import numpy as np

from .. import formula as fm
from ..formula import Expr, FormulaError, S, Symbol
from . import limits
from .model import ContinuousProblem, Formula, Integral, State


class HiddenStates:
    """Collects the hidden states, which are numbered after the `visible` ones."""

    def __init__(self, visible: int) -> None:
        self.totals: set[Symbol] = set()
        """The hidden states that have a meaning only at T."""
        self._visible = visible
        self._states: dict[tuple[object, ...], State] = {}

    def integral(self, of: Formula) -> Expr:
        state = State("integral", replace(of, expr=fm.ZERO), None, (Integral(of),), is_total=True)
        return self._total(("integral", of.expr), state)

    def peak(self, of: Formula) -> Expr:
        so_far = self._total(("peak", of.expr), State("peak", replace(of, expr=fm.ZERO), None, (), peak_of=of))
        return so_far if of.expr.uses("control") else fm.apply("max", so_far, of.expr)

    def caputo(self, of: Formula, order: float) -> Expr:
        """Return the Caputo derivative of a bare state. Its equation may be unread yet, so `added_to` fills this in."""
        return self._variable(("caputo", of.expr, order), State("caputo", of, None, (Integral(of, order=order),)))

    def has_derivative_of(self, state: int) -> bool:
        return any(key[:2] == ("caputo", fm.variable(Symbol("state", state))) for key in self._states)

    def added_to(self, model: ContinuousProblem) -> ContinuousProblem:
        """Return the model with its hidden states.

        One that only an unused definition names stays at 0, or it could cease to be finite and end a history.
        """
        zero = Formula(model.place, "0", fm.ZERO)
        nothing = State("nothing", zero, None, (Integral(zero),))
        used = {
            symbol.number for formula in model.formulas for symbol in formula.expr.symbols if symbol.kind == "state"
        }
        hidden: list[State] = []
        for number, state in reversed(list(enumerate(self._states.values(), self._visible))):  # each names earlier ones
            if number not in used:
                state = nothing
            elif state.name == "caputo":
                of = model.states[state.initial.expr.data.number]
                state = _derivative_of(of, state.terms[0].order, model.start, model.horizon)
            else:
                formula = state.peak_of or state.terms[0].integrand
                used |= {symbol.number for symbol in formula.expr.symbols if symbol.kind == "state"}
            hidden.insert(0, state)
        idle = {("state", k) for k, state in enumerate(hidden, self._visible) if state is nothing}
        shown = {
            name: each for name, each in model.definitions.items() if idle.isdisjoint(s[:2] for s in each.expr.symbols)
        }
        if not (hidden or model.states):  # so that no later step need think of an empty node
            hidden = [nothing]
        return replace(model, hidden=tuple(hidden), definitions=shown)

    def _total(self, key: tuple[object, ...], state: State) -> Expr:
        variable = self._variable(key, state)
        self.totals.add(variable.data)
        return variable

    def _variable(self, key: tuple[object, ...], state: State) -> Expr:
        self._states.setdefault(key, state)
        if self._visible + len(self._states) > limits.STATES:
            cause = f"each integral, peak and caputo is a state, and there are more than {limits.STATES} states"
            raise FormulaError(cause, "Make the model smaller.")
        return fm.variable(Symbol("state", self._visible + list(self._states).index(key)))


def _derivative_of(state: State, order: float, start: float, horizon: float) -> State:
    """Return the state that is a Caputo derivative of this one.

    x = x0 + I^α f gives D^β x = D^β x0 + I^(α-β) f. Before the start it is 0, or the slope of `before`.
    """
    (term,) = state.terms
    elapsed = fm.apply("-", fm.variable(S), start)
    parts = [
        fm.apply("*", slope / math.gamma(k + 1 - order), fm.apply("^", elapsed, k - order) if k > order else 1)
        for k, slope in enumerate(_taylor(state.initial, math.ceil(term.order), start, horizon))
        if k >= order and slope
    ]
    before = state.before.expr if state.before and order.is_integer() else fm.ZERO
    for _ in range(int(order)):
        before = fm.differentiate(before, S)
    return State(
        f"caputo({state.name}, {order:g})",
        replace(state.initial, expr=fm.total(parts)),
        replace(state.before or state.initial, expr=before),
        (replace(term, order=term.order - order),),
    )


def _taylor(initial: Formula, count: int, start: float, horizon: float) -> list[float]:
    """Return the first derivatives of x0 at the start, which must be all that it has."""
    formula, slopes = initial.expr, list[float]()
    while len(slopes) < count and len(fm.nodes([formula])) < limits.FORMULA_SIZE:
        slopes.append(float(fm.evaluate(formula, {S: start})))
        formula = fm.differentiate(formula, S)
    elapsed = np.linspace(0, horizon, 101)
    terms = np.array([slope * elapsed**k / math.factorial(k) for k, slope in enumerate(slopes)])
    misses = np.abs(fm.evaluate(initial.expr, {S: start + elapsed}) - terms.sum(axis=0))
    if not misses.max() <= 1e-7 * np.abs(terms).max():
        wanted = "a constant" if count == 1 else f"a polynomial in t of degree {count - 1} at most"
        raise initial.place.error(
            f"caputo reads this state, so this must be {wanted}", "Move the rest to 'derivative'."
        )
    return slopes
