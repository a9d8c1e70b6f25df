"""What a history carries forward, and how one point changes it. Both back ends run these formulas.

A history is a *node*, a column of numbers. Its rows are, in order:

- running sums, S ← ρ·S + w·g, one for each state and exponential kernel (an ordinary derivative has ρ = 1);
- ring buffers, or *rings*, with the past values that `delayed` still needs;
- pending sums for all other kernels: for each later point p, x0(p) plus what the past adds to x(p). They run from T
  backwards, so a deeper node is the same rows with fewer at the end.
"""

from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from .. import formula as fm
from ..arrays import Floats
from ..formula import Expr, Symbol
from .form import Condition, Discrete, PointKind
from .points import PointTables

ALIVE = Symbol("alive")


def read(kind: str, number: int = 0, lag: int = 0) -> Expr:
    """Return the formula that is just this symbol."""
    return fm.variable(Symbol(kind, number, lag))


def strict_parts(roots: list[Expr]) -> set[Expr]:
    """Return the parts that make a root non-finite whenever they are, and so need no check of their own."""
    return set(fm.nodes(roots, lambda expr: not fm.OPERATIONS[expr.op].strict))


def trap(values: list[Expr]) -> Expr:
    """Return a formula that is 0 while all the values are finite, and NaN otherwise."""
    return fm.total(fm.apply("*", 0, value) for value in values if value.op != "constant")


@dataclass(frozen=True)
class Move:
    """The formulas that take a node from point q to point q + 1.

    Their symbols are the node's `row`, its `pending` sum for q, a ring's `past` value, and the tables `point` and
    `level`. The formulas in `later` also read the old pending sum `later`, and the table `pair`.
    """

    states: list[Expr]
    costs: list[Expr]
    """Φ, in the parts that a loop may add one at a time."""
    conditions: list[Condition]
    sums: list[Expr]
    """The new value of each running sum."""
    records: list[Expr]
    """The value to write into each ring."""
    later: list[Expr]
    """The new pending sum of each channel, for any one later point."""
    later_split: list[Expr]
    """`later` with w·g written as w·(the part of g without the level) + w·(the rest). Siblings share the first part, so
    this is less work when there are fewer later points than levels.
    """
    lasting: bool
    """Whether g adds to all later points. If not, as in the predictor of a midpoint step, it adds only to the next."""

    @cached_property
    def holds(self) -> Expr:
        """The formula that is true where all the point's conditions are."""
        parts = [condition.holds for condition in self.conditions]
        return reduce(partial(fm.apply, "and"), parts) if parts else fm.ONE

    @cached_property
    def tally(self) -> tuple[Expr, Expr]:
        """The formulas for what to add to the cost, and for whether the history has kept every constraint so far.

        The symbol ALIVE says whether it had before this point. A state that is not finite makes the cost NaN, unless
        the history has already broken a constraint.
        """
        before, cost = fm.variable(ALIVE), fm.total(self.costs)
        if self.holds is fm.ONE:
            shown = strict_parts([cost])
            return fm.total([cost, trap([x for x in self.states if x not in shown])]), before
        after = fm.apply("and", before, self.holds)
        return fm.total([fm.apply("where", before, trap(self.states), 0), fm.apply("where", after, cost, 0)]), after


