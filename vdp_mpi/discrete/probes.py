"""A fixed, varied sample of histories, for warnings and estimates. What is admissible never depends on it.

Stored runs are recognised by what these histories give, so the sample must stay as it is.
"""

import numpy as np

from ..arrays import Ints, spread
from .form import Discrete

CONSTANT = 9  # probes that hold one level throughout
LEAST, MOST = 6, 64
MOST_AROUND, MOST_NEIGHBOURS = 2048, 128
WORK = 4e8  # multiply-adds for one batch: a fraction of a second


def affordable(discrete: Discrete, most: int) -> int:
    """Return how many histories, up to `most`, the plain simulator can take in a fraction of a second."""
    each = discrete.grid.last * (discrete.grid.last + 200) * len(discrete.terms)
    return int(np.clip(WORK / max(each, 1), LEAST, most))


def probes(discrete: Discrete) -> Ints:
    """Return the sample, of shape (stages, probes). It ignores the rules.

    The first probes are constant. Each of the others mixes three levels, in its own proportions and at its own pace.
    """
    count = affordable(discrete, MOST)
    steps = discrete.steps
    level_count = discrete.levels.shape[1]
    rng = np.random.default_rng(0)
    constant = spread(level_count, min(CONSTANT, count // 3))
    histories = [np.full(steps, level) for level in constant]
    while len(histories) < count:
        levels = np.resize(rng.choice(level_count, min(level_count, 3), replace=False), 3)
        runs = int(np.ceil(steps ** rng.uniform(0.3, 1)))
        taken = rng.choice(levels, runs, p=rng.dirichlet(np.ones(3)))
        histories.append(taken[np.arange(steps) * runs // steps])
    return np.array(histories).T


def around(discrete: Discrete, histories: list[Ints]) -> Ints:
    """Return a batch of shape (stages, histories) that starts with the given ones.

    Then come all others that keep the rules, if they are few; or else some that differ from these in a stage or two.
    """
    rules, steps = discrete.rules, discrete.steps
    count = affordable(discrete, MOST_AROUND)
    given = np.array(histories[:count]).T
    others, modes = np.zeros((0, 1), int), np.zeros(1, int)
    while len(others) < steps and rules.degree[modes].sum() <= count:
        parents, levels, modes = rules.moves(modes)
        others = np.vstack([others[:, parents], levels])
    if len(others) < steps:
        rng = np.random.default_rng(0)
        count = min(count, MOST_NEIGHBOURS)
        others = given[:, rng.integers(given.shape[1], size=count)]
        for changed in np.arange(count), np.arange(0, count, 2):
            others[rng.integers(steps, size=len(changed)), changed] = rng.integers(rules.level_count, size=len(changed))
        modes = np.zeros(count, int)
        for levels in others:
            modes = rules.after(modes, levels)
        others = others[:, modes >= 0]
    return np.hstack([given, others])
