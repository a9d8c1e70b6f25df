"""The moments of a block's features over its samples, for Newton's system in `newton_system.py`."""

import numpy as np

from ... import clock
from ...arrays import Floats, Ints
from .gaussians import WEIGHT
from .paths import gibbs_weights, soft_minimum
from .samples import Nodes

CAUTION = 0.5  # the weight, in Newton's matrix, of samples that are not yet near the minimum


def products_of(parts: int) -> Ints:
    """Return the pairs a ≤ b, as two rows."""
    return np.array(np.triu_indices(parts))


class Moments:
    def __init__(self, e: Floats, products: Ints, nodes: Nodes, groups: Floats, temperature: float) -> None:
        """`e` is points × parts × samples, and `groups` is points × groups: the Gibbs weight of each."""
        self._products, self._pull, self.groups, rest = products, nodes.pull, groups, nodes.rest
        slack = (rest - soft_minimum(rest, temperature)[..., None]) / temperature
        slack = np.nan_to_num(slack, nan=np.inf, posinf=np.inf)
        self._within = gibbs_weights(slack)
        self._features = np.concatenate([e, e[:, products[0]] * e[:, products[1]]], axis=1)
        clock.spend(3e-4 + 8e-9 * self._features.size + 3e-8 * rest.size)
        by_group = self._features.reshape(len(e), -1, *rest.shape[1:])
        self.of_groups = np.einsum("jfgs,jgs->jfg", by_group, self._within)
        """Points × features × groups: the mean for each group, less that for all."""
        self._mean = np.einsum("jfg,jg->jf", self.of_groups, groups)
        self.of_groups -= self._mean[..., None]
        self._features -= self._mean[..., None]
        self._slack = (slack - np.log(groups + 1e-300)[..., None]).reshape(len(e), -1)

    def pull(self) -> Floats:
        """Return the gradient of the soft minimum, and of the nodes' barrier, with the sign reversed."""
        return self._mean + (0.0 if self._pull is None else self._features @ self._pull)

    @property
    def variances(self) -> Floats:
        """The mean of each e(a)², as points × parts."""
        parts = self._features.shape[1] - self._products.shape[1]
        return np.abs(self._mean[:, parts:][:, self._products[0] == self._products[1]])

    def covariance(self, ridges: Floats) -> Floats:
        """Return that within the groups, as points × features × features, with each point's ridge for the products.

        A soft minimum does not feel a sample until a step has gone far past it. So each also gets the weight of a
        logarithmic barrier, which keeps steps within the slack.
        """
        features, least = self._features, self._slack.min(axis=1, keepdims=True)
        weights = (self._within * self.groups[..., None]).reshape(len(features), -1)
        if self._pull is None:
            weights += CAUTION * np.exp(-least) / (1 + self._slack - least) ** 2
        matrices = (features * weights[:, None]) @ features.transpose(0, 2, 1)
        matrices -= (self.of_groups * self.groups[:, None]) @ self.of_groups.transpose(0, 2, 1)
        if self._pull is not None:
            centred = features.reshape(len(features), -1, *self._within.shape[1:]) - self.of_groups[..., None]
            spread = (centred * np.sqrt(self._within)[:, None]).reshape(features.shape)
            matrices += WEIGHT * spread @ spread.transpose(0, 2, 1)
        places = np.arange(features.shape[1] - self._products.shape[1], features.shape[1])
        matrices[:, places, places] += ridges[:, None] * np.where(self._products[0] == self._products[1], 2.0, 1.0)
        return matrices