class Layout:
    """The rows of a node, the node at the root, and a `Move` for each kind of point."""

    def __init__(self, discrete: Discrete, unrolls: bool = True) -> None:
        self.unrolls = unrolls
        """Whether whole subtrees will be swept, so that it pays to compile the last stages as nested loops."""
        self.discrete = discrete
        self.last = discrete.grid.last
        self.per_stage = discrete.grid.per_stage
        running = [term for term in discrete.terms if discrete.ratio_of(term) is not None]
        self.channels = sorted({term.state for term in discrete.terms if term not in running})
        """The states that have pending sums. Each is one *channel* of a node."""
        self.sums = list(dict.fromkeys((term.state, discrete.ratio_of(term)) for term in running))
        """The state and the ρ of each running sum. If ρ is None, the row holds what a point that does not last gives to
        the next point.
        """
        if not discrete.grid.lasting.all():
            self.sums += [(state, None) for state in dict.fromkeys(term.state for term in running)]
        lags = sorted({symbol for formula in discrete.formulas for symbol in formula.symbols if symbol.lag})
        self.ring_lengths = {symbol._replace(lag=0): symbol.lag for symbol in lags}
        """For each state or control that is delayed, its longest lag in points."""
        self._ring_starts = len(self.sums) + np.cumsum([0, *self.ring_lengths.values()])
        self.fixed = int(self._ring_starts[-1])
        """The number of rows before the pending sums, which is the same at every stage."""
        self.base = discrete.x0.copy()
        """The part of x0 that is not put into the root node, and so is read from a table."""
        self.root = self._root()
        self._tables, self._by_level = PointTables(self.last + 1, discrete.by_point), dict[Expr, int]()
        self.moves = [self._move(kind, kind is discrete.kinds[-1]) for kind in discrete.kinds]
        self.by_point = self._tables.by_point
        self.of_level = list(self._by_level)
        """The formulas that `by_level` tables."""
        self.by_level = np.array([fm.evaluate(expr, discrete.at_levels) for expr in self._by_level])
        self.by_level = self.by_level.reshape(-1, discrete.levels.shape[1])

    def move_at(self, q: int) -> Move:
        return self.moves[self.discrete.kind_of[q]]

    def rows(self, stage: int) -> int:
        """Return the number of rows in a node at this stage."""
        return self.pending_row(0, stage * self.per_stage - 1)

    def pending_row(self, channel: int, p: int) -> int:
        return self.fixed + (self.last - p) * len(self.channels) + channel

    def ring(self, number: int) -> tuple[int, int]:
        """Return the first row of a ring buffer, and its length."""
        return int(self._ring_starts[number]), int(self._ring_starts[number + 1] - self._ring_starts[number])

    def ring_row(self, number: int, q: int) -> int:
        start, length = self.ring(number)
        return start + max(q, 0) % length

    def _root(self) -> Floats:
        root = np.zeros(self.rows(0))
        root[self.fixed :] = self.base[self.channels, ::-1].T.ravel()
        self.base[self.channels] = 0
        for row, (state, ratio) in enumerate(self.sums):
            if ratio == 1 and np.ptp(self.base[state]) == 0:
                root[row], self.base[state] = self.base[state, 0], 0
        return root

    def forcing(self, state: int) -> Expr:
        """Return the part of a state that no running sum holds."""
        pending = read("pending", self.channels.index(state)) if state in self.channels else fm.ZERO
        return fm.total([pending, self._tables.shared(self.base[state]) if self.base[state].any() else fm.ZERO])

    def _state(self, number: int) -> Expr:
        rows = (read("row", k) for k, (state, _) in enumerate(self.sums) if state == number)
        return fm.total([self.forcing(number), *rows])

    def _move(self, kind: PointKind, at_end: bool) -> Move:
        states = [self._state(number) for number in range(len(self.base))]
        rings = list(self.ring_lengths)

        def placed(expr: Expr) -> Expr | None:
            if expr.symbols and all(symbol.kind == "control" and not symbol.lag for symbol in expr.symbols):
                return read("level", self._by_level.setdefault(expr, len(self._by_level)))
            if expr.op == "variable" and expr.data.lag:
                return read("past", rings.index(expr.data._replace(lag=0)), expr.data.lag)
            return states[expr.data.number] if expr.op == "variable" and expr.data.kind == "state" else None

        def parts_of(expr: Expr) -> list[Expr]:
            return [fm.rewrite(part, placed) for part in ([expr] if self.discrete.delicate else fm.regroup(expr))]

        costs = parts_of(kind.cost)
        conditions = [Condition(each.label, fm.rewrite(each.holds, placed)) for each in kind.conditions]
        if at_end:
            return Move(states, costs, conditions, [], [], [], [], False)
        sums = {key: [fm.apply("*", key[1], read("row", k))] if key[1] else [] for k, key in enumerate(self.sums)}
        later = {state: [read("later", channel)] for channel, state in enumerate(self.channels)}
        split = {state: list(parts) for state, parts in later.items()}
        for term in self.discrete.terms:
            parts = parts_of(term.g)
            if (ratio := self.discrete.ratio_of(term)) is None:
                later[term.state].append(fm.apply("*", read("pair", term.weights), fm.total(parts)))
                split[term.state] += [fm.apply("*", read("pair", term.weights), part) for part in parts]
            else:
                nearest = self._tables.shared(self.discrete.by_pair[term.weights].nearest)
                sums[term.state, ratio if kind.lasting else None] += [fm.apply("*", nearest, part) for part in parts]
        records = [fm.rewrite(fm.variable(symbol), placed) for symbol in rings]
        new_sums, new_later, new_split = (
            [self._sum(parts) for parts in found.values()] for found in (sums, later, split)
        )
        return Move(states, costs, conditions, new_sums, records, new_later, new_split, kind.lasting)

    def _sum(self, parts: list[Expr]) -> Expr:
        """Add up the parts. Those that depend on the level come last, so that siblings share the rest.

        A `delicate` problem keeps the written order, since the last bit of a sum may decide one of its comparisons.
        """
        return fm.total(parts if self.discrete.delicate else sorted(parts, key=lambda part: part.uses("level")))

    def splits(self, q: int) -> bool:
        """Whether point q is better served by `later_split`."""
        return q % self.per_stage == 0 and self.last - q < min(self.discrete.rules.level_count, 4)

    def linear_forms(self, costates: Floats) -> tuple[list[Floats], Floats]:
        """Return, for each stage, the price of a node under given co-states λ, as an affine function a·node + b.

        The price is Σ λ(p)·(what x0 and the node's history give to x(p)), over the points p from that stage on. A
        Lagrangian bound adds it to the cost so far. `costates` has shape (count, states, points), each a has shape
        (count, the node's rows), and b has shape (stages, count).
        """
        pending = costates[:, self.channels, ::-1].transpose(0, 2, 1).reshape(len(costates), self.rows(0) - self.fixed)
        fixed = np.zeros((self.last + 2, len(costates), self.fixed))
        owners = [state for state, _ in self.sums]
        ratios = np.array([ratio or 0.0 for _, ratio in self.sums])
        for p in range(self.last, -1, -1):
            fixed[p, :, : len(owners)] = costates[:, owners, p] + ratios * fixed[p + 1, :, : len(owners)]
        constants = np.cumsum((costates * self.base).sum(axis=1)[:, ::-1], axis=1)[:, :: -self.per_stage]
        stages = range(self.discrete.steps + 1)
        return [
            np.hstack([fixed[i * self.per_stage], pending[:, : self.rows(i) - self.fixed]]) for i in stages
        ], constants.T
