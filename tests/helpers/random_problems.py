"""Problems from a seed: small ones that mix every feature of the language, and hard ones with a known optimum."""

import random

import numpy as np
from oracles import brute

DRIFTS = [
    "{u} - {a}*{x}", "{u} + {x} - {x}^3", "{a}*{u}*{y} - sin({x})", "{u} - sqrt({x} + {a})", "tanh({y}) - {a}*{u}",
    "{u} - {a}*delayed({x}, h)", "prev({u}) - {x}*delayed({y}, 2*h)", "where({x} > {a}, -1, {u})", "gain({x}) + {u}",
    "{u} - abs({x})*cos(s)", "{a}*exp(-{x}^2) - {u}", "{u}/({x} + {a})", "max({u}, {x}) - {a}",
]  # fmt: skip
KERNELS = ["exp(-{a}*(t-s))", "(t-s)^(-0.4)", "cos(3*(t-s))", "1/(1 + t + s)", "pulse(t-s)", "{a}"]
MIXED = ["({g})*(t - s + {a})", "sin((t-s)*{x} + {u})", "t*{x}*{a} - ({g})/(1 + t)", "{u}*exp(s - t) - {x}"]
COSTS = [
    "({x} - {a}*t)^2", "{a}*{u}^2", "-{x}*{u}", "abs({y} - {a})", "-cos(2*{x})", "price(t)*{u}", "log({x} + 1)",
    "-{a}", "({x} > {a})", "-1/({y} + 1)", "{a}*floor(3.1*{x} + 0.013)",
]  # fmt: skip
CONDITIONS = ["{x} <= 1 + {a}", "{x} + {u} >= -{a}", "-1 < {y} < 2", "{u} > 0 or {x} > -{a}", "not sqrt({x} + 1) > 1.6"]
TABLES = {
    "gain": {"at": [-1.013, 0.1, 2.017], "values": [0.5, -0.3, 0.4]},
    "pulse": {"at": [0, 0.35, 1], "values": [0, 1, 0.2], "outside": 0},
    "price": {"at": [0, 0.5, 1], "values": [1, -0.5, 0.3], "interpolation": "hold", "outside": "hold"},
}


def _with_state(problem, name, state, cost, constraint=None):
    problem["states"][name] = state
    problem["running_cost"] += f" + {cost}"
    if constraint:
        problem["constraints"] = [*problem.get("constraints", []), constraint]


def add_unstable_state(problem, rng):
    """Add a state that grows without bound under most controls. The implicit scheme gets one that it can follow."""
    violent = ["(7 - 9*u)*grown", "3*grown^2 + 0.3 - 2*u"]
    growth = "(0.8 - u)*grown" if problem["scheme"] == "implicit" else rng.choice(violent)
    ceiling = rng.choice([None, "grown <= 1000.37", "grown <= 4.137"])
    _with_state(problem, "grown", {"initial": 0.5137, "derivative": growth}, "0.1*tanh(grown)", ceiling)


def add_table_of_a_state(problem, rng):
    """Add a level whose pump is a table of that level. A history that leaves the table is not admissible."""
    table = {"at": [-0.2137, 0.2137, 0.4137, 0.9137], "values": [0.4, 0.3, 0.2, 0.1]}
    table["interpolation"] = "linear" if problem["scheme"] == "implicit" else rng.choice(["linear", "hold"])
    problem["tables"] = problem["tables"] | {"pump": table}
    _with_state(problem, "level", {"initial": 0.3, "derivative": "pump(level)*u - 0.1"}, "(level - 0.5)^2")


def add_state_from_zero(problem, rng):
    """Add a tank that starts empty, where its outflow may have no finite slope."""
    outflow = rng.choice(["0.2*sqrt(tank)", "0.2*tank^0.7", "0.3*tank"])
    state = {"initial": 0, "derivative": f"0.3 + u^2 - {outflow}"}
    _with_state(problem, "tank", state, "(tank - 0.6)^2", rng.choice([None, "tank >= 0"]))


HAZARDS = [add_unstable_state, add_table_of_a_state, add_state_from_zero]


def random_problem(seed, most=250):
    """Return a problem with at most `most` histories. One in three has one of the HAZARDS."""
    problem, rng = tame_problem(seed, most), random.Random(f"hazards {seed}")
    if rng.random() < 1 / 3:
        rng.choice(HAZARDS)(problem, rng)
    return problem


