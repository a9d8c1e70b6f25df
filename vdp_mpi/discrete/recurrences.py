"""The states that are not integrals, those of `next` and `peak`. Each is a recurrence on the points, x(q+1) = g(q)."""

from collections.abc import Iterator

from .. import formula as fm
from ..arrays import Ints
from ..formula import Expr, Symbol
from ..problem import Formula
from .form import Term
from .tabling import Tabling


def recurrence(tabling: Tabling, state: Expr, g: Expr, error: Expr = fm.ZERO) -> Term:
    return Term(state.data.number, tabling.pairs.next_only, g, error, integrates=False)


def recurrences(tabling: Tabling) -> Iterator[Term]:
    for number, state in enumerate(tabling.problem.all_states):
        own = fm.variable(Symbol("state", number))
        if state.next:
            yield from _at_decisions(tabling, own, state.next)
        elif state.peak_of:
            yield _peak(tabling, own, state.peak_of)


def _error(tabling: Tabling, formula: Formula, points: Ints) -> Expr:
    return tabling.point_tables.at(points, tabling.lowered(formula, points, tabling.error(formula.expr)), fm.ZERO)


def _at_decisions(tabling: Tabling, state: Expr, formula: Formula) -> Iterator[Term]:
    """Yield the terms of a state with `next`, which changes only from one stage to the next.

    Where a stage has several points, an extra state holds the coming value until the stage ends.
    """
    per_stage = tabling.grid.per_stage
    firsts, lasts = tabling.inner[::per_stage], tabling.inner[per_stage - 1 :: per_stage]
    value, error = tabling.amount(formula, firsts), _error(tabling, formula, firsts)
    if per_stage == 1:
        yield recurrence(tabling, state, value, error)
        return
    coming = tabling.new_state()
    jump = tabling.jump(state.data.number, tabling.inner)
    yield recurrence(tabling, coming, tabling.point_tables.at(firsts, value, fm.total([coming, jump])), error)
    yield recurrence(tabling, state, fm.total([tabling.point_tables.at(lasts, coming, state), jump]))


def _peak(tabling: Tabling, so_far: Expr, formula: Formula) -> Term:
    """Return the term of a state that holds the largest value of the formula so far."""
    checked = tabling.inner[:: len(tabling.grid.nodes)]
    value = tabling.lowered(formula, checked)
    present = tabling.problem.present
    begins = (
        tabling.point_tables.unshared(float(not present.keeps_peaks)) if present else tabling.point_tables.shared(1.0)
    )
    g = fm.apply("max", fm.apply("where", begins, value, so_far), value)
    if len(checked) < len(tabling.inner):
        g = tabling.point_tables.at(checked, g, so_far)
    return recurrence(tabling, so_far, g, _error(tabling, formula, checked))
