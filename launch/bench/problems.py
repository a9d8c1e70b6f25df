"""The problems that are measured."""

from typing import Any

Document = dict[str, Any]


def oscillator(steps: int, integrand: str = "cos(2*(t-s)) / (1+t-s) * (u + x - x^3)", **control: Any) -> Document:
    return {
        "horizon": 4,
        "steps": steps,
        "states": {"x": {"initial": 0.5, "integrand": integrand}},
        "controls": {"u": {"min": -1, "max": 1, "levels": 3} | control},
        "running_cost": "(x - 0.5*sin(2*t))^2 + 0.1*u^2",
        "terminal_cost": "x^2",
    }


def fishing(steps: int, order: float = 1, **control: Any) -> Document:
    return {
        "horizon": 12,
        "steps": steps,
        "states": {
            "prey": {"initial": 0.5, "order": order, "derivative": "prey - prey*predator - 0.4*prey*w"},
            "predator": {"initial": 0.7, "order": order, "derivative": "-predator + prey*predator - 0.2*predator*w"},
        },
        "controls": {"w": {"values": [0, 1]} | control},
        "running_cost": "(prey-1)^2 + (predator-1)^2",
    }


def heater(steps: int) -> Document:
    return {
        "horizon": 3,
        "steps": steps,
        "states": {"x": {"initial": 0, "order": 0.5, "derivative": "2*u - 0.5*x - 0.3*x^4"}},
        "controls": {"u": {"values": [0, 1]}},
        "running_cost": "(x - 0.7 - 0.3*sin(3*t))^2 + 0.05*u",
    }


SINE = "cos(2*(t-s)) / (1+t-s) * (u + sin(x))"
BAND = oscillator(15, levels=41, max_rate=0.1875)
KINDS = {
    "oscillator": oscillator(19),
    "two states, M = 2": fishing(29),
    "M = 21, 7 steps": oscillator(7, levels=21),
    "sine of the state": oscillator(18, SINE),
    "does not factor": oscillator(17, "sin((t-s)*x + u) - 0.3*x"),
    "4 substeps, midpoint": fishing(25) | {"substeps": 4, "scheme": "midpoint"},
    "state constraint": oscillator(18) | {"constraints": ["-0.9 <= x <= 0.9"]},
    "dwell and switches, 100 steps": fishing(100, min_dwell=0.48, max_switches=4),
    "rate limit, 41 levels": BAND,
}
LARGE = {
    "fishing": fishing(60),
    "fractional fishing": fishing(60, 0.85),
    "heater": heater(30),
    "oscillator": oscillator(30),
}
