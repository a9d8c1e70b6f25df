"""Small random problems of the kinds that need the special means of the bound, at wide scales."""

import random


def _common(rng):
    levels = rng.choice([[0, 1], [0, 1], [0, 0.4, 1]])
    steps = 7 if len(levels) == 2 else 5
    rule = rng.choice([{}, {}, {"min_dwell": 2}, {"max_switches": 2}])
    grid = {"horizon": steps, "steps": steps, "scheme": rng.choice(["euler", "midpoint"])}
    scale = {"k": 10.0 ** rng.choice([0, 0, 0, -7, -2, 4, 9]), "a": round(rng.uniform(0.3, 1.2), 2)}
    return grid | {"substeps": rng.choice([1, 1, 2]), "controls": {"u": {"values": levels} | rule}, "parameters": scale}


def renewal(seed):
    """An epidemic, which the control slows."""
    rng = random.Random(seed)
    incidence = rng.choice(["P*S", "P*S/(1 + P/k)", "k*(1 - exp(-P/k))*S", "(P + 1e-4*k)*S^2"])
    incidence = f"{rng.choice([3, 5])}*(1 - 0.97*u)*{incidence}"
    kernel = rng.choice(["(t-s)*exp(-(t-s))", "exp(-a*(t-s))", "(t-s)^(-0.3)/2", "max(0, 2 - (t-s))/2"])
    start = rng.choice(["1e-3*k", "1e-3*k*exp(-t)", "1e-3*k*t*exp(-t)"])
    states = {
        "P": {"initial": start, "kernel": kernel, "integrand": incidence},
        "S": {"initial": 1, "derivative": f"-0.01*({incidence})/k"},
    }
    problem = _common(rng) | {"states": states, "running_cost": f"a*u^2 + 5*({incidence})/k"}
    return problem | rng.choice([{}, {"constraints": ["P <= 0.2*k"]}])


def harvest(seed):
    """A delayed logistic stock."""
    rng = random.Random(seed)
    growth = rng.choice(["a*x*(1 - delayed(x, 1)/(3*k))", "a*sqrt(k*x) - 0.2*x*delayed(x, 2)/k", "a*x*log(3*k/x)/2"])
    states = {"x": {"initial": "k", "before": "k", "derivative": f"{growth} - 0.7*u*{rng.choice('kx')}"}}
    constraints = rng.choice([[], ["x >= 0.6*k"], ["u*x <= 1.6*k"], ["x >= k*(0.3 + 0.6*u^2)"]])
    return _common(rng) | {"states": states, "constraints": constraints, "running_cost": "u*(0.5*k/x - 1)"}


def charging(seed):
    """The level that a constraint allows falls as a state with memory rises, up to a pole."""
    rng = random.Random(seed)
    states = {
        "x": {"initial": "0.1*k", "kernel": rng.choice(["(t-s)^(-0.5)", "1 + exp(s-t)"]), "integrand": "0.15*k*u"}
    }
    constraint = rng.choice(["x/k + 0.1*a*u/sqrt(1 - x/k) <= 0.9", "tanh(9*(x/k - 0.6)) + u <= a", "u*x < 0.5*a*k"])
    return _common(rng) | {"states": states, "constraints": [constraint], "running_cost": "-u*(2 + sin(t)) + x/k"}


def clutch(seed):
    """The control multiplies a state."""
    rng = random.Random(seed)
    states = {
        "z": {"initial": 0, "derivative": "v"},
        "v": {"initial": 0, "derivative": f"k*sin(a*t) - 0.3*z - 0.3*v - 0.6*u*{rng.choice(['v', '(v + 0.2*z)'])}"},
    }
    return _common(rng) | {"states": states, "running_cost": rng.choice(["-u*(v/k)^2", "(z/k)^2 + 0.1*u*v/k"])}


def population(seed):
    """Ordinary states that must keep their signs, fed by a state with memory, through kinks, jumps and hidden poles."""
    rng = random.Random(seed)
    smooth = ["0.5*u*x", "u*x*k/(x + k)", "0.3*x*log(x/k + 1)", "0.3*x*delayed(u, 1)"]
    kinked = ["min(u*k, x)/2", "0.4*max(x - y*k, 0)", "0.2*abs(x - k*y)"]
    loss = rng.choice([*smooth, *kinked, "0.2*k*(x > 0.7*k)", "0.1*k*tanh(k/(x - 0.8*k))", "0.1*k*floor(2*x/k)"])
    gain = rng.choice(["(1 - y)/(1 + exp(9*(1 - x/k)))", "u*(1 - y) - y*x/k/4", "max(x/k, y) - y", "-y^2*u"])
    births = rng.choice(["x*exp(-x/k)", "x*y", "min(x, k)*(1 - y)"])
    states = {
        "born": {
            "initial": 0,
            "kernel": rng.choice(["(t-s)*exp(s-t)", "(t-s > 1)/2", "exp(s-t)"]),
            "integrand": births,
        },
        "x": {"initial": "k", "derivative": f"a*born - 0.3*x - {loss}"},
        "y": {"initial": 0.2, "derivative": f"0.6*({gain})"},
    }
    cost = rng.choice(["abs(x/k - y)", "max(x/k, 2*y) - u*y", "min(x/k, y)*x/k", "(x/k - 0.6)^2 - y"])
    problem = _common(rng) | {"states": states, "running_cost": f"{cost} + 0.1*u"}
    return problem | rng.choice([{}, {}, {"constraints": ["x <= k*(1.6 - 0.3*u)"]}])


KINDS = [renewal, harvest, charging, clutch, population]
