"""The maximum norm, and the ball of its dual, the ℓ₁ norm."""

from dataclasses import dataclass

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership, select
from cvxnear.model.functions.function import Function, NormBall, Numbers
from cvxnear.model.functions.jacobians import Jacobian, Slopes

SORTING_PASSES = 30  # a sort costs about this many passes over its entries


def project_on_l1_ball(v: Array, radius: float, rho: Numbers = 1.0) -> Array:
    """The z that minimises Σ rho (z − v)² subject to Σ |z| ≤ radius.

    It is v soft-thresholded at λ / rho. For the k entries with the largest rho |v|, the λ that
    makes their sum equal the radius is (Σ |v| − radius) / Σ 1/rho. The right λ is the largest.
    """
    magnitudes = np.abs(v)
    if magnitudes.sum() <= radius:
        return v
    if isinstance(rho, np.ndarray):
        order = np.argsort(magnitudes * rho)[::-1]
        excesses = magnitudes[order].cumsum() - radius
        threshold = (excesses / (1 / rho[order]).cumsum()).max() / rho
    else:
        excesses = np.sort(magnitudes)[::-1].cumsum() - radius
        threshold = (excesses / np.arange(1, v.size + 1)).max()
    return v - np.clip(v, -threshold, threshold)


def l1_ball_slopes(v: Array, radius: float, rho: Numbers = 1.0) -> Slopes:
    """The derivative of `project_on_l1_ball`, for changes that are multiplied by √rho.

    Outside the ball it projects on the face that has the signs of the result.
    """
    if np.abs(v).sum() <= radius:
        return Slopes(np.full(v.size, float(radius > 0)))
    normal = np.sign(project_on_l1_ball(v, radius, rho)) * rho**-0.5
    return Slopes(1.0 * (normal != 0), -1 / (dense.dot(normal, normal) or np.inf), normal)


def _in_metric(slopes: Slopes, rho: Numbers) -> Jacobian:
    """The derivative that acts as `slopes` on changes that are multiplied by √rho."""
    roots = rho**0.5
    return Jacobian(lambda dv: slopes(roots * dv) / roots)


def _absolute_value_bounds(bound_of_entry: Array) -> Membership:
    """The inequalities −u[k] ≤ z[i] ≤ u[k] with k = bound_of_entry[i], which must ascend."""
    count = bound_of_entry.size
    width = count + bound_of_entry[-1] + 1
    z_and_u = np.column_stack([np.arange(count), count + bound_of_entry])
    signs = np.repeat([[1.0, 1.0], [-1.0, 1.0]], count, axis=0)  # z + u ≥ 0, then −z + u ≥ 0
    return Membership(Kind.NONNEGATIVE, select(np.tile(z_and_u, (2, 1)), width, signs))


@dataclass(frozen=True)
class MaxNorm(Function):
    """weight · max |z|."""

    weight: float
    takes_uneven_rho = True

    def prox(self, v: Array, rho: Numbers) -> Array:
        """By Moreau's identity, v − y / rho, where y projects rho v on Σ |y| ≤ weight."""
        scaled = rho * v
        y = project_on_l1_ball(scaled, self.weight, 1 / rho)
        return np.where(y == scaled, 0.0, v - y / rho)  # zeros are exact, despite rounding

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        return _in_metric(l1_ball_slopes(rho * v, self.weight, 1 / rho).complement(), rho)

    def prox_seconds(self, length: int) -> float:
        """The estimated time of one prox, which sorts its `length` entries."""
        return super().prox_seconds(length) + SORTING_PASSES * cost.PASS * length

    def value(self, z: Array) -> float:
        return self.weight * dense.largest(z)

    def typical_slope(self, size: Array) -> Numbers:
        """The typical entry of a subgradient, whose absolute values add up to `weight`."""
        return self.weight / size.size

    def epigraph(self, size: Array) -> Epigraph:
        """g(size · z) as the minimum of weight · size · t subject to |z| ≤ t."""
        return Epigraph([_absolute_value_bounds(np.zeros(size.size, int))], self.weight * size[:1])


@dataclass(frozen=True)
class SumBall(NormBall):
    """The constraint Σ |z| ≤ radius."""

    radius: float
    takes_uneven_rho = True

    def prox(self, v: Array, rho: Numbers = 1.0) -> Array:
        return project_on_l1_ball(v, self.radius, rho)

    def prox_derivative(self, v: Array, rho: Numbers) -> Jacobian:
        return _in_metric(l1_ball_slopes(v, self.radius, rho), rho)

    def prox_seconds(self, length: int) -> float:
        """The estimated time of one projection, which sorts its `length` entries."""
        return super().prox_seconds(length) + SORTING_PASSES * cost.PASS * length

    def limits(self, length: int) -> Array:
        """The magnitude of `length` equal entries on the boundary; infinity if that is zero."""
        return np.full(length, self.radius / length or np.inf)

    def dual_norm(self, y: Array) -> float:
        return dense.largest(y)

    def epigraph(self, size: Array) -> Epigraph:
        """Σ |size · z| ≤ radius, as |z| ≤ u and mean(u) ≤ radius / (count · size)."""
        count = size.size
        minus_mean = select(np.arange(count, 2 * count)[None], 2 * count, -1 / count)
        mean_bound = Membership(Kind.NONNEGATIVE, minus_mean, self.radius / (count * size[0]))
        return Epigraph([_absolute_value_bounds(np.arange(count)), mean_bound], np.zeros(count))
