"""Whether the integration steps are too long for the equation.

Both schemes are explicit. Where the spectral radius of W[q+1, q]·∂g/∂x is above 1, a step overshoots, and a little
further up it is unstable. The winner may then be just the control that leaves the state at rest, which replays
perfectly. So the replay cannot show this.
"""

import numpy as np

from ..discrete import Trajectory
from ..formula import Program, differentiate

SAMPLES = 32
TOO_LONG = 1.1


@np.errstate(all="ignore")
def stiffness(path: Trajectory) -> float:
    """The radius that a quarter of the horizon reaches. A moment, as when sqrt passes 0, is too short to do harm."""
    discrete = path.discrete
    lasting = np.flatnonzero(discrete.grid.lasting)
    points = lasting[:: -(-len(lasting) // SAMPLES)]
    gains = np.zeros((len(points), len(path.x), len(path.x)))
    for term in discrete.terms:
        states = [symbol for symbol in sorted(term.g.symbols) if symbol.kind == "state" and not symbol.lag]
        slopes = Program([differentiate(term.g, symbol) for symbol in states])
        for gain, q in zip(gains, points):
            values = slopes([np.ravel(path.value_of(symbol, q))[:1] for symbol in slopes.inputs])
            for symbol, slope in zip(states, values):
                gain[term.state, symbol.number] += discrete.by_pair[term.weights].column(q)[0] * np.ravel(slope)[0]
    radii = np.abs(np.linalg.eigvals(np.nan_to_num(gains, posinf=0, neginf=0).clip(-1e100, 1e100))).max(axis=1)
    return float(np.quantile(radii, 0.75))


def stiffness_warning(path: Trajectory) -> list[str]:
    if (radius := stiffness(path)) <= TOO_LONG:
        return []
    return [
        f"The integration steps are too long for this equation: one step changes a disturbance by {radius:.2g} times "
        'its size. A good control may look bad on this grid. Raise "substeps" until this warning goes.'
    ]
