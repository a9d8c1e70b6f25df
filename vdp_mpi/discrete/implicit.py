"""The implicit scheme, backward Euler for any kernel, in the explicit form of the others:

    g(q) = f(y, u(q)),   where y = (what the points before q give to x(q+1)) + W[q+1, q]·f(y, u(q))

So x(q+1) is y. Comparisons and whatever else jumps keep the states of point q, or y might not exist.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from .. import formula as fm
from ..formula import Expr, S, Symbol
from ..problem import Problem, limits
from .allowances import Scales
from .form import Pairs, PointKind, Term
from .grid import Grid
from .tabling import Tabling


def as_taken(formula: Expr, problem: Problem, grid: Grid) -> Expr:
    """Return an integrand or a running cost as the scheme evaluates it.

    An explicit scheme leaves it as it is. The implicit one takes time at the middle of the step, and replaces state k
    by the symbol `ahead` k, which stands for y(k).
    """
    if not grid.is_implicit:
        return formula

    def ahead(part: Expr) -> Expr | None:
        if fm.may_jump(part) or part.op == "delayed":
            return part
        is_present = part.op == "variable" and part.data.kind == "state" and not part.data.lag
        if is_present and problem.all_states[part.data.number].terms:
            return fm.variable(Symbol("ahead", part.data.number))
        return None

    def in_the_middle(part: Expr) -> Expr | None:
        if part.op == "delayed":  # it looks back from point q, so its lag must be that of point q too
            return part
        return fm.apply("+", part, grid.dt / 2) if part is fm.variable(S) else None

    return fm.rewrite(fm.rewrite(formula, ahead), in_the_middle)


def solved(
    terms: Sequence[Term], kinds: Sequence[PointKind], tabling: Tabling, scales: Scales
) -> tuple[tuple[Term, ...], tuple[PointKind, ...]]:
    """Solve the step's equations for y, and return the terms and the kinds with that formula in place of `ahead`."""
    formulas = [*(term.g for term in terms), *(kind.cost for kind in kinds)]
    wanted = sorted({symbol for formula in formulas for symbol in formula.symbols if symbol.kind == "ahead"})
    step = _StepEquation(tabling)
    own = {symbol: [term for term in terms if term.state == symbol.number] for symbol in wanted}
    known = {symbol: step.known(own[symbol]) for symbol in wanted}
    sides = {symbol: fm.total([known[symbol], *map(step.last_part, own[symbol])]) for symbol in wanted}
    starts = {symbol: tabling.after_jumps(symbol.number, tabling.inner) for symbol in wanted}
    if sum(len(side.symbols & sides.keys()) for side in sides.values()) > limits.COUPLINGS:
        cause = f"the states read each other in more than {limits.COUPLINGS:,} ways, which is too many to solve for"
        raise (tabling.problem.place / "scheme").error(cause, "Make the model smaller, or take an explicit scheme.")
    values = fm.solution(sides, starts, lambda symbol: scales.round_off(symbol.number))
    plain = dict(pair for symbol in wanted for pair in step.from_root(own[symbol], known[symbol], values[symbol]))
    found = [replace(term, g=plain.get(term.g) or fm.substitute(term.g, values)) for term in [*terms, *step.terms]]
    return tuple(found), tuple(replace(kind, cost=fm.substitute(kind.cost, values)) for kind in kinds)


class _StepEquation:
    """Builds the two parts of a step's equation, y = (what is known from earlier points) + W[q+1, q]·f(y)."""

    def __init__(self, tabling: Tabling) -> None:
        self._tabling, self._tables = tabling, tabling.pairs.tables
        self._one_ahead = cache(self._shifted_table)
        self.terms: list[Term] = []
        """The terms of the extra states that `known` adds."""

    def known(self, terms: list[Term]) -> Expr:
        """Return the formula for what the points before q give to x(q+1).

        If the state is one running sum, that follows from x(q). Otherwise a *twin* state is added, which has the same
        terms with the weights of one point later.
        """
        state = terms[0].state
        x0 = self._tabling.x0[state]
        ratios = {None if term.g.uses("pair") else self._tables[term.weights].ratio for term in terms}
        if len(ratios) == 1 and (ratio := ratios.pop()) is not None:
            carried = fm.apply("*", ratio, fm.variable(Symbol("state", state)))
            return fm.total([carried, self._tabling.point_tables.constant_or_shared(x0[1:] - ratio * x0[:-1])])
        twin = self._tabling.new_state(np.append(x0[1:], x0[-1]), self._tabling.x0_error[state])
        for term in terms:
            ahead = {each: fm.variable(each._replace(number=self._one_ahead(each.number))) for each in _pairs(term)}
            g, error = fm.substitute(term.g, ahead), fm.substitute(term.error, ahead)
            self.terms.append(Term(twin.data.number, self._one_ahead(term.weights), g, error, integrates=False))
        return twin

    def last_part(self, term: Term) -> Expr:
        """Return W[q+1, q]·g, which is what point q itself gives to x(q+1)."""
        g = fm.substitute(term.g, {symbol: self.nearest(symbol.number) for symbol in _pairs(term)})
        return fm.apply("*", self.nearest(term.weights), g)

    def from_root(self, terms: list[Term], known: Expr, y: Expr) -> Iterator[tuple[Expr, Expr]]:
        """Yield a state's g, with the formula that the step's equation gives for it, if there is one.

        Where f is stiff it magnifies the round-off of y, and this formula does not. After Newton's method it falls
        short by a few bits, so that the sum x(q+1) cannot round past y and out of the domain, as a tank's below 0.
        """
        term, *others = sorted(terms, key=lambda term: not term.g.uses("ahead"))
        is_alone = Symbol("ahead", term.state) in term.g.symbols and not any(each.g.uses("ahead") for each in others)
        if is_alone and self._is_mostly_nearest(term):
            rise = fm.apply("-", y, fm.total([known, *map(self.last_part, others)]))
            if y.op == "root" and fm.is_delicate(y.args[0].data.sides, "guess"):
                rise = fm.apply("*", 1 - 4 * fm.EPSILON, rise)
            yield term.g, fm.apply("/", rise, self.nearest(term.weights))

    def nearest(self, table: int) -> Expr:
        return self._tabling.point_tables.constant_or_shared(self._tables[table].nearest)

    def _is_mostly_nearest(self, term: Term) -> bool:
        """Whether one may divide by W[q+1, q] and lose nothing."""
        table = self._tables[term.weights]
        return not term.g.uses("pair") and bool(np.all(2 * np.abs(table.nearest) > table.largest))

    def _shifted_table(self, number: int) -> int:
        """Add the table W[p+1, q], and return its number. Nothing reads the twin at T, so any weights will do there."""
        table = self._tables[number]
        beyond = table.data[-1] * (1 if table.ratio is None else table.ratio)
        return self._tabling.pairs.add(Pairs(np.append(table.data, beyond), table.offset + 1, table.ratio))


def _pairs(term: Term) -> list[Symbol]:
    return [symbol for symbol in sorted(term.g.symbols) if symbol.kind == "pair"]
