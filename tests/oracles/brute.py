"""The manual's definition of a problem, by brute force: every control sequence, each state summed from the start.

It shares nothing with the package. Formulas go through Python's own parser.
"""

import ast
import functools
import itertools
import json
import math
import re
import warnings

import numpy as np
from scipy import integrate, special

NUMPY_NAMES = "abs sign floor ceil sqrt exp log log10 sin cos tan sinh cosh tanh expm1 log1p"
BUILT_IN = {name: getattr(np, name) for name in NUMPY_NAMES.split()} | {
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "erf": special.erf,
    "gamma": special.gamma, "min": np.minimum, "max": np.maximum, "where": lambda c, a, b: np.where(c != 0, a, b),
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh, "erfc": special.erfc, "lgamma": special.gammaln,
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
        if isinstance(node, ast.Call) and node.func.id in ("delayed", "prev", "peak", "integral"):
            return call(node.func.id, *(ast.Constant(ast.unparse(arg)) for arg in node.args))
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


def table_of_two(entry):
    """Each row is read at the second argument, and those values are weighted as the first argument says."""
    (first, second), plain = entry["at"], {"interpolation": entry.get("interpolation"), "outside": "hold"}
    rows = [table(plain | {"at": second, "values": row}) for row in entry["values"]]
    weights = [table(plain | {"at": first, "values": unit}) for unit in np.eye(len(first))]

    def look_up(a, b):
        y = sum(weight(a) * row(b) for weight, row in zip(weights, rows))
        inside = value(
            "(a0 <= a <= a1)*(b0 <= b <= b1)", a=a, b=b, a0=first[0], a1=first[-1], b0=second[0], b1=second[-1]
        )
        return y if entry.get("outside") == "hold" else np.where(inside, y, entry.get("outside", np.nan) + 0 * y)

    return look_up


def table(entry):
    if isinstance(entry["at"][0], list):
        return table_of_two(entry)
    at, data = np.array(entry["at"], float), np.array(entry["values"], float)

    def look_up(x):
        y = np.interp(x, at, data)
        if entry.get("interpolation") == "hold":
            y = functools.reduce(lambda y, row: np.where(BUILT_IN["GtE"](x, row[0]), row[1], y), zip(at, data), data[0])
        if entry.get("outside") != "hold":
            y = np.where(BUILT_IN["GtE"](x, at[0]) * BUILT_IN["LtE"](x, at[-1]), y, entry.get("outside", np.nan))
        return y + 0 * np.sign(x)

    return look_up


@functools.cache
def past_of(before, h, start):
    """The last value and how long it has lasted, from 40 samples in each of 20 steps. A number shows no time."""
    if not isinstance(before, str) or "t" not in names_in(before):
        return float(value(before)), None
    samples = value(before, t=start - h * (np.arange(800) + 0.5) / 40)
    return samples[0], np.append(samples != samples[0], True).argmax() * h / 40


def keeps_rules(sequence, control, h, start=0):
    last, served = value(control["before"], t=start - h) if "before" in control else sequence[0], None
    if "before" in control and {"min_dwell", "max_dwell"} & set(control):
        held, lasted = past_of(control["before"], h, start)
        last, served = (held, lasted) if held in levels_of(control) else (last, None)
    path = [last, *sequence]
    switches = [i for i in range(len(sequence)) if abs(path[i + 1] - path[i]) > 1e-9]
    began = [] if served is None else [-served / h]

    def limit(key, none, step):
        given = control.get(key)
        given = given[control["values"].index(path[max(math.floor(step) + 1, 0)])] if isinstance(given, list) else given
        return none if given is None else given

    stretches = itertools.pairwise(sorted({*(began or [0]), *switches, len(sequence)}))
    return (
        np.abs(np.diff(path)).max() <= control.get("max_rate", np.inf) * h + 1e-9
        and all(np.isclose(control.get("changes_at", start + i * h), start + i * h, 0, 1e-9).any() for i in switches)
        and len(switches) <= control.get("max_switches", np.inf)
        and all((b - a) * h >= limit("min_dwell", 0, a) - 1e-9 for a, b in itertools.pairwise(began + switches))
        and all(b == 0 or (b - a) * h <= limit("max_dwell", np.inf, a) + 1e-9 for a, b in stretches)
    )


def names_in(formula):
    return {node.id for node in ast.walk(ast.parse(formula)) if isinstance(node, ast.Name)}


def without_caputo(problem):
    """Each Caputo derivative of a state with a constant start, as a state of its own."""
    text, pattern = json.dumps(problem), r"caputo\((\w+), (\d)\.(\d+)\)"
    problem = json.loads(re.sub(pattern, r"D\1_\2_\3", text))
    for name, whole, part in re.findall(pattern, text):
        entry = problem["states"][name]
        order = entry.get("order", 1) - float(f"{whole}.{part}")
        problem["states"][f"D{name}_{whole}_{part}"] = {"initial": 0, "derivative": entry["derivative"], "order": order}
    return problem


def with_values(problem, values):
    """The problem with numbers in place of its unknowns."""
    text = json.dumps({key: entry for key, entry in problem.items() if key != "unknowns"})
    for name, number in values.items():
        text = text.replace(f'"{name}"', repr(number))
    return json.loads(text) | {"parameters": problem.get("parameters", {}) | values}


def every_branch(problem):
    unknowns = problem.get("unknowns", {})
    for values in itertools.product(*map(levels_of, unknowns.values())):
        yield with_values(problem, dict(zip(unknowns, values)))


def levels_of(entry):
    return entry["values"] if "values" in entry else np.linspace(entry["min"], entry["max"], entry["levels"]).tolist()


class Brute:
    def __init__(self, problem):
        problem = {"states": {}} | without_caputo(problem)
        self.algebraic = {name: entry for name, entry in problem["states"].items() if "equation" in entry}
        problem["states"] = {name: entry for name, entry in problem["states"].items() if name not in self.algebraic}
        self.problem, self.steps, self.substeps = problem, problem["steps"], problem.get("substeps", 1)
        self.h = problem["horizon"] / self.steps
        self.dt = self.h / self.substeps
        self.names = {name: table(entry) for name, entry in problem.get("tables", {}).items()}
        self.start = problem.get("start", 0)
        self.names |= {"h": self.h, "T": self.start + problem["horizon"]} | problem.get("parameters", {})
        controls = problem["controls"]
        each = map(levels_of, controls.values())
        self.levels = np.array(list(itertools.product(*each)), float)
        self.histories, sequences = self._sequences()
        self.u = {name: sequences[..., k].T for k, name in enumerate(controls)}
        self.x = {name: {} for name in problem["states"]}
        self._weight = functools.cache(self._weight)
        self.before_jumps, self.jumps, self.ahead = {}, {}, {}
        with np.errstate(all="ignore"):
            self.costs = self._costs()

    def _sequences(self):
        """The histories that keep the rules, and their values: histories × steps × controls."""
        histories = [
            history
            for history in itertools.product(range(len(self.levels)), repeat=self.steps)
            if all(
                keeps_rules(self.levels[list(history), k], c, self.h, self.start)
                for k, c in enumerate(self.problem["controls"].values())
            )
        ]
        return histories, self.levels[np.array(histories, int).reshape(-1, self.steps)]

    def _as_measured(self, position, states):
        return states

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
        places, histories = np.array(list(known)), np.arange(len(self.histories))
        older = np.searchsorted(places, position + 0 * histories, "right") - 1
        start = np.array(list(known.values()))[older, histories]
        if "next" in self.problem["states"][name]:
            return start
        newer = np.minimum(older + 1, len(places) - 1)
        end = np.array([self.before_jumps[place][name] for place in known])[newer, histories]
        share = (position - places[older]) / np.maximum(places[newer] - places[older], 0.5)
        return np.where(share > 0, start + share * (end - start), start)

    def look(self, name, position):
        entry = (self.problem["states"] | self.problem["controls"])[name]
        if not self.histories:
            return np.zeros(0)
        found = (self._control if name in self.u else self._recorded)(name, np.maximum(np.nan_to_num(position), 0))
        if "before" in entry:
            found = np.where(position < 0, value(entry["before"], t=self.time(position), **self.names), found)
        elif name in self.x:
            found = np.where(position < 0, self.before_jumps[0][name], found)
        return found + 0 * position

    def at(self, formula, position, **names):
        """A formula with states and controls taken at `position`, which counts integration steps."""

        def delayed(inner, lag, longest=np.inf):
            def clipped(**time):
                return np.clip(self.at(lag, position, **time), 0, value(longest, inf=np.inf, **self.names))

            then, time = position - clipped() / self.dt, {}
            if "s" in names:  # an implicit step looks back from its middle in time, and from its start in the states
                time = dict.fromkeys("ts", names["s"] - clipped(t=names["s"], s=names["s"]))
            then = np.where(abs(2 * then - np.round(2 * then)) < 1e-9, np.round(2 * then) / 2, then)[()]
            return self.at(inner, then, **time)

        now = {name: self.look(name, position) for name in compiled(formula).co_names if name in self.x | self.u}
        now |= dict.fromkeys("ts", self.time(position))
        if not self.algebraic.keys() <= names.keys() and self.algebraic.keys() & set(compiled(formula).co_names):
            names |= self._roots(position, names | {"t": names.get("s", self.time(position))})
        return value(formula, **self.names | now | names, delayed=delayed, prev=lambda inner: delayed(inner, self.h))

    def _roots(self, position, names):
        """The algebraic states, by Newton's method with differences. So their equations must be gentle."""
        residuals = ["({}) - ({})".format(*entry["equation"].split("==")) for entry in self.algebraic.values()]
        zero, units = np.zeros(len(self.histories)), np.eye(len(residuals))[:, :, None]

        def at(y):
            return np.array(
                [self.at(each, position, **names | dict(zip(self.algebraic, y))) + zero for each in residuals]
            )

        y = np.array([entry["initial"] + zero for entry in self.algebraic.values()])
        for _ in range(30):
            residual = at(y)
            slopes = np.array([(at(y + 1e-7 * unit) - residual) / 1e-7 for unit in units]).T
            change = np.linalg.solve(np.where(np.isfinite(slopes), slopes, units.T), residual.T[..., None])[..., 0].T
            y = y - change
            if not (np.abs(change) > 1e-9).any():
                break
        return dict(zip(self.algebraic, np.where(np.abs(change) <= 1e-9, y, np.nan)))

    def taken(self, formula, j, **names):
        """As the scheme takes it for integration step j."""
        if j in self.ahead:
            return self.at(formula, j, **self.ahead[j] | dict.fromkeys("ts", self.time(j + 0.5)) | names)
        return self.at(formula, j + 0.5 * (self.problem.get("scheme") == "midpoint"), **names)

    def _weight(self, kernel, response, order, position, j):
        t, a, b = self.time(position), self.time(j), self.time(min(j + 1, position))
        if response is not None:
            return value(response, t=t, s=a, **self.names) - (value(response, t=t, s=b, **self.names) if b < t else 0)
        if kernel is None:
            return ((t - a) ** order - (t - b) ** order) / math.gamma(order + 1)
        with warnings.catch_warnings(action="ignore"):
            return integrate.quad(lambda s: value(kernel, t=t, s=s, **self.names), a, b, epsabs=1e-13)[0]

    def _before(self, formula, s, **names):
        """A formula at a time before the start."""

        def delayed(inner, lag, longest=np.inf):
            return self._before(inner, s - np.clip(self._before(lag, s), 0, value(longest, inf=np.inf, **self.names)))

        entries, timed = self.problem["states"] | self.problem["controls"], self.names | {"t": s, "s": s}
        now = {name: value(entries[name]["before"], **timed) for name in compiled(formula).co_names if name in entries}
        return value(formula, **timed | now | names, delayed=delayed, prev=lambda inner: delayed(inner, self.h))

    def _over_the_past(self, term, t):
        def f(s):
            return value(term.get("kernel", 1), t=t, s=s, **self.names) * self._before(term["integrand"], s, t=t)

        ends = self.start - self.problem["past"] * np.linspace(1, 0, 4)
        with warnings.catch_warnings(action="ignore"):
            return sum(integrate.quad(f, a, b, epsabs=1e-11, epsrel=1e-11)[0] for a, b in itertools.pairwise(ends))

    def _state(self, name, position):
        """Before any jump at this position."""
        entry, t, since = self.problem["states"][name], self.time(position), 0
        x = value(entry["initial"], t=self.start if "next" in entry else t, **self.names)
        if "next" in entry and position >= self.substeps:
            decided = (position // self.substeps - 1) * self.substeps
            x, since = self.at(entry["next"], decided), decided + 0.25
        x = x + sum(jump for (at, state), jump in self.jumps.items() if state == name and since <= at < position)
        if "past" in self.problem:
            x = x + sum(self._over_the_past(term, t) for term in entry.get("terms", [entry]) if "integrand" in term)
        for term, j in itertools.product(entry.get("terms", [entry]), range(math.ceil(position))):
            if "next" not in term:
                read = self.taken if j + 1 <= position else self.at
                g = read(term["derivative"], j) if "derivative" in term else read(term["integrand"], j, t=t)
                x = (
                    x
                    + self._weight(term.get("kernel"), term.get("step_response"), term.get("order", 1), position, j) * g
                )
        return x + np.zeros(len(self.histories))

    def _implicit_step(self, j):
        """By plain iteration, so the equation must be gentle."""
        ahead = self.ahead[j] = {name: self.x[name][j] for name, x in self.problem["states"].items() if "next" not in x}
        for _ in range(200):
            found = {name: self._state(name, j + 1) for name in ahead}
            settled = all(np.allclose(found[name], ahead[name], 0, 1e-14) for name in ahead)
            ahead |= found
            if settled:
                return
        raise ArithmeticError("the implicit step does not settle")

    def _paths(self):
        """Returns the costs of the events in each stage, and which histories break one."""
        problem, count = self.problem, len(self.histories)
        costs, broken = np.zeros((self.steps + 1, count)), np.zeros(count, bool)
        for position in np.arange(
            0, self.steps * self.substeps + 0.1, 0.5 if problem.get("scheme") == "midpoint" else 1
        ):
            if position and problem.get("scheme") == "implicit":
                self._implicit_step(position - 1)
            found = self.before_jumps[position] = {name: self._state(name, position) for name in self.x}
            found = self._as_measured(position, found)
            for name, x in found.items():
                self.x[name][position] = x
            for event in problem.get("events", []):
                if np.isclose(event["at"], self.time(position), 0, 1e-9).any():
                    costs[int(position // self.substeps)] += self.at(event.get("cost", 0), position)
                    for condition in event.get("constraints", []):
                        broken |= self.at(condition, position) == 0
                    for name, jump in event.get("jump", {}).items():
                        self.jumps[position, name] = self.jumps.get((position, name), 0) + self.at(jump, position)
            for name, x in found.items():
                self.x[name][position] = x + self.jumps.get((position, name), 0)
                broken |= ~np.isfinite(x)
        return costs, broken

    def _checked_at(self, formula):
        names = names_in(formula)
        for name in list(self.algebraic) * 2:
            names |= names_in(self.algebraic[name]["equation"]) if name in names else set()
        return range(self.steps * self.substeps + (not names & set(self.u)))

    def _costs(self):
        problem, last = self.problem, self.steps * self.substeps
        costs, broken = self._paths()
        totals = {
            "peak": lambda f: functools.reduce(np.maximum, (self.at(f, j) for j in self._checked_at(f))),
            "integral": lambda f: self.dt * sum(self.taken(f, j) for j in range(last)),
        }
        for j in range(last):
            costs[j // self.substeps] += self.dt * self.taken(problem.get("running_cost", 0), j)
            if j % self.substeps == 0:
                costs[j // self.substeps] += self.at(problem.get("step_cost", 0), j)
        costs[-1] += self.at(problem.get("terminal_cost", 0), last, **totals)
        for condition in problem.get("constraints", []):
            for j in self._checked_at(condition):
                broken |= self.at(condition, j) == 0
        for condition in problem.get("terminal_constraints", []):
            broken |= self.at(condition, last, **totals) == 0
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


@functools.lru_cache(maxsize=32)
def _of_text(text):
    return Brute(json.loads(text))


def brute_of(problem):
    """Brute(problem), computed once for a test that asks for it several times."""
    return _of_text(json.dumps(problem))
