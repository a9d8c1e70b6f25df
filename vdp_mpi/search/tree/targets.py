"""The target of the next pass of the tree.

A finished pass proves that nothing costs less than its target, so the lower bound rises while memory stays flat. A
target of inf stands for the incumbent's cost, and that pass is the proof.
"""

import math

FEW_NODES = 1e5  # a pass this small takes no time
LEAST_STRETCH, MOST_STRETCH = 0.3, 2  # limits on the ratio of one step between targets to the step before
NEARLY = 1.6  # a gap under this many steps is closed at once

Pass = tuple[float, int]
"""A pass's target, and the number of nodes that it has walked."""


def next_target(floor: float, cost: float, passes: list[Pass], growth: float) -> float:
    """Return a target between the lower bound `floor` and the incumbent's `cost`, or inf for the final pass.

    It is chosen so that the pass should have about `growth` times the nodes of the last, or a few times
    `FEW_NODES` if that is more. A pass that aims too high would never end, and so prove nothing.
    """
    gap = cost - floor
    step = _step(gap, passes, growth)
    return floor + step if 1e-6 * gap < NEARLY * step < gap < math.inf else math.inf


def _step(gap: float, passes: list[Pass], wanted: float) -> float:
    if not passes:
        return gap / 4
    if len(passes) == 1 or passes[-1][0] <= passes[-2][0]:
        return gap / 8
    (earlier_target, earlier_nodes), (target, nodes) = passes[-2:]
    growth, wanted = max(nodes / max(earlier_nodes, 1), 1.01), max(wanted, 3 * FEW_NODES / max(nodes, 1))
    stretch = min(max(math.log(wanted) / math.log(growth), LEAST_STRETCH), MOST_STRETCH)
    return (target - earlier_target) * stretch
