"""What a plant might report of a random problem: the controls that were applied, and some measured states."""

from oracles.brute import Brute


def metered_history(problem, rng):
    """Some steps of a control that keeps the rules, a little off its levels. None if no control keeps them."""
    rules_alone = Brute({key: problem[key] for key in problem.keys() & {"start", "horizon", "steps", "controls"}})
    if not rules_alone.histories:
        return None
    history = rules_alone.histories[rng.integers(len(rules_alone.histories))][
        : rng.integers(1, max(problem["steps"], 2))
    ]
    values = rules_alone.levels[list(history)]
    return values + rng.uniform(0.02, 0.04, values.shape) * rng.choice([-1, 1], values.shape)


def some_measured(problem, rng):
    names = [name for name, entry in problem["states"].items() if "equation" not in entry]
    return {name: rng.uniform(0.2, 0.6) for name in names if rng.random() < 0.4}
