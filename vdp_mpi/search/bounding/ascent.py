"""Linear multipliers for grids that are too long for Newton's method: L-BFGS on the smoothed dual function.

The unknowns are the multipliers of the blocks' arguments, from which the adjoint equation gives all the others. The
gradient is by how much the linear part, fed with the blocks' mean values, misses the blocks' mean arguments. Each
evaluation is O(N²) and stores no matrix. All of this is heuristic.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from ... import clock
from ...arrays import Floats
from ...discrete import Trajectory
from ..jobs import checkpoint
from .adjoint import adjoint
from .lure import LureForm, Role
from .multipliers import Multipliers
from .paths import soft_minimum
from .ranges import Ranges
from .samples import Samples

SAMPLES = 48  # for each block and point
ITERATIONS = 25  # the most evaluations at one temperature τ
TEMPERATURES = 0.3 * 0.3 ** np.arange(7)  # the values of τ, as shares of the gap per point


class Ascent:
    def __init__(self, ranges: Ranges, path: Trajectory | None, seed: int) -> None:
        self.ranges, self.form, rng = ranges, ranges.form, np.random.default_rng(seed)
        self.samples = [Samples(ranges, block, SAMPLES, path, rng) for block in self.form.blocks]
        spreads = [np.std(own.z, axis=2).mean(axis=0) + 0 * own.z[..., 0] for own in self.samples]
        self._units = np.concatenate([np.where(each > 1e-100, 1 / each, 0.0).ravel() for each in spreads])
        self._ends = np.cumsum([each.size for each in spreads])[:-1]

    def _multipliers(self, unknowns: Floats) -> list[Multipliers]:
        pieces = np.split(unknowns * self._units, self._ends)
        return [Multipliers.plain(each.reshape(own.z.shape[:2])) for each, own in zip(pieces, self.samples)]

    def rounds(self, gap: float) -> Iterator[list[Multipliers]]:
        """Yield better and better multipliers. `gap` is the size of what there is to gain."""
        unknowns = np.zeros(len(self._units))
        for temperature in TEMPERATURES * gap / self.form.points:
            found = optimize.minimize(
                self._negated, unknowns / temperature, (temperature,), "L-BFGS-B", True, options={"maxfun": ITERATIONS}
            )
            unknowns = np.nan_to_num(found.x * temperature)
            multipliers = adjoint(self.ranges, self._multipliers(unknowns)).multipliers
            for samples, own in zip(self.samples, multipliers):
                samples.exchange(own, temperature)
            yield multipliers

    def _negated(self, scaled: Floats, temperature: float) -> tuple[float, Floats]:
        """Return minus the dual function, and its gradient. The function and the unknowns are both in units of τ."""
        checkpoint()
        form, automaton = self.form, self.form.automaton
        multipliers, costate, constants = adjoint(self.ranges, self._multipliers(scaled * temperature))
        rests = [samples.nodes(own, temperature).rest for samples, own in zip(self.samples, multipliers)]
        minima = [soft_minimum(rest, temperature) for rest in rests]
        value = (costate * form.discrete.x0).sum() + constants[0] + form.cheapest_to_go(minima, temperature)[0, 0]
        reduced = automaton.by_key(automaton.reduced_costs(form.stage_costs(minima)[:-1], temperature), temperature)
        of_keys, means = np.vstack([np.exp(-reduced / temperature), np.eye(1, reduced.shape[1])]), []
        for block, samples, rest, least in zip(form.blocks, self.samples, rests, minima):
            stages = block.points // form.discrete.grid.per_stage
            of_groups = of_keys[stages] @ (block.group_of_key[:, None] == np.arange(block.groups))
            weights = np.nan_to_num(np.exp((least[..., None] - rest) / temperature)) * of_groups[..., None]
            clock.spend(1e-4 + 3e-8 * rest.size)
            means.append((samples.z @ weights.reshape(len(rest), -1, 1))[..., 0])
        values = _through_linear_part(form, means)
        misses = [
            np.array([values[part.quantity, part.points(block.points)] for part in block.priced]).T - mean
            for block, mean in zip(form.blocks, means)
            if mean.size
        ]
        return -float(value) / temperature, -np.concatenate([each.ravel() for each in misses]) * self._units


def _through_linear_part(form: LureForm, parts: list[Floats]) -> Floats:
    """Simulate the linear part, and return every quantity at every point.

    `parts` has an array of shape (points, parts) for each block. Each element of v is taken from the block defining it.
    """
    discrete, forms, values = form.discrete, form.forms, np.zeros(form.limits.shape[1:])
    values[: form.states], values[form.with_role(Role.ONE)] = discrete.x0, 1.0
    for block, own in zip(form.blocks, parts):
        for k in (k for k in block.entries if k < own.shape[1]):
            values[block.parts[k].quantity, block.points] = own[:, k]
    inputs = form.with_role(Role.INPUT)
    values[inputs] = values[inputs][:, form.stage_of(np.arange(form.points)) * discrete.grid.per_stage]
    terms = [(term, g) for term, g in zip(discrete.terms, form.of_terms) if not form.opaque[term.state]]
    for q in range(form.points):
        clock.spend(1e-5 + (4e-6 + 1e-9 * form.points) * len(terms))
        values[forms.quantities, q] = forms.coefficients[q] @ values[forms.read_quantities, forms.read_points[q]]
        for term, g in terms if q < discrete.grid.last else ():
            values[term.state, q + 1 :] += discrete.by_pair[term.weights].column(q) * values[g, q]
    return values
