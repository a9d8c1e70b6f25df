"""A fixed, varied sample of histories, to learn the sizes that a problem's numbers take."""

import numpy as np

from ..arrays import Ints
from .form import Discrete

CONSTANT = 9  # probes that hold one level throughout
LEAST, MOST = 6, 64
WORK = 4e8  # multiply-adds for one batch: a fraction of a second


def affordable(discrete: Discrete, most: int) -> int:
    """How many histories the plain simulator can take at once."""
    each = discrete.grid.last * (discrete.grid.last + 200) * len(discrete.terms)
    return int(np.clip(WORK / max(each, 1), LEAST, most))


def probes(discrete: Discrete) -> Ints:
    """Stages × probes. Each mixes three levels in its own proportions and at its own pace. The rules are ignored."""
    count, steps, level_count = affordable(discrete, MOST), discrete.steps, discrete.levels.shape[1]
    rng = np.random.default_rng(0)
    constant = np.unique(np.linspace(0, level_count - 1, min(CONSTANT, count // 3)).round().astype(int))
    histories = [np.full(steps, level) for level in constant]
    while len(histories) < count:
        levels = np.resize(rng.choice(level_count, min(level_count, 3), replace=False), 3)
        runs = int(np.ceil(steps ** rng.uniform(0.3, 1)))
        taken = rng.choice(levels, runs, p=rng.dirichlet(np.ones(3)))
        histories.append(taken[np.arange(steps) * runs // steps])
    return np.array(histories).T
