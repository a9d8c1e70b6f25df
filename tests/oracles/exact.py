"""Ordinary equations in exact rational arithmetic, with every number as it is typed. It judges the close calls."""

import ast
import functools
import itertools
import math
from fractions import Fraction

NAMES = {
    "F": Fraction, "abs": abs, "min": min, "max": max, "floor": math.floor, "ceil": math.ceil,
    "mod": lambda a, b: a % b, "sign": lambda a: (a > 0) - (a < 0), "where": lambda c, a, b: a if c else b,
}  # fmt: skip


class AsFractions(ast.NodeTransformer):
    def visit_Constant(self, node):
        return ast.Call(ast.Name("F", ast.Load()), [ast.Constant(repr(node.value))], [])


@functools.cache
def compiled(formula):
    tree = AsFractions().visit(ast.parse(str(formula).replace("^", "**"), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "formula", "eval")


def value(formula, **names):
    return eval(compiled(formula), NAMES, names)


def levels(control):
    if "values" in control:
        return [value(level) for level in control["values"]]
    low, high, count = value(control["min"]), value(control["max"]), control["levels"]
    return [low + (high - low) * k / (count - 1) for k in range(count)]


def cost(problem, sequence):
    """Of one value of U for each step; inf if that is not admissible."""
    states, substeps = problem["states"], problem["substeps"]
    dt = value(problem["horizon"]) / problem["steps"] / substeps
    x, total = {name: value(state["initial"]) for name, state in states.items()}, 0

    def moved(by, now):
        return {name: x[name] + by * value(state["derivative"], **now) for name, state in states.items()}

    for k in range(len(sequence) * substeps):
        now = x | {"t": k * dt, "U": sequence[k // substeps]}
        if not all(value(condition, **now) for condition in problem["constraints"]):
            return math.inf
        if problem["scheme"] == "midpoint":
            now |= moved(dt / 2, now) | {"t": k * dt + dt / 2}
        total += dt * value(problem["running_cost"], **now)
        x = moved(dt, now)
    now = x | {"t": value(problem["horizon"])}
    at_end = [*problem["terminal_constraints"], *(c for c in problem["constraints"] if "U" not in c)]
    return total + value(problem["terminal_cost"], **now) if all(value(c, **now) for c in at_end) else math.inf


def costs(problem):
    """Level numbers → cost."""
    values = levels(problem["controls"]["U"])
    histories = itertools.product(range(len(values)), repeat=problem["steps"])
    return {history: cost(problem, [values[k] for k in history]) for history in histories}
