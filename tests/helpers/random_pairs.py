"""A covering design: a few runs in which each feature or option meets each other one.

A choice of None means that the feature or the option is left out. Pairs with it need not be covered.
"""

import itertools
import random

from helpers.random_features import FEATURES as FEATURES_OF_FILES
from helpers.random_features import Editor
from helpers.random_problems import HAZARDS, TABLES

EDITS = FEATURES_OF_FILES[2:]  # the first two are schemes
SWITCH = [None, True]
FEATURES = {
    "scheme": ["euler", "midpoint", "implicit", "discrete"],
    "condition": [None, "on the state", "on the controls", "at the end", "equality at the end"],
    "memory": [None, "fractional", "kernel"],
    **dict.fromkeys(["auto substeps", "range", "max_rate", "max_switches", "step_cost", "tolerance"], SWITCH),
    **dict.fromkeys([*EDITS, *(hazard.__name__ for hazard in HAZARDS)], SWITCH),
}
OPTIONS = {
    "--method": [None, "full", "search"],
    "--backend": ["numpy", "auto", "c"],
    "--guess": [None, "guess.csv"],
    "--gap": [None, 1e-9],
    "--store-limit": [None, 0, "all"],
    "--grain": [None, 1],
    "--set": [None, "weight=0.3"],
    "--time-limit": [None, 600],
    "--work-limit": [None, 600],
    "--seed": [None, 5],
    **dict.fromkeys(["--polish", "--stages", "--verbose", "--json", "two ranks", "cut short first"], SWITCH),
    "then": [None, "query", "plan"],
}
FACTORS = FEATURES | OPTIONS
REFUSED = {frozenset([("scheme", "discrete"), ("auto substeps", True)])}
MOST_FEATURES = 13  # in one problem, since with more it is slow and seldom feasible


def pairs_in(run):
    return set(map(frozenset, itertools.combinations(run.items(), 2)))


def all_pairs():
    choices = [[(name, choice) for choice in own if choice is not None] for name, own in FACTORS.items()]
    pairs = [pair for one, other in itertools.combinations(choices, 2) for pair in itertools.product(one, other)]
    return [pair for pair in pairs if frozenset(pair) not in REFUSED]


def covering_design(seed):
    """Return runs, each a choice for every factor. Each starts from an open pair, and closes others greedily."""
    rng, runs, open_pairs = random.Random(seed), [], all_pairs()
    while open_pairs:
        run, wanted = dict(open_pairs[0]), set(map(frozenset, open_pairs))
        for name in sorted(FACTORS, key=lambda name: (-len(FACTORS[name]), rng.random())):
            run.setdefault(name, _best_choice(name, run, wanted))
        runs.append(run)
        closed = pairs_in(run)
        open_pairs = [pair for pair in open_pairs if frozenset(pair) not in closed]
    return runs


def _best_choice(name, run, wanted):
    """Return the choice that closes the most pairs. A tie goes to the first, which is the quickest to run."""
    if name in FEATURES and sum(run.get(feature) is not None for feature in FEATURES) >= MOST_FEATURES:
        return FACTORS[name][0]
    pairs = {choice: {frozenset([(name, choice), other]) for other in run.items()} for choice in FACTORS[name]}
    return max((choice for choice in pairs if not pairs[choice] & REFUSED), key=lambda c: len(pairs[c] & wanted))


def _plain_problem(run):
    state = {
        None: {"derivative": "u - 0.5*x - 0.2*x^3"},
        "fractional": {"order": 0.7, "derivative": "u - 0.5*x"},
        "kernel": {"kernel": "1/(1 + t - s)", "integrand": "u - sin(x)"},
    }[run["memory"]]
    levels = {"min": 0, "max": 1, "levels": 2} if run["range"] else {"values": [0, 1]}
    rules = ({"max_rate": 3.5} if run["max_rate"] else {}) | ({"max_switches": 1} if run["max_switches"] else {})
    problem = {
        "horizon": 1,
        "steps": 3,
        "substeps": 2,
        "scheme": run["scheme"],
        "tables": TABLES,
        "states": {"x": {"initial": 0.3137, "before": 0.2} | state},
        "controls": {"u": levels | rules},
        "running_cost": "(x - 0.6*t)^2 + 0.1*u^2",
    }
    if run["condition"] == "on the controls":
        problem |= {"controls": problem["controls"] | {"v": dict(levels)}, "constraints": ["u + v == 1"]}
    return problem


def problem_for(run, seed):
    editor = Editor(seed, _plain_problem(run))
    problem = editor.problem
    if run["scheme"] == "implicit":
        editor.implicit()
        problem["substeps"] = 2
    for name in filter(run.get, EDITS):
        getattr(editor, name)()
    if run["unknowns"]:
        problem["unknowns"]["p"]["levels"] = 2
    start = problem.get("start", 0)
    if run["condition"] == "on the state":
        problem["constraints"] = ["x <= 0.8137"]
    elif run["condition"] in ("at the end", "equality at the end"):
        end = "x >= 0.4137" if run["condition"] == "at the end" else f"3*integral(u) == T - {start}"
        problem["terminal_constraints"] = [*problem.get("terminal_constraints", []), end]
    for hazard in HAZARDS:
        if run[hazard.__name__]:
            hazard(problem, editor.rng)
    if run["step_cost"]:
        editor.add("step_cost", "0.01*(u != prev(u))")
    editor.add("terminal_cost", 30)  # the replay and "auto" substeps aim at a share of the cost, so they end sooner
    return problem | ({"tolerance": 1e-7} if run["tolerance"] else {})
