"""Ordinary equations and recurrences need no points inside a stage: its first states and its level fix all the rest.

Putting each point's formulas into the next gives the same problem on fewer points. Its ranges and bounds are tighter,
since nothing is relaxed between the points that were joined, and they take less work.
"""

from dataclasses import replace

import numpy as np

from ... import formula as fm
from ...discrete import Condition, Discrete, Pairs, PointKind, PointTables, Term
from ...formula import Expr, Symbol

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
    ratios = {(term.state, discrete.by_pair[term.weights].ratio) for term in discrete.terms}
    return len(ratios) == len(discrete.x0) and all(ratio in (0, 1) for _, ratio in ratios)


class _Joining:
    def __init__(self, original: Discrete, count: int) -> None:
        self.original, self.count = original, count
        self.last = original.grid.last // count
        self._tables = PointTables(self.last + 1)
        self._recurrences = {term.state for term in original.terms if original.by_pair[term.weights].ratio == 0}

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
            terms=tuple(Term(state, int(state in self._recurrences), g) for state, g in enumerate(increments)),
            kinds=tuple(kinds),
            kind_of=kind_of,
            by_point=self._tables.by_point,
            by_pair=(Pairs(np.ones(self.last), -np.arange(self.last) - 1, 1.0), Pairs.next_only(self.last)),
            comparisons=(),
        )

    def _joined(self, start: int) -> tuple[PointKind, list[Expr]]:
        """The joined point of the kind that begins at `start`, and what it adds to each state, or makes of it."""
        original, table = self.original, self._tables.constant_or_shared
        states = range(len(original.x0))
        lasting, passing = [fm.ZERO] * len(states), [fm.ZERO] * len(states)
        costs, conditions = [], []
        for offset in range(self.count):
            points = slice(offset, original.grid.last, self.count)
            values = {Symbol("point", k): table(row[points]) for k, row in enumerate(original.by_point)}
            for k in states:
                forcing = table(original.x0[k, points] - original.x0[k, : -1 : self.count])
                own = fm.variable(Symbol("state", k))
                if offset and k in self._recurrences:
                    own, forcing = fm.ZERO, table(original.x0[k, points])
                values[Symbol("state", k)] = fm.total([own, forcing, lasting[k], passing[k]])
            kind = original.kinds[original.kind_of[start + offset]]
            costs.append(fm.substitute(kind.cost, values))
            conditions += [Condition(each.label, fm.substitute(each.holds, values)) for each in kind.conditions]
            passing = [fm.ZERO] * len(states)
            for term in original.terms:
                added = lasting if kind.lasting and term.state not in self._recurrences else passing
                weight = table(original.by_pair[term.weights].nearest[points])
                added[term.state] = fm.total([added[term.state], fm.apply("*", weight, fm.substitute(term.g, values))])
        outcomes = [passing[k] if k in self._recurrences else lasting[k] for k in states]
        return PointKind(fm.total(costs), tuple(conditions), True), outcomes

    def _at_end(self) -> PointKind:
        kind = self.original.kinds[-1]
        values = {Symbol("point", k): fm.constant(row[-1]) for k, row in enumerate(self.original.by_point)}
        conditions = tuple(Condition(each.label, fm.substitute(each.holds, values)) for each in kind.conditions)
        return PointKind(fm.substitute(kind.cost, values), conditions, False)
