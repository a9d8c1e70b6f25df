"""Tuning quadratic multipliers. The bound is concave in them, and we follow the central path of

    least Σ q(j) + (τ/2)·log det H + Σ soft minimum of Φ(j) − q(j), at temperature τ

by damped Newton steps as τ falls. Its gradient is a difference of moments of y(j): those of a Gaussian v with mean v*
and covariance τ·H⁻¹, less those of the samples, weighted by exp(−(Φ − q)/τ). All of this is heuristic.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from ... import clock
from ...arrays import Floats
from ..jobs import checkpoint
from .convex import FLOP, AffineMap, total
from .coordinates import Coordinates
from .multipliers import Multipliers
from .samples import Samples

COOLING = 4  # τ falls by this, and only on the path: leaving it early stalls for good
END = 0.1  # the path ends when τ for each point comes to this share of the gap that is left
NEAR = 0.05  # a foreseen gain under this many τ for each point counts as on the path
FLATTERY = 0.2  # and so do samples whose minima fall by under this many τ in an exchange
MOST_STEPS, MOST_EXCHANGES = 4, 12  # before new samples are drawn; and at one τ
TO_EDGE = 0.7  # a step goes at most this share of the way to a singular H, near which Newton's method crawls
CAUTION = 0.5  # the weight, in Newton's matrix, of samples that are not yet near the minimum
RIDGE = 1e-7  # multipliers on an identity, such as g = x + u, would grow without end
DAMPING = 1e-7  # keeps each point's own block from being singular


@dataclass(frozen=True)
class _Point:
    """The objective at some multipliers, with what its derivatives need."""

    multipliers: Multipliers
    matrix: Floats
    factor: Floats
    mean: Floats
    """y at v*."""
    rest: Floats
    """Φ − q at the samples."""
    convex: float


class Tuner:
    def __init__(
        self, coordinates: Coordinates, samples: Samples, start: Multipliers, gap: float, unknowns: int
    ) -> None:
        """`gap` is the size of what there is to gain. There will be about `unknowns` second-order multipliers."""
        self.samples = samples
        centre, scale = _standardised(coordinates, samples)
        self.affine = AffineMap(coordinates, centre, scale)
        self.temperature = gap / coordinates.points
        self._smallest_gain = 1e-7 * gap
        self._length = 1 / 16
        used = np.flatnonzero(scale.any(axis=0))
        self._first, self._second = np.array(list(combinations_with_replacement(used, 2))).T
        self._hats = _hats(coordinates, unknowns // len(self._first))
        multipliers = start.rescaled(centre, scale)
        assert multipliers.quadratic is not None
        quadratic = multipliers.quadratic + 2 * self.temperature * np.eye(scale.shape[1]) * (scale > 0)[:, None]
        multipliers = replace(multipliers, quadratic=quadratic)
        spread = np.mean(np.std(samples.cost, axis=1, where=np.isfinite(samples.cost)))
        self._ridge = RIDGE / max(self.temperature, spread)
        self._now = self._at(multipliers, self.affine.gram(quadratic), samples.cost - multipliers.at(samples.z))

    @property
    def multipliers(self) -> Multipliers:
        return self._now.multipliers

    @property
    def estimate(self) -> float:
        """The bound, if the samples held every minimum."""
        return self._now.convex + float(self._now.rest.min(axis=1).sum())

    def path(self, incumbent_cost: Callable[[], float]) -> Iterator[None]:
        """Follow it to its end. It yields whenever the samples are fresh, and the estimate is thus of some worth."""
        while True:
            yield from self._centre()
            best_cost = incumbent_cost()
            left = best_cost - self.estimate if best_cost < np.inf else abs(self.estimate)
            if not self.temperature * len(self._now.mean) > max(END * left, self._smallest_gain):  # NaN ends it too
                return
            self.temperature /= COOLING
            self._length = 1 / 16

    def _centre(self) -> Iterator[None]:
        """Reach the path at this temperature, with samples that no longer flatter the bound."""
        for _ in range(MOST_EXCHANGES):
            for _ in range(MOST_STEPS):
                checkpoint()
                on_path = self._step() < NEAR * self.temperature * len(self._now.mean)
                if on_path:
                    break
            fall = self.samples.exchange(self.multipliers, self.temperature)
            self._now = replace(self._now, rest=self.samples.cost - self.multipliers.at(self.samples.z))
            yield
            if on_path and fall.mean() < FLATTERY * self.temperature:
                return

    def _at(self, multipliers: Multipliers, matrix: Floats, rest: Floats) -> _Point:
        factor = linalg.cholesky(matrix, lower=True, check_finite=False)
        best = -linalg.cho_solve((factor, True), self.affine.slope(multipliers, self.affine.b), check_finite=False)
        mean = self.affine.a @ best + self.affine.b
        return _Point(multipliers, matrix, factor, mean, rest, total(multipliers, mean))

    def _objective(self, point: _Point) -> float:
        tau, least = self.temperature, point.rest.min(axis=1, keepdims=True)
        soft = least.sum() - tau * np.log(np.exp((least - point.rest) / tau).sum(axis=1)).sum()
        size = (point.multipliers.linear**2).sum() + (self._coefficients(point.multipliers) ** 2).sum()
        return float(point.convex + tau * np.log(np.diag(point.factor)).sum() + soft - self._ridge * size / 2)

    def _coefficients(self, multipliers: Multipliers) -> Floats:
        """Of the products y(a)·y(b) with a ≤ b."""
        assert multipliers.quadratic is not None
        return multipliers.quadratic[:, self._first, self._second] / np.where(self._first == self._second, 2, 1)

    def _step(self) -> float:
        """One damped step. Returns the gain that Newton's model foresaw, or 0 if there was none to be had."""
        now = self._now
        about_mean, coefficients, gain = self._direction()
        quadratic = np.zeros((*about_mean.shape, about_mean.shape[1]))
        quadratic[:, self._first, self._second] = coefficients
        quadratic += quadratic.transpose(0, 2, 1).copy()
        change = replace(
            now.multipliers, linear=about_mean - np.einsum("jab,jb->ja", quadratic, now.mean), quadratic=quadratic
        )
        matrix = self.affine.gram(quadratic)
        paid = change.at(self.samples.z)
        before = self._objective(now)
        for length in min(4 * self._length, 1) * 0.5 ** np.arange(25):
            linear = now.multipliers.linear + length * change.linear
            multipliers = replace(
                now.multipliers, linear=linear, quadratic=now.multipliers.quadratic + length * quadratic
            )
            clock.spend(2e-4 + FLOP * len(matrix) ** 3 + 1e-8 * (matrix.size + paid.size))
            try:
                linalg.cholesky(TO_EDGE * now.matrix + length * matrix, check_finite=False)
                point = self._at(multipliers, now.matrix + length * matrix, now.rest - length * paid)
            except linalg.LinAlgError:
                continue
            if self._objective(point) > before + 0.1 * length * gain:
                self._now = point
                self._length = length
                return gain
        return 0.0

    def _local_terms(self) -> tuple[Floats, Floats]:
        """The gradient and minus the Hessian of the soft minima and the ridge, for each point alone.

        The unknowns are the coefficients of e = y − mean, and then those of the products e(a)·e(b).
        """
        now = self._now
        first = self._first
        second = self._second
        slack = (now.rest - now.rest.min(axis=1, keepdims=True)) / self.temperature
        weights = np.exp(-slack)
        heaviest = 1 / weights.sum(axis=1, keepdims=True)
        weights *= heaviest
        e = now.multipliers.scaled(self.samples.z) - now.mean[..., None]
        features = np.concatenate([e, e[:, first] * e[:, second]], axis=1)
        clock.spend(1e-3 + 8e-9 * features.size)
        exact = (features @ weights[..., None])[..., 0]
        features -= exact[..., None]
        # A soft minimum does not feel a sample until a step has gone far past it. This keeps steps within the slack.
        weights += CAUTION * heaviest / (1 + slack) ** 2
        hessian = (features * weights[:, None]) @ features.transpose(0, 2, 1) / self.temperature
        # The ridge is on the coefficients of y, which these unknowns change through `to_plain`.
        to_plain = np.tile(np.eye(features.shape[1]), (len(e), 1, 1))
        products = e.shape[1] + np.arange(len(first))
        to_plain[:, first, products] -= now.mean[:, second]
        to_plain[:, second, products] -= now.mean[:, first]
        plain = np.hstack([now.multipliers.linear, self._coefficients(now.multipliers)])
        gradient = -exact - self._ridge * np.einsum("jab,ja->jb", to_plain, plain)
        return gradient, hessian + self._ridge * to_plain.transpose(0, 2, 1) @ to_plain

    def _direction(self) -> tuple[Floats, Floats, float]:
        """Newton's step and its gain. The first-order unknowns are eliminated through a system the size of H."""
        now = self._now
        affine = self.affine
        tau = self.temperature
        count = now.mean.shape[1]
        root = linalg.solve_triangular(now.factor, affine.flat.T, lower=True, check_finite=False)
        root = root.T.reshape(affine.a.shape)
        clock.spend(FLOP * root.size * root.shape[2])
        own = root @ root.transpose(0, 2, 1)  # the covariance of y(j), over τ
        gradient, hessian = self._local_terms()
        of_linear, of_products = gradient[:, :count], gradient[:, count:] + tau * own[:, self._first, self._second]
        inverse = np.linalg.inv(hessian[:, :count, :count] + DAMPING * own * np.eye(count))
        tie = inverse @ hessian[:, :count, count:]
        alone = np.einsum("jab,jb->ja", inverse, of_linear)
        inner = _cholesky(now.matrix + affine.gram(inverse))
        pushed = self._to_knots(tie.transpose(0, 2, 1) @ affine.a)
        pushed = linalg.solve_triangular(inner, pushed.reshape(-1, len(inner)).T, lower=True, check_finite=False)
        clock.spend(FLOP * pushed.size * (len(inner) + pushed.shape[1]) + 1e-8 * pushed.size)
        pulled = linalg.solve_triangular(inner, affine.flat.T @ alone.ravel(), lower=True, check_finite=False)
        local = hessian[:, count:, count:] - hessian[:, count:, :count] @ tie
        system = self._second_order_system(root, local) + pushed.T @ pushed
        right = self._to_knots(of_products - np.einsum("jak,ja->jk", tie, of_linear)).ravel() + pushed.T @ pulled
        at_knots = linalg.cho_solve((_cholesky(system), True), right, check_finite=False)
        products = at_knots.reshape(-1, len(self._first))
        products = products if self._hats is None else self._hats @ products
        moved = linalg.solve_triangular(inner, pulled - pushed @ at_knots, lower=True, trans="T", check_finite=False)
        linear = alone - np.einsum("jab,jb->ja", inverse, affine.a @ moved) - np.einsum("jak,jk->ja", tie, products)
        return linear, products, float((linear * of_linear).sum() + (products * of_products).sum())

    def _to_knots(self, by_point: Floats) -> Floats:
        return by_point if self._hats is None else np.tensordot(self._hats, by_point, (0, 0))

    def _second_order_system(self, root: Floats, local: Floats) -> Floats:
        """The barrier's part, by Isserlis's theorem for the fourth moments of a Gaussian, plus each point's own."""
        points, count, _ = root.shape
        by_part = root.transpose(1, 0, 2).reshape(count * points, -1)
        covariance = (by_part @ by_part.T).reshape(count, points, count, points)
        clock.spend(FLOP * len(by_part) * by_part.size)
        pairs = list(zip(self._first, self._second))
        knots = points if self._hats is None else self._hats.shape[1]
        system = np.empty((knots, len(pairs), knots, len(pairs)))
        for (r, (a, b)), (s, (c, d)) in combinations_with_replacement(enumerate(pairs), 2):
            clock.spend(2e-5 + 6e-9 * points**2 + (0 if self._hats is None else 4 * FLOP * points**2 * knots))
            block = covariance[a, :, c] * covariance[b, :, d]
            block += covariance[a, :, d] * covariance[b, :, c]
            block *= self.temperature
            block.flat[:: points + 1] += local[:, r, s]
            block = block if self._hats is None else self._hats.T @ block @ self._hats
            system[:, r, :, s], system[:, s, :, r] = block, block.T
        return system.reshape(knots * len(pairs), -1)


