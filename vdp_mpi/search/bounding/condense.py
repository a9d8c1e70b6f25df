"""Ordinary equations need no points inside a stage: the states at its start and its level fix all that happens in it.

Putting each point's formulas into the next gives the same problem on fewer points. Its ranges and bounds are tighter,
since nothing is relaxed between the points that were joined, and they take less work.
"""

from dataclasses import replace

import numpy as np

from ... import formula as fm
from ...discrete import Condition, Discrete, Pairs, PointKind, Term
from ...formula import Expr, Symbol
from .rows import Rows

MAX_SIZE = 250  # operations in a joined point; its derivatives are many times that


def condensed(discrete: Discrete) -> Discrete:
    """With whole stages joined, or else integration steps, or else as it is."""
    if not _is_ordinary(discrete):
        return discrete
    for count in discrete.grid.per_stage, discrete.grid.per_step:
        if 1 < count <= MAX_SIZE:
            joined = _Joining(discrete, count).discrete()
            if len(fm.nodes(joined.formulas)) <= MAX_SIZE:
                return joined
    return discrete


def _is_ordinary(discrete: Discrete) -> bool:
    if any(symbol.lag or symbol.kind == "pair" for formula in discrete.formulas for symbol in formula.symbols):
        return False
    return all(discrete.by_pair[term.weights].ratio == 1 for term in discrete.terms)


class _Joining:
    def __init__(self, original: Discrete, count: int) -> None:
        self.original, self.count = original, count
        self.last = original.grid.last // count
        self._row = Rows(self.last + 1)

    def discrete(self) -> Discrete:
        original, grid = self.original, self.original.grid
        per_stage = grid.per_stage // self.count
        first, increments = self._joined(0)
        kinds = [first] if per_stage == 1 else [first, self._joined(self.count)[0]]
        kind_of = np.append(np.tile(np.minimum(np.arange(per_stage), 1), grid.steps), len(kinds))
        kinds.append(self._at_end())
        return replace(
            original,
            grid=grid.with_plain_points(per_stage),
            x0=original.x0[:, :: self.count],
            terms=tuple(Term(state, 0, increment) for state, increment in enumerate(increments)),
            kinds=tuple(kinds),
            kind_of=kind_of,
            by_point=self._row.by_point,
            by_pair=(Pairs(np.ones(self.last), -np.arange(self.last) - 1, 1.0),),
            comparisons=(),
        )

    def _joined(self, start: int) -> tuple[PointKind, list[Expr]]:
        """The joined point of the kind that begins at `start`, and what it adds to each state."""
        original = self.original
        states = range(len(original.x0))
        lasting, passing = [fm.ZERO] * len(states), [fm.ZERO] * len(states)
        costs, conditions = [], []
        for offset in range(self.count):
            points = slice(offset, original.grid.last, self.count)
            values = {Symbol("point", k): self._row(row[points]) for k, row in enumerate(original.by_point)}
            for k in states:
                forcing = self._row(original.x0[k, points] - original.x0[k, : -1 : self.count])
                own = fm.variable(Symbol("state", k))
                values[Symbol("state", k)] = fm.total([own, forcing, lasting[k], passing[k]])
            kind = original.kinds[original.kind_of[start + offset]]
            costs.append(fm.substitute(kind.cost, values))
            conditions += [Condition(each.label, fm.substitute(each.holds, values)) for each in kind.conditions]
            passing = [fm.ZERO] * len(states)
            added = lasting if kind.lasting else passing
            for term in original.terms:
                weight = self._row(original.by_pair[term.weights].nearest[points])
                added[term.state] = fm.total([added[term.state], fm.apply("*", weight, fm.substitute(term.g, values))])
        return PointKind(fm.total(costs), tuple(conditions), True), lasting

    def _at_end(self) -> PointKind:
        kind = self.original.kinds[-1]
        values = {Symbol("point", k): fm.constant(row[-1]) for k, row in enumerate(self.original.by_point)}
        conditions = tuple(Condition(each.label, fm.substitute(each.holds, values)) for each in kind.conditions)
        return PointKind(fm.substitute(kind.cost, values), conditions, False)
