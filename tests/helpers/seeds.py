"""How many random cases the property tests take. SEEDS=10 runs ten times as many, and FIRST_SEED moves them on."""

import os

FACTOR, FIRST = float(os.environ.get("SEEDS", 1)), int(os.environ.get("FIRST_SEED", 0))


def seeds(first, count):
    return range(FIRST + first, FIRST + first + round(FACTOR * count))