def _cholesky(matrix: Floats) -> Floats:
    """Of a matrix that round-off may have left a little short of positive definite."""
    clock.spend(FLOP * len(matrix) ** 3 / 2 + 8e-9 * matrix.size)
    diagonal = np.diag(matrix).copy()
    for lift in 1e-12, 1e-8, 1e-4:
        np.fill_diagonal(matrix, np.abs(diagonal) * (1 + lift) + 1e-300)
        try:
            return linalg.cholesky(matrix, lower=True, check_finite=False)
        except linalg.LinAlgError:
            continue
    raise linalg.LinAlgError("Newton's matrix is not positive definite")


def _standardised(coordinates: Coordinates, samples: Samples) -> tuple[Floats, Floats]:
    """The centre and the scale that give y a mean of 0 and a spread of 1 over the admissible samples."""
    good = np.isfinite(samples.cost)[:, None]
    centre = np.mean(samples.z, axis=2, where=good)
    spread = np.std(samples.z, axis=2, where=good)
    usual = np.median(spread, axis=0)
    usual = np.where(usual > 1e-9 * np.abs(centre).max(axis=0), usual, np.abs(samples.z).max(axis=(0, 2)))
    spread = np.maximum(spread, 0.05 * np.where(usual > 0, usual, 1.0))
    return centre, coordinates.dualised / spread


def _hats(coordinates: Coordinates, knots: int) -> Floats | None:
    """Points × knots: piecewise linear in time for each place in a stage, T apart. None if every point is a knot."""
    grid, points = coordinates.discrete.grid, np.arange(coordinates.points - 1)
    if knots >= 0.7 * coordinates.points:
        return None
    period = grid.per_stage if knots >= 4 * grid.per_stage else grid.per_step
    times = np.linspace(0, len(points) // period - 1, min(max(knots // period, 2), len(points) // period))
    hats = np.array([np.interp(points // period, times, row) for row in np.eye(len(times))])
    hats = np.concatenate([hats * (points % period == place) for place in range(period)])
    return linalg.block_diag(hats.T, [[1.0]])
