"""The manual's definition of a problem, by brute force: every control sequence, each state summed from the start.

It shares nothing with the package. Formulas go through Python's own parser.
"""

import ast
import functools
import itertools
import math
import warnings

import numpy as np
from scipy import integrate, special

NUMPY_NAMES = "abs sign floor ceil sqrt exp log log10 sin cos tan sinh cosh tanh"
BUILT_IN = {name: getattr(np, name) for name in NUMPY_NAMES.split()} | {
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "erf": special.erf,
    "gamma": special.gamma, "min": np.minimum, "max": np.maximum, "where": lambda c, a, b: np.where(c != 0, a, b),
    "pi": np.pi, "F": np.float64,
    "And": lambda a, b: 1.0 * ((a != 0) & (b != 0)), "Or": lambda a, b: 1.0 * ((a != 0) | (b != 0)),
    "Not": lambda a: 1.0 * (a == 0),
}  # fmt: skip


def same(a, b):
    """For numbers near 1. exact.py judges other scales."""
    return (a == b) | np.isfinite(a) & np.isfinite(b) & (
        abs(a - b) <= 1e-14 * np.maximum(np.maximum(abs(a), abs(b)), 1)
    )


BUILT_IN |= {
    "mod": lambda a, b: np.where(same(np.mod(a, b), b), 0, np.mod(a, b)),
    "Eq": lambda a, b: 1.0 * same(a, b), "NotEq": lambda a, b: 1.0 - same(a, b),
    "LtE": lambda a, b: 1.0 * ((a < b) | same(a, b)), "GtE": lambda a, b: 1.0 * ((a > b) | same(a, b)),
    "Lt": lambda a, b: 1.0 * ((a < b) & ~same(a, b)), "Gt": lambda a, b: 1.0 * ((a > b) & ~same(a, b)),
}  # fmt: skip


def call(name, *args):
    return ast.Call(ast.Name(name if isinstance(name, str) else type(name).__name__, ast.Load()), list(args), [])


class AsCalls(ast.NodeTransformer):
    def visit(self, node):
        if isinstance(node, ast.Call) and node.func.id in ("delayed", "prev"):
            return call(node.func.id, ast.Constant(ast.unparse(node.args[0])), *map(self.visit, node.args[1:]))
        node = self.generic_visit(node)
        if isinstance(node, ast.Constant):
            return call("F", node)
        if isinstance(node, ast.Compare):
            links = map(call, node.ops, [node.left, *node.comparators], node.comparators)
            return functools.reduce(functools.partial(call, "And"), links)
        if isinstance(node, ast.BoolOp):
            return functools.reduce(functools.partial(call, node.op), node.values)
        return call("Not", node.operand) if isinstance(getattr(node, "op", None), ast.Not) else node


