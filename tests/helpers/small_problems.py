"""Small problems that tests in several folders use."""


def one_state(derivative, values, horizon=1, steps=4, initial=0, **more):
    control = values if isinstance(values, dict) else {"values": values}
    states = {"x": {"initial": initial, "derivative": derivative}}
    return {"horizon": horizon, "steps": steps, "states": states, "controls": {"u": control}} | more


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


HOURS = {"at": list(range(24)), "values": [1] * 23 + [5], "interpolation": "hold"}


TANK = {
    "horizon": 4,
    "steps": 4,
    "parameters": {"gain": 1, "fading": 0.5},
    "tables": {"sun": {"at": [0, 4], "values": [0.1, 0.1], "outside": "hold"}},
    "states": {"x": {"initial": 1, "kernel": "1/(1 + fading*(t-s))", "integrand": "gain*u + sun(s) - 0.3*x"}},
    "controls": {"u": {"values": [0, 1]}},
    "running_cost": "(x - 1.5)^2 + 0.1*u",
}
