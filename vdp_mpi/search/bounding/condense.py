"""Ordinary equations and recurrences need no points inside a stage: its first states and its level fix all the rest.

Putting each point's formulas into the next gives the same problem on fewer points. Its ranges and bounds are tighter,
since nothing is relaxed between the points that were joined, and they take less work.
"""

from dataclasses import replace

from ... import formula as fm
from ...discrete import Discrete, Term
from ...discrete.compose import Joining
from ...discrete.layout import Layout, read
from ...formula import Expr, Symbol

MAX_SIZE = 250  # the most operations in a joined point; its derivatives are many times that


def condensed(discrete: Discrete) -> Discrete:
    """Return the problem with each stage's points joined; failing that each integration step's; or else unchanged."""
    if not _is_ordinary(discrete):
        return discrete
    for count in discrete.grid.per_stage, discrete.grid.per_step:
        if 1 < count <= MAX_SIZE:
            joined = _Condensing(discrete, count).discrete(discrete.x0[:, ::count])
            if len(fm.nodes(joined.formulas)) <= MAX_SIZE:
                return joined
    return discrete


def _is_ordinary(discrete: Discrete) -> bool:
    if any(symbol.lag or symbol.kind == "pair" for formula in discrete.formulas for symbol in formula.symbols):
        return False
    ratios = {(term.state, discrete.by_pair[term.weights].ratio) for term in discrete.terms}
    return sorted(state for state, _ in ratios) == [*range(len(discrete.x0))] and all(r in (0, 1) for _, r in ratios)


class _Increments(Layout):
    """Its rows hold only what has been added to the states since the joined point began."""

    def forcing(self, state: int) -> Expr:
        return read("forcing", state)


class _Condensing(Joining):
    def __init__(self, original: Discrete, count: int) -> None:
        layout = _Increments(replace(original, delicate=True))  # so that no sum is regrouped
        super().__init__(layout, [fm.ZERO] * layout.fixed, count)

    def value(self, symbol: Symbol, q: int, p: int) -> Expr:
        if symbol.kind != "forcing":
            return super().value(symbol, q, p)
        own, x0 = read("state", symbol.number), self.layout.discrete.x0[symbol.number]
        if q == self.first:
            return own
        if (symbol.number, 0) in self.layout.sums:  # a recurrence has forgotten the state it began with
            return self.table(x0, q)
        return fm.total([own, self.table(x0 - x0[:: self.count].repeat(self.count)[: len(x0)], q)])

    def terms(self) -> list[Term]:
        lasting = {state: (ratio, g) for (state, ratio), g in zip(self.layout.sums, self.rows) if ratio is not None}
        return [Term(k, self.SUM if ratio else self.RECURRENCE, g) for k, (ratio, g) in sorted(lasting.items())]
