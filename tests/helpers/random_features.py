"""The random problems, with events, delays that vary, hidden states, dwell times, other schemes and unknowns."""

import random

from helpers.random_problems import HAZARDS, tame_problem

DELAYS = [
    "delayed({x}, 0.37*h)", "delayed({x}*{u} + {y}, 1.3*h)", "delayed({x}, h*(1.1 + sin(3*s)))",
    "delayed({u}, h*(1.1 + cos(2*s)))", "delayed(sin({x}), {y}^2, 2.2*h)", "delayed({u}, abs({x}), 1.7*h)",
    "prev({x}^2 - {u})", "delayed(delayed({x}, h), 0.6*h)", "delayed(prev({u}), h*(0.6 + 0.5*sin(s)))",
]  # fmt: skip
GENTLE = ["{u} - {a}*{x}", "{a}*{u}*{y} - sin({x})", "tanh({y}) - {a}*{u}", "{a}*exp(-{x}^2) - {u}*cos(s)"]
EQUATIONS = [
    {"z": "z == sin({x}) - {a}*{u}^2*z"},
    {"z": "z + {a}*z^3 == tanh({x}) + {u}*cos(t)"},
    {"z": "1e-9*(z - 0.1*{u}/(z + 3)) == 1e-9*cos({x})"},
    {"z": "z == 0.3*sin(y2) + {u}", "y2": "2*y2 + 0.2*z == atan({x})"},
    {"z": "y2 == tanh({y})", "y2": "z - y2 == {a}*t"},
]
SPECIAL = [
    "lgamma(1.1 + tanh({x}) + {u}^2)", "erfc({x} - {u})", "asinh({x} + {a}*{u})", "acosh(1.2 + sin({x})^2 + {u}^2)",
    "atanh(0.6*sin({x} + {u}))", "expm1({a}*cos({x} - {u}))", "log1p({x}^2 + {a}*{u}^2)",
]  # fmt: skip
TOTALS = ["peak({x})", "peak({x}*{u} - t)", "integral({u}^2)", "integral({x}*{y})", "peak(prev({x}) - {y})"]


