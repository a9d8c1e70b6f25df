"""Lower bounds on the cost. Multipliers are chosen by heuristics; every number that is used is rigorous."""
