"""Sections 1, 3 and 4: how good an answer is for the continuous problem."""
