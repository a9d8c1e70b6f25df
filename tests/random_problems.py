"""Small problems that mix every feature of the language, from a seed."""

import random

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


def random_problem(seed, most=250):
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
