"""SCIP on the discrete problem, with a binary for each level and step, in which all that depends on u is linear.

Each g is a variable, so the memory is linear and a nonlinear constraint has only the variables of one point. Where the
kernel is 1, a one-step recurrence stands for the sum. SCIP also gets ranges for the states, a start, and early steps
first in its branching.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscipopt import Model

from vdp_mpi import formula as fm
from vdp_mpi.discrete import Discrete
from vdp_mpi.search import reachable_ranges

from .problems import Document


def _mixed(discrete: Discrete, expr: fm.Expr, q: int, x: list[Any], weights: list[Any]) -> Any:
    def value(part: fm.Expr, level: int) -> Any:
        known = {"point": discrete.by_point[:, q].tolist(), "state": x, "control": discrete.levels[:, level].tolist()}
        found: dict[fm.Expr, Any] = {}
        for e in fm.nodes([part]):
            leaf = known[e.data.kind][e.data.number] if e.op == "variable" else e.data
            data = [] if e.data is None else [e.data]
            found[e] = fm.OPERATIONS[e.op].numpy(*data, *map(found.get, e.args)) if e.args else leaf
        return found[part]

    def mixture(part: fm.Expr) -> Any:
        return sum(weight * value(part, level) for level, weight in enumerate(weights))

    return sum(mixture(part) if part.uses("control") else value(part, 0) for part in fm.regroup(expr))


def _model(discrete: Discrete, weights: Any, define: Callable[[Any, tuple[int, int] | None], Any]) -> list[Any]:
    """The cost of each stage. `define` makes a variable equal to an expression; it is told which state that is."""
    x, costs = discrete.x0[:, 0].tolist(), []
    g: list[list[Any]] = [[] for _ in discrete.terms]
    for q in range(discrete.steps):
        costs.append(_mixed(discrete, discrete.kinds[0].cost, q, x, weights[q]))
        for values, term in zip(g, discrete.terms):
            values.append(define(_mixed(discrete, term.g, q, x, weights[q]), None))
        for a, (values, term) in enumerate(zip(g, discrete.terms)):  # these problems have one term for each state
            table = discrete.by_pair[term.weights]
            row = table.row(q + 1).tolist()
            whole = float(discrete.x0[a, q + 1]) + sum(w * v for w, v in zip(row, values))
            x[a] = define(x[a] + row[-1] * values[-1] if table.ratio == 1 else whole, (a, q + 1))
    return [*costs, _mixed(discrete, discrete.kinds[-1].cost, discrete.steps, x, [])]


def solve(discrete: Discrete, start: list[int], limit: float) -> Document:
    """The seconds leave out building the model."""
    model, ranges, count = Model(), reachable_ranges(discrete), discrete.levels.shape[1]
    model.hideOutput()
    weights = [[model.addVar(vtype="B") for _ in range(count)] for _ in range(discrete.steps)]
    for q, row in enumerate(weights):
        model.addCons(sum(row) == 1)
        for variable in row:
            model.chgVarBranchPriority(variable, discrete.steps - q)
    variables, numbers = [], []

    def define(expression: Any, state: tuple[int, int] | None) -> Any:
        low, high = (end[state] if state and abs(end[state]) < 1e9 else None for end in (ranges.low, ranges.high))
        variables.append(model.addVar(lb=low, ub=high))
        model.addCons(variables[-1] == expression)
        return variables[-1]

    for cost in _model(discrete, weights, define):
        variables.append(model.addVar(lb=None, obj=1))
        model.addCons(variables[-1] >= cost)
    chosen = np.eye(count)[start].tolist()
    costs = _model(discrete, chosen, lambda number, _: numbers.append(number) or number)
    solution = model.createSol()
    for variable, number in zip([*variables, *np.ravel(weights)], [*numbers, *costs, *np.ravel(chosen)]):
        model.setSolVal(solution, variable, number)
    model.addSol(solution)
    model.setParam("limits/time", limit)
    began = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - began
    return {
        "status": model.getStatus(),
        "cost": model.getPrimalbound(),
        "lower_bound": model.getDualbound(),
        "seconds": seconds,
    }