@functools.cache
def compiled(formula):
    tree = AsCalls().visit(ast.parse(str(formula).replace("^", "**"), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "formula", "eval")


def value(formula, **names):
    with np.errstate(all="ignore"):
        return eval(compiled(formula), BUILT_IN | names)


def table(entry):
    at, data = np.array(entry["at"], float), np.array(entry["values"], float)

    def look_up(x):
        y = np.interp(x, at, data)
        if entry.get("interpolation") == "hold":
            y = functools.reduce(lambda y, row: np.where(BUILT_IN["GtE"](x, row[0]), row[1], y), zip(at, data), data[0])
        if entry.get("outside") != "hold":
            y = np.where(BUILT_IN["GtE"](x, at[0]) * BUILT_IN["LtE"](x, at[-1]), y, entry.get("outside", np.nan))
        return y + 0 * np.sign(x)

    return look_up


def keeps_rules(sequence, control, h, start=0):
    last = value(control["before"], t=start - h) if "before" in control else sequence[0]
    path = [last, *sequence]
    switches = [i for i in range(len(sequence)) if abs(path[i + 1] - path[i]) > 1e-9]

    def limit(key, none, step):
        given = control.get(key)
        given = given[control["values"].index(sequence[step])] if isinstance(given, list) else given
        return none if given is None else given

    stretches = itertools.pairwise(sorted({0, *switches, len(sequence)}))
    return (
        np.abs(np.diff(path)).max() <= control.get("max_rate", np.inf) * h + 1e-9
        and len(switches) <= control.get("max_switches", np.inf)
        and all((b - a) * h >= limit("min_dwell", 0, a) - 1e-9 for a, b in itertools.pairwise(switches))
        and all((b - a) * h <= limit("max_dwell", np.inf, a) + 1e-9 for a, b in stretches)
    )


class Brute:
    def __init__(self, problem):
        self.problem, self.steps, self.substeps = problem, problem["steps"], problem.get("substeps", 1)
        self.h = problem["horizon"] / self.steps
        self.dt = self.h / self.substeps
        self.names = {name: table(entry) for name, entry in problem.get("tables", {}).items()}
        self.start = problem.get("start", 0)
        self.names |= {"h": self.h, "T": self.start + problem["horizon"]} | problem.get("parameters", {})
        controls = problem["controls"]
        each = [
            c["values"] if "values" in c else np.linspace(c["min"], c["max"], c["levels"]) for c in controls.values()
        ]
        self.levels = np.array(list(itertools.product(*each)), float)
        self.histories = [
            history
            for history in itertools.product(range(len(self.levels)), repeat=self.steps)
            if all(
                keeps_rules(self.levels[list(history), k], c, self.h, self.start)
                for k, c in enumerate(controls.values())
            )
        ]
        self.u = {
            name: self.levels[np.array(self.histories, int).reshape(-1, self.steps), k].T
            for k, name in enumerate(controls)
        }
        self.x = {name: {} for name in problem["states"]}
        with np.errstate(all="ignore"):
            self.costs = self._costs()

    def time(self, position):
        return self.start + position * self.dt

    def _control(self, name, position):
        step = np.clip(np.floor(position / self.substeps + 1e-12).astype(int), 0, self.steps - 1)
        return self.u[name][step, np.arange(len(self.histories))]

    def _recorded(self, name, position):
        """Interpolated between the points so far."""
        known = self.x[name]
        if not np.ndim(position) and position in known:
            return known[position]
        paths, places = np.array(list(known.values())).T, position + np.zeros(len(self.histories))
        return np.array([np.interp(place, list(known), path) for place, path in zip(places, paths)])

    def look(self, name, position):
        entry = (self.problem.get("states", {}) | self.problem["controls"])[name]
        found = (self._control if name in self.u else self._recorded)(name, np.maximum(np.nan_to_num(position), 0))
        if "before" in entry:
            found = np.where(position < 0, value(entry["before"], t=self.time(position), **self.names), found)
        return found + 0 * position

    def at(self, formula, position, **names):
        """A formula with states and controls taken at `position`, which counts integration steps."""

        def delayed(inner, lag, longest=np.inf):
            then = position - np.clip(lag, 0, longest) / self.dt
            return self.at(inner, np.where(abs(2 * then - np.round(2 * then)) < 1e-9, np.round(2 * then) / 2, then)[()])

        now = {name: self.look(name, position) for name in compiled(formula).co_names if name in self.x | self.u}
        now |= dict.fromkeys("ts", self.time(position))
        return value(formula, **self.names | now | names, delayed=delayed, prev=lambda inner: delayed(inner, self.h))

    def _state(self, entry, position, midpoint):
        t = self.time(position)
        x = value(entry["initial"], t=t, **self.names) + np.zeros(len(self.histories))
        for term, j in itertools.product(entry.get("terms", [entry]), range(math.ceil(position))):
            a, b = self.time(j), self.time(min(j + 1, position))
            taken = j + 0.5 if midpoint and j + 1 <= position else j
            order = term.get("order", 1)
            weight = ((t - a) ** order - (t - b) ** order) / math.gamma(order + 1)
            if "kernel" in term:
                with warnings.catch_warnings(action="ignore"):
                    weight = integrate.quad(
                        lambda s, k=term["kernel"]: value(k, t=t, s=s, **self.names), a, b, epsabs=1e-13
                    )[0]
            x = x + weight * (
                self.at(term["derivative"], taken) if "derivative" in term else self.at(term["integrand"], taken, t=t)
            )
        return x

    def _costs(self):
        problem, last = self.problem, self.steps * self.substeps
        midpoint, broken = problem.get("scheme") == "midpoint", np.zeros(len(self.histories), bool)
        for position in np.arange(0, last + 0.1, 0.5 if midpoint else 1):
            found = {name: self._state(entry, position, midpoint) for name, entry in problem["states"].items()}
            for name, x in found.items():
                self.x[name][position] = x
                broken |= ~np.isfinite(x)
        costs = np.zeros((self.steps + 1, len(self.histories)))
        for j in range(last):
            costs[j // self.substeps] += self.dt * self.at(problem.get("running_cost", 0), j + 0.5 * midpoint)
            if j % self.substeps == 0:
                costs[j // self.substeps] += self.at(problem.get("step_cost", 0), j)
        costs[-1] = self.at(problem.get("terminal_cost", 0), last)
        for condition in problem.get("constraints", []):
            named = {node.id for node in ast.walk(ast.parse(condition)) if isinstance(node, ast.Name)}
            for j in range(last + (not named & set(self.u))):
                broken |= self.at(condition, j) == 0
        for condition in problem.get("terminal_constraints", []):
            broken |= self.at(condition, last) == 0
        return np.where(broken | ~np.isfinite(costs).all(axis=0), np.inf, costs)

    def value_tables(self):
        """For each stage, history → V, in lexicographic order."""
        found = [{} for _ in range(self.steps + 1)]
        for i, table in enumerate(found):
            for history, cost in zip(self.histories, self.costs[i:].sum(axis=0)):
                table[history[:i]] = min(table.get(history[:i], np.inf), cost)
        return found

    @property
    def optimum(self):
        return self.costs.sum(axis=0).min(initial=np.inf)

    def cost_of(self, controls):
        match = np.all([np.isclose(self.u[name].T, row).all(axis=1) for name, row in controls.items()], axis=0)
        return self.costs.sum(axis=0)[match].min(initial=np.inf)
