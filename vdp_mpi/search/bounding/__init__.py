"""Lower bounds on the cost. Prices are chosen by heuristics; every number that is used is rigorous."""