class Editor:
    def __init__(self, seed, problem):
        self.rng = random.Random(f"additions {seed}")
        self.problem = problem
        self.states, self.controls = self.problem["states"], self.problem["controls"]
        self.h = self.problem["horizon"] / self.problem["steps"]

    def fill(self, *templates):
        rng, states = self.rng, list(self.states)
        names = {"x": rng.choice(states), "y": rng.choice(states), "u": rng.choice(list(self.controls))}
        return rng.choice(templates).format(a=round(rng.uniform(0.1, 1.2), 3) + 1e-4, **names)

    def add(self, key, formula, entry=None):
        entry = self.problem if entry is None else entry
        entry[key] = f"{entry.get(key, 0)} + {formula}"

    def drive(self, formula):
        entry = self.rng.choice(list(self.states.values()))
        entry = entry.get("terms", [entry])[0]
        self.add(next(key for key in ("derivative", "integrand", "next") if key in entry), f"0.4*{formula}", entry)

    def implicit(self):
        self.problem |= {"scheme": "implicit", "substeps": 3, "horizon": 1}
        self.problem["running_cost"] = self.fill("({x} - {a}*t)^2 + {x}*{u}")
        self.h = 1 / self.problem["steps"]
        for entry in self.states.values():
            for term in entry.get("terms", [entry]):
                mixed = ["sin((t-s)*{x} + {u})", "{u}*exp(s - t) - {x}"] if "integrand" in term else []
                term["derivative" if "derivative" in term else "integrand"] = f"0.5*({self.fill(*GENTLE, *mixed)})"

    def discrete(self):
        if self.problem["scheme"] != "implicit":
            self.problem["scheme"] = "discrete"

    def start(self):
        self.problem["start"] = self.rng.choice([0.3, 2])

    def caputo(self):
        self.states["w"] = {"initial": 0.2, "order": 1.5, "derivative": self.fill("{u} - 0.3*caputo(w, 0.7) - {x}")}
        self.drive("caputo(w, 1.0)")

    def next(self):
        formula = self.fill("0.6*n + {u}", "{x} - n*{u}*cos(t)", "where(n > {a}, 0.1, n + {u} + 1)")
        self.states["n"] = {"initial": 0.4, "next": formula}
        self.drive("n")

    def delays(self):
        self.drive(self.fill(*DELAYS))
        key = self.rng.choice(["running_cost", "terminal_cost", "step_cost"])
        self.add(key, self.fill(*DELAYS).replace("abs(", "0.1 + abs("))

    def totals(self):
        self.add("terminal_cost", self.fill(*TOTALS))
        if self.rng.random() < 0.5:
            self.problem["terminal_constraints"] = [self.fill(*TOTALS) + self.fill(" <= {a}")]

    def events(self):
        rng, problem = self.rng, self.problem
        count = problem["steps"] * problem["substeps"]

        def times(last):
            points = rng.sample(range(last + 1), min(rng.choice([1, 2, 3]), last))
            return [problem.get("start", 0) + problem["horizon"] * point / count for point in points]

        jumping = [name for name in self.states if name != "w"]
        problem["events"] = [
            {"at": times(count - 1), "jump": {rng.choice(jumping): self.fill("{a}*{u}", "{u} - 0.5*{y}", "prev({x})")}},
            {
                "at": times(count),
                "jump": {rng.choice(jumping): self.fill("-0.3*{x}", "0.1*t")},
                "cost": self.fill("{x}"),
            },
            {"at": times(count - 1), "constraints": [self.fill("{x} + {u} >= -{a}")], "cost": self.fill("{u}*{y}")},
        ]

    def dwell(self):
        for entry in self.controls.values():
            count = len(entry["values"]) if "values" in entry else 0
            entry.pop("min_dwell", None)
            if count:
                entry["min_dwell"] = [self.rng.choice([None, 1.5 * self.h, 2 * self.h]) for _ in range(count)]
            longest = [self.rng.choice([None, 2 * self.h, 3.5 * self.h]) for _ in range(count)]
            entry["max_dwell"] = longest or 2 * self.h

    def step_response(self):
        response = self.fill("{a}*sqrt(t-s)", "0.3 + log1p(t-s)", "-expm1(-{a}*(t-s))", "(t - s)/(1 + t)", "pulse(t-s)")
        term = {"step_response": response, "integrand": self.fill("{u} - 0.2*{x}", "{u}*cos(t)")}
        self.states["creep"] = {"initial": 0.1} | self.rng.choice(
            [term, {"terms": [term, {"integrand": "-0.3*creep"}]}]
        )
        self.drive("tanh(creep)")

    def two_arguments(self):
        rng, is_gentle = self.rng, self.problem["scheme"] == "implicit"
        at = [[-2.137, 0.2137, 1.137, 4.137], [-3.137, 0.4137, 3.137]][:: rng.choice([1, -1])]
        table = {"at": at, "values": [[round(rng.uniform(-0.5, 0.5), 2) for _ in at[1]] for _ in at[0]]}
        others = [{}, {"outside": 0.3}, {"interpolation": "hold", "outside": "hold"}]
        table |= rng.choice([{"outside": "hold"}] + ([] if is_gentle else others))
        self.problem["tables"] = self.problem["tables"] | {"sheet": table}
        self.drive(self.fill("sheet({x}, {u})", "{u}*sheet(cos(3*s), {x})", "sheet({x}, {y} - {a})"))
        self.add("running_cost", self.fill("sheet({y}, {x}*{u})", "sheet({u}, sin(t))"))

    def special_functions(self):
        """In the cost, some are taken outside their domains."""
        self.drive(f"0.5*{self.fill(*SPECIAL)}")
        self.add("running_cost", self.fill(*SPECIAL, "lgamma({x} + {a})", "atanh({a}*{x}/3)", "acosh(2 + {x})"))

    def algebraic(self):
        """It comes after the other features that name states, since those may not name an algebraic one."""
        rng, states = self.rng, {}
        for name, equation in rng.choice(EQUATIONS).items():
            states[name] = {"initial": 1, "equation": self.fill(equation)}
        self.drive(rng.choice(["z", "z*cos(s)", "delayed(z, h)", "delayed(z, 0.37*h)"]))
        self.add("running_cost", self.fill("(z - {a})^2"))
        self.add("terminal_cost", rng.choice(["0.2*z", "0.2*prev(z)", "0.1*peak(z)", "integral(z^2)"]))
        if rng.random() < 0.5:
            self.problem["constraints"] = [*self.problem.get("constraints", []), self.fill("z <= 1.8 + {a}")]
        self.problem["states"] = states | self.states

    def changes_at(self):
        """Some of the times lie beyond the horizon."""
        entries, steps = list(self.controls.values()), self.problem["steps"]
        for entry in self.rng.sample(entries, self.rng.randint(1, len(entries))):
            chosen = self.rng.sample(range(-1, steps + 1), (steps + 3) // 2)
            entry["changes_at"] = [self.problem.get("start", 0) + step * self.h for step in chosen]

    def unknowns(self):
        problem = self.problem
        problem["unknowns"] = {"p": {"min": 0.1, "max": 0.9, "levels": 3}}
        self.rng.choice([entry for name, entry in self.states.items() if name != "w"])["initial"] = "p"
        self.add("terminal_cost", "0.3*(p - 0.4)^2")
        if "events" not in problem and not any("changes_at" in entry for entry in self.controls.values()):
            problem["unknowns"]["q"] = {"values": [problem["horizon"], 0.8 * problem["horizon"]]}
            problem["horizon"] = "q"


FEATURES = [
    "implicit", "discrete", "start", "caputo", "next", "step_response", "delays", "totals", "events", "dwell",
    "algebraic", "changes_at", "unknowns", "two_arguments", "special_functions",
]  # fmt: skip


def random_features(seed, most=100, without=()):
    """Each seed has one feature for certain, and a few others."""
    editor = Editor(seed, tame_problem(seed, most))
    for number, feature in enumerate(FEATURES):
        if (editor.rng.random() < 0.25 or number == seed % len(FEATURES)) and feature not in without:
            getattr(editor, feature)()
    if editor.rng.random() < 1 / 3:
        editor.rng.choice(HAZARDS)(editor.problem, editor.rng)
    return editor.problem


def with_a_past(seed):
    problem, rng = tame_problem(seed, 40), random.Random(f"past {seed}")
    problem["states"]["z"] = {"initial": 0.1, "kernel": "(t-s)^(-0.4)", "integrand": "0.3*u - 0.2*delayed(x, 0.37)"}
    problem["running_cost"] += " + (z - 0.3)^2"
    for entry in problem["states"].values():
        entry["before"] = rng.choice([0.25, "0.3 + 0.2*sin(3*t)"])
    for entry in problem["controls"].values():
        entry["before"] = 1 if "min_dwell" in entry else rng.choice([1, "0.5 + 0.4*cos(t)", "t >= -0.43"])
    return problem | {"past": rng.choice([0.6, 0.9])}
