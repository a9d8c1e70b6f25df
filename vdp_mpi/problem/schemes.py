"""The schemes, as patterns of evaluation points. To add one, add a row to SCHEMES."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Node:
    """One of the evenly spaced points of an integration step. The first is the step's left end, a grid point."""

    span: float
    """The integrand taken here stands for this share of the step, from its left end."""
    lasting: bool
    """Whether it counts for every later point, and the running cost is taken here; if not, only for the next point."""
    implicit: bool = False
    """Whether the integrand takes the states that the step ends with, and the time in its middle."""


SCHEMES = {
    "euler": (Node(1.0, True),),  # (3.1) and (3.3)
    "midpoint": (Node(0.5, False), Node(1.0, True)),
    "discrete": (Node(1.0, True),),  # (2.1): the grid is the model
    "implicit": (Node(1.0, True, implicit=True),),
}
