"""Lower bounds on the cost, by Lagrangian relaxation. Heuristics choose the multipliers; the bounds are rigorous.

Read `lure.py` first, for the form of the problem and its words, then `multipliers.py` and `lagrangian.py`.
"""