def tame_problem(seed, most):
    rng = random.Random(seed)
    states, controls = ["x", "y"][: rng.choice([1, 1, 2])], ["u", "v"][: rng.choice([1, 1, 1, 2])]

    def fill(template, **parts):
        names = {"x": rng.choice(states), "y": rng.choice(states), "u": rng.choice(controls)}
        return template.format(a=round(rng.uniform(0.1, 1.2), 3) + 1e-4, **names, **parts)

    def maybe(chance, **entries):
        return entries if rng.random() < chance else {}

    def term():
        g = fill(rng.choice(DRIFTS))
        if rng.random() < 0.4:
            return {"integrand": fill(rng.choice(MIXED), g=g)}
        return {"kernel": fill(rng.choice(KERNELS)), "integrand": g}

    def state():
        form = {"derivative": fill(rng.choice(DRIFTS))} | maybe(0.5, order=rng.choice([0.5, 0.8, 1.5]))
        form = rng.choice([form, form, term(), {"terms": [term(), term()]}])
        return {"initial": rng.choice([0.3137, -0.2113, "0.4171*cos(t)"])} | form | maybe(0.4, before="0.2 + 0.1*t")

    counts = [rng.choice([2, 2, 3, 4] if len(controls) == 1 else [1, 2, 2]) for _ in controls]
    levels = max(counts[0] * counts[-1] if len(counts) > 1 else counts[0], 2)
    steps = max(n for n in range(1, 20) if levels**n <= most) - rng.choice([0, 0, 0, 1])
    horizon = rng.choice([1, 2, 2.5])
    h = horizon / steps

    def control(count):
        entry = (
            {"min": -1, "max": 1, "levels": count}
            if count > 1 and rng.random() < 0.5
            else {"values": rng.sample([0, 1, -0.5, 0.7], count)}
        )
        entry |= maybe(0.2, max_rate=rng.choice([0.7, 1.0, 2.0]) / h) | maybe(
            0.2, min_dwell=rng.choice([1.5, 2, 3]) * h
        )
        return entry | maybe(0.2, max_switches=rng.randrange(4)) | maybe(0.3, before=rng.choice([0, 1]))

    return {
        "horizon": horizon,
        "steps": steps,
        "substeps": rng.choice([1, 1, 2]),
        "scheme": rng.choice(["euler", "midpoint"]),
        "tables": TABLES,
        "states": {name: state() for name in states},
        "controls": {name: control(count) for name, count in zip(controls, counts)},
        "running_cost": " + ".join(map(fill, rng.sample(COSTS, 2))),
        **maybe(0.6, terminal_cost=fill(rng.choice(["{x}^2", "-{y}", "sqrt({x})", "{a}*prev({u})*{x}"]))),
        **maybe(0.3, step_cost=fill("0.05*({u} != prev(u))")),
        **maybe(0.4, constraints=[fill(rng.choice(CONDITIONS))]),
        **maybe(0.2, terminal_constraints=[fill("{x} >= {a} - 0.5")]),
    }


SIDE_COSTS = ["-0.1*x*u", "0.1*abs(x - {a})", "-0.1*cos(4*x)", "0.05*sin(5*t)*u", "0.02*(x > {a})", "0.3*x^4"]
SIDE_INTEGRANDS = ["u*tanh(x)", "sin(2*x + {a})", "exp(-x^2) + {a}*u", "max(x, {a}*u)"]


def hard_problem(seed, steps=None):
    """Return a problem with 7e16 histories or more, which a search proves only by ranges, prices or diagrams.

    A search would simply sweep a problem that is small enough to sweep, so `optimum_on_lattice` gives the truth here.
    With an even seed, x is the second integral of u, and the short memory suits diagrams. An odd seed adds the first
    integral, in a kernel with a long memory. Switching then causes a ripple, which calls for quadratic prices.
    """
    rng = random.Random(seed)
    sizes = [([-1, 1], 56), ([-1, 1], 64)] if seed % 2 else [([-1, 1], 56), ([-1, 0, 1], 44), ([-1, 0, 2], 40)]
    levels, usual_steps = rng.choice(sizes)

    def fill(template):
        return template.format(a=round(rng.uniform(0.1, 0.9), 3) + 1.37e-4)

    initial = rng.choice([0.3137, -0.2113])
    if seed % 2:
        states = {"x": {"initial": initial, "kernel": "1 + t - s", "integrand": "u"}}
    else:
        states = {"x": {"initial": initial, "derivative": "v"}, "v": {"initial": 0, "derivative": "u"}}
    terminal_cost = fill(rng.choice(["(x - {a})^2", "-0.3*{a}*x", "{a}*x^2"]))
    if seed % 2 and rng.random() < 0.4:  # a third state would make the proof slow
        states["z"] = {"initial": 0, "derivative": fill(rng.choice(SIDE_INTEGRANDS))}
        terminal_cost += " + 0.1*z"
    return {
        "horizon": rng.choice([3, 4, 5]),
        "steps": steps or usual_steps,
        "scheme": "euler",
        "states": states,
        "controls": {"u": {"values": levels}},
        "running_cost": fill("(x - 0.4*sin(2*{a}*t))^2 + 0.02*u^2 + ") + fill(rng.choice(SIDE_COSTS)),
        "terminal_cost": terminal_cost,
        "constraints": [fill("x <= 0.4 + {a}")] if rng.random() < 0.3 else [],
    }


def optimum_on_lattice(problem):
    """Solve a `hard_problem` by Bellman's recursion, going forward, with no code of the package.

    The levels are whole numbers, so the sum of the controls and the sum of those sums are too, and they determine x.
    The state z only adds to the terminal cost in proportion, so its integrand counts as a running cost.
    """
    states, h = problem["states"], problem["horizon"] / problem["steps"]
    levels = np.array(problem["controls"]["u"]["values"])[:, None]
    running_cost = problem["running_cost"] + (f" + 0.1*({states['z']['derivative']})" if "z" in states else "")
    first, second, cost = np.zeros(1, int), np.zeros(1, int), np.zeros(1)
    for step in range(problem["steps"] + 1):
        x = states["x"]["initial"] + h**2 * second + ((h + h**2 / 2) * first if "kernel" in states["x"] else 0)
        for condition in problem["constraints"]:
            cost = np.where(brute.value(condition, x=x), cost, np.inf)
        if step < problem["steps"]:
            cost = (cost + h * brute.value(running_cost, x=x, u=levels, t=step * h)).ravel()
            first, second = (first + levels).ravel(), np.tile(second + first, len(levels))
            order = np.lexsort((cost, first, second))
            cheapest = order[np.append(True, (np.diff(first[order]) != 0) | (np.diff(second[order]) != 0))]
            first, second, cost = first[cheapest], second[cheapest], cost[cheapest]
    return (cost + brute.value(problem["terminal_cost"], x=x, z=0)).min()
