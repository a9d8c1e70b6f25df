"""`past`: the integrals begin that long before the start, and read `before` there. So their integrands are known."""

from dataclasses import replace

from .. import formula as fm
from ..formula import Expr, S, Symbol
from .model import ContinuousProblem, Integral
from .scope import Scope


def with_past(scope: Scope, model: ContinuousProblem) -> ContinuousProblem:
    """Return the model with the `past_terms` of its states."""
    place = scope.place / "past"
    length = scope.positive(scope.document.get("past", 0), place, or_zero=True)
    if not length:
        return model
    if length > 1e9 * model.h:
        raise place.error(f"{length:g} is so long that its round-off blurs the steps", "Give a shorter one.")
    states = tuple(
        state
        if "derivative" in scope.document["states"][state.name]
        else replace(state, past_terms=tuple(_over_the_past(term, model) for term in state.terms))
        for state in model.states
    )
    if not any(state.past_terms for state in states):
        place.warn(
            'past: nothing reads it. Only a state with an "integrand" reaches back; one with a "derivative" or a '
            '"next" begins at the start, from its "initial".'
        )
    return replace(model, states=states, past=length)


def _over_the_past(term: Integral, model: ContinuousProblem) -> Integral:
    def known(part: Expr) -> Expr | None:
        if part.op == "delayed":
            symbol, lag = part.args[0].data, fm.rewrite(part.args[1], known)
        elif part.op == "variable" and part.data.kind in ("state", "control"):
            symbol, lag = part.data, fm.constant(part.data.lag * model.h / model.substeps)
        else:
            return None
        before = _before(symbol, term, model)
        return before if lag is fm.ZERO else fm.substitute(before, {S: fm.apply("-", fm.variable(S), lag)})

    return replace(term, integrand=replace(term.integrand, expr=fm.rewrite(term.integrand.expr, known)))


def _before(symbol: Symbol, term: Integral, model: ContinuousProblem) -> Expr:
    owner = model.controls[symbol.number] if symbol.kind == "control" else model.all_states[symbol.number]
    if owner.before:
        return owner.before.expr
    if symbol.kind == "control":
        cause = f'it reaches into the past, where {owner.name} has no "before"'
        raise term.integrand.place.error(cause, "Give that control its value there: a number, or a formula of t.")
    term.integrand.place.warn(
        f'states.{owner.name}: the past reads it, and it has no "before". It is taken to have stayed at its "initial".'
    )
    return fm.substitute(model.all_states[symbol.number].initial.expr, {S: fm.constant(model.start)})
