"""The problems that are measured."""

from pathlib import Path
from typing import Any

Document = dict[str, Any]
HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "vdp_mpi" / "examples"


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


def one_state(steps: int) -> Document:
    state = {"initial": 0.2, "derivative": "1.5*u - 0.5*x - 0.3*x^4"}
    return heater(steps) | {"horizon": 10, "states": {"x": state}, "running_cost": "(x - 0.7 - 0.3*sin(t))^2 + 0.05*u"}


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
MIDPOINT_HEATER = heater(40) | {
    "horizon": 2,
    "substeps": 4,
    "scheme": "midpoint",
    "states": {"x": {"initial": 0, "order": 0.5, "derivative": "1.5*u - 0.5*x - 0.3*x^4"}},
    "running_cost": "(x - 0.3 - 0.3*t)^2 + 0.05*u",
}
NEEDLE = {  # one history in 2^30 is best, and nothing before T shows which
    "horizon": 30,
    "steps": 30,
    "states": {"x": {"initial": 0, "derivative": "u/30"}, "y": {"initial": 0, "derivative": "u*2^t"}},
    "controls": {"u": {"values": [0, 1]}},
    "running_cost": "(3.1 + 1.5*u)/30",
    "terminal_cost": "where(abs(y - 807307415) < 0.5, 1.01, 0.35 + 20*(x - 1)^2)",
}
REFERENCES = {  # the least cost of each continuous problem in literature/; docs/performance.md says where each is from
    "bryson-denham": 4.0,
    "catalyst": -0.0480556,
    "delay-banks-burns": 1.733789,
    "delay-gkm-mixed": 3.10812211,
    "egerstedt": 0.98922,
    "f8": 0.0,
    "fractional-bang-bang": -0.3723078,
    "fuller": 1.45412214e-05,
    "rayleigh-to-rest": 44.7218,
    "three-tank": 8.775979,
    "volterra-sine": 0.0,
}

# The problems from the field, which are built-in examples, and the least cost that any run has found for each.
BEST_KNOWN = {
    "advertising": -138.3430053,
    "amiodarone": 0.1259974255,
    "charging": -3.373611111,
    "damping": 6.040270663,
    "execution": 0.02376396825,
    "harvest": -56.52373332,
    "heatpump": 1131.8849,
    "muscle": 406.0407507,
    "renewal": 58.33793614,
    "switching": 1.598352142,
    "vaccination": 35.48248454,
    "wave": -4379.308063,
}
FIELD_SECONDS = 60
