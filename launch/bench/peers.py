"""SCIP, and IPOPT with sum-up rounding, on the very discrete problem that vdp-mpi solves, each on one core.

Both get one weight for each level and step, every function of the control linear in those, a variable for each g, and
a one-step recurrence where the kernel is 1. SCIP also gets interval bounds on the states, IPOPT's control as a start,
and early steps first in its branching.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from vdp_mpi import Problem
from vdp_mpi import formula as fm
from vdp_mpi.discrete import Discrete, Simulator, lower
from vdp_mpi.search import reachable_ranges

from .problems import HERE, LARGE, Document
from .runs import solve, warm

PROOF_SECONDS = 30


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


def ipopt(discrete: Discrete) -> tuple[list[int], Document]:
    import casadi

    count, opti = discrete.levels.shape[1], casadi.Opti()
    mix = opti.variable(discrete.steps, count)
    opti.subject_to([opti.bounded(0, casadi.vec(mix), 1), casadi.sum2(mix) == 1])
    opti.set_initial(mix, 1 / count)

    def define(expression: Any, state: tuple[int, int] | None) -> Any:
        variable = opti.variable()
        opti.subject_to(variable == expression)
        opti.set_initial(variable, discrete.x0[state] if state else 0)
        return variable

    opti.minimize(sum(_model(discrete, [[mix[q, m] for m in range(count)] for q in range(discrete.steps)], define)))
    opti.solver("ipopt", {"print_time": False, "expand": True, "record_time": True}, {"print_level": 0, "sb": "yes"})
    solution, owed, history = opti.solve(), np.zeros(count), []
    for wanted in solution.value(mix):
        history.append(int((owed + wanted).argmax()))
        owed += wanted - np.eye(count)[history[-1]]
    cost = Simulator(discrete)(discrete.held(np.array(history))).cost()
    return history, {"cost": cost, "seconds": solution.stats()["t_wall_total"]}


def scip(discrete: Discrete, start: list[int]) -> Document:
    from pyscipopt import Model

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
    model.setParam("limits/time", PROOF_SECONDS)
    began = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - began
    return {
        "status": model.getStatus(),
        "cost": model.getPrimalbound(),
        "lower_bound": model.getDualbound(),
        "seconds": seconds,
    }


def peers() -> Document:
    problems = dict(LARGE) | {f"{name}, 60 steps": LARGE[name] | {"steps": 60} for name in ("heater", "oscillator")}
    problems |= {f"{name}, 200 steps": problem | {"steps": 200} for name, problem in LARGE.items()}
    found = {}
    for name, problem in problems.items():
        discrete = lower(Problem.from_dict(problem))
        found[name] = {"scip": scip(discrete, ipopt(discrete)[0]), "vdp_mpi": warm(problem, PROOF_SECONDS, 1)}
    return found


def _seconds_to_reach(problem: Document, cost: float, cold: bool) -> float | None:
    """By the shortest of a rising series of time limits that gets there."""
    for limit in 0.1 * 1.2 ** np.arange(20):
        with tempfile.TemporaryDirectory() as cache:
            result = solve(problem, "--time-limit", limit, **({"VDP_MPI_CACHE": cache} if cold else {}))
        if result["cost"] is not None and result["cost"] <= cost:
            return result["seconds"]["solve"] + (result["seconds"]["setup"] if cold else 0)
    return None


def first_control() -> Document:
    """How soon each has a control as good as that of IPOPT with rounding, at 200 steps."""
    found = {}
    for name, problem in LARGE.items():
        problem = problem | {"steps": 200}
        program = f"from bench.peers import *; ipopt(lower(Problem.from_dict({problem!r})))"
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", program], check=True, cwd=HERE.parent)
        from_start = time.perf_counter() - began
        theirs = ipopt(lower(Problem.from_dict(problem)))[1]
        cold = _seconds_to_reach(problem, theirs["cost"], cold=True)
        built = solve(problem, "--time-limit", 0.01, "--backend", "c")
        start_up = built["wall"] - built["seconds"]["total"]
        found[name] = {
            "cost": theirs["cost"],
            "from_start": {"ipopt": from_start, "vdp_mpi": cold and cold + start_up},
            "warm": {"ipopt": theirs["seconds"], "vdp_mpi": _seconds_to_reach(problem, theirs["cost"], cold=False)},
        }
    return found
