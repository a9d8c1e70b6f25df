"""SCIP on the discrete problem, with a binary for each level and step. Each function of the levels is linear in those.

The rules are a flow through their automaton, which is their tightest linear form. Each g is a variable, so the memory
is linear and a nonlinear constraint has only the variables of one point. Where a recurrence can stand for the sum over
the past, it does. SCIP also gets ranges for the states, a start, and early steps first in its branching.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import Model, quicksum

from vdp_mpi import formula as fm
from vdp_mpi.discrete import Discrete
from vdp_mpi.search import reachable_ranges
from vdp_mpi.search.bounding.conditions import all_clauses, inequalities
from vdp_mpi.search.bounding.paths import Automaton

from .problems import Document

FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(pyscipopt, name) for name in ("exp", "log", "sqrt")}
FUNCTIONS |= {"tanh": lambda a: 1 - 2 / (pyscipopt.exp(2 * a) + 1), "^": pow, "whole_power": lambda n, a: a**n}


class _Equations:
    """Of one problem, in SCIP's variables or in numbers. `define` makes a variable equal to an expression."""

    def __init__(self, discrete: Discrete, automaton: Automaton, keys: Any, define: Callable[..., Any]) -> None:
        """`keys` is stages × the automaton's keys: 1 for the one that is taken."""
        self.discrete, self.automaton, self.keys = discrete, automaton, keys
        self.x, self.costs, self.inequalities = [discrete.x0[:, 0].tolist()], [], []
        g: list[list[Any]] = [[] for _ in discrete.terms]
        clauses = all_clauses(discrete)
        for q, kind in enumerate(discrete.kind_of):
            self.costs.append(self._value(discrete.kinds[kind].cost, q))
            pairs = (pair for clause, at in clauses.items() if at[q] for pair in inequalities(clause))
            self.inequalities += [self._value(a, q) - self._value(b, q) for a, b in pairs]
            if q < discrete.grid.last:
                for values, term in zip(g, discrete.terms):
                    values.append(define(self._value(term.g, q), None))
                self.x.append([define(self._next(k, q, g), (k, q + 1)) for k in range(len(discrete.x0))])

    def _next(self, state: int, q: int, g: list[list[Any]]) -> Any:
        discrete = self.discrete
        own = [
            (discrete.by_pair[term.weights], values) for term, values in zip(discrete.terms, g) if term.state == state
        ]
        ratio = min((table.ratio or 0.0 for table, _ in own), default=0.0)
        total = float(discrete.x0[state, q + 1] - ratio * discrete.x0[state, q]) + ratio * self.x[q][state]
        for table, values in own:
            row = table.row(q + 1) - ratio * np.append(table.row(q), 0.0)
            total += sum(float(row[j]) * values[j] for j in np.flatnonzero(np.abs(row) > 1e-12 * np.abs(row).max()))
        return total

    def _value(self, part: fm.Expr, q: int) -> Any:
        if part.only("control", "point"):
            return self._of_levels(part, q)
        if part.op == "variable":
            return self.x[max(q - part.data.lag, 0)][part.data.number]
        if part.op == "where":  # only on the level and the time
            chosen = self._of_levels(fm.apply("where", part.args[0], 1, 0), q)
            return chosen * self._value(part.args[1], q) + (1 - chosen) * self._value(part.args[2], q)
        args = [self._value(arg, q) for arg in part.args]
        on_numbers = fm.OPERATIONS[part.op].numpy
        function = on_numbers if all(np.isscalar(arg) for arg in args) else FUNCTIONS.get(part.op, on_numbers)
        return function(*([] if part.data is None else [part.data]), *args)

    def _of_levels(self, part: fm.Expr, q: int) -> Any:
        discrete, automaton = self.discrete, self.automaton
        stage = min(q // discrete.grid.per_stage, discrete.steps - 1)

        def value_of(symbol: fm.Symbol) -> Any:
            if symbol.kind == "point":
                return discrete.by_point[symbol.number, q]
            is_earlier = q - symbol.lag < stage * discrete.grid.per_stage
            return discrete.levels[symbol.number, automaton.previous if is_earlier else automaton.level]

        values = fm.evaluate(part, {symbol: value_of(symbol) for symbol in part.symbols})
        if np.ptp(values) == 0:
            return float(np.ravel(values)[0])
        return sum(value * key for value, key in zip(values.tolist(), self.keys[stage]) if value)


def _add_rules(model: Model, automaton: Automaton, steps: int) -> tuple[list[list[Any]], list[list[Any]]]:
    """Return the binaries of the levels and the flows along the moves, each by stage."""
    binaries = [[model.addVar(vtype="B") for _ in range(automaton.level.max() + 1)] for _ in range(steps)]
    flows = [[model.addVar(ub=1) for _ in automaton.key] for _ in range(steps)]
    for stage, own in enumerate(flows):
        for mode in range(automaton.modes):
            arriving = quicksum(flows[stage - 1][k] for k in np.flatnonzero(automaton.target == mode))
            leaving = quicksum(own[k] for k in np.flatnonzero(automaton.source == mode))
            model.addCons(leaving == (arriving if stage else float(mode == 0)))
        for level, binary in enumerate(binaries[stage]):
            model.addCons(binary == quicksum(own[k] for k in np.flatnonzero(automaton.level[automaton.key] == level)))
            model.chgVarBranchPriority(binary, steps - stage)
    return binaries, flows


def _moves_along(automaton: Automaton, history: list[int]) -> list[int]:
    moves, mode = [], 0
    for level in history:
        moves.append(int(np.flatnonzero((automaton.source == mode) & (automaton.level[automaton.key] == level))[0]))
        mode = automaton.target[moves[-1]]
    return moves


def solve(discrete: Discrete, start: list[int], limit: float) -> Document:
    """The seconds leave out building the model."""
    model, ranges = Model(), reachable_ranges(discrete)
    model.hideOutput()
    has_lag = any(each.kind == "control" and each.lag for formula in discrete.formulas for each in formula.symbols)
    automaton, variables, numbers = Automaton.of(discrete.rules, discrete.steps, has_lag), [], []
    binaries, flows = _add_rules(model, automaton, discrete.steps)
    with_key = [np.flatnonzero(automaton.key == key) for key in range(len(automaton.level))]
    keys = [[quicksum(own[k] for k in moves) for moves in with_key] for own in flows] if has_lag else binaries

    def define(expression: Any, state: tuple[int, int] | None) -> Any:
        low, high = (end[state] if state and abs(end[state]) < 1e9 else None for end in (ranges.low, ranges.high))
        variables.append(model.addVar(lb=low, ub=high))
        model.addCons(variables[-1] == expression)
        return variables[-1]

    equations = _Equations(discrete, automaton, keys, define)
    for cost in equations.costs:
        variables.append(model.addVar(lb=None, obj=1))
        model.addCons(variables[-1] >= cost)
    for excess in (each for each in equations.inequalities if not np.isscalar(each)):
        model.addCons(excess <= 0)
    moves = _moves_along(automaton, start)
    taken = np.eye(len(automaton.level))[automaton.key[moves]].tolist()
    costs = _Equations(discrete, automaton, taken, lambda number, _: numbers.append(number) or number).costs
    numbers += [*costs, *np.eye(len(binaries[0]))[start].ravel(), *np.eye(len(automaton.key))[moves].ravel()]
    solution = model.createSol()
    for variable, number in zip([*variables, *np.ravel(binaries), *np.ravel(flows)], numbers):
        model.setSolVal(solution, variable, number)
    model.addSol(solution)
    model.setParam("limits/time", limit)
    began = time.perf_counter()
    model.optimize()
    found = {"status": model.getStatus(), "cost": model.getPrimalbound(), "lower_bound": model.getDualbound()}
    return found | {"start": float(sum(costs)), "seconds": time.perf_counter() - began}
