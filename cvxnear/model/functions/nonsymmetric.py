"""The exponential and the power cone. Each projection is a root in one variable."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, cost
from cvxnear.linalg.roots import crossing
from cvxnear.model.functions.epigraph import Epigraph, Kind, Membership
from cvxnear.model.functions.function import Numbers, SizeRelations
from cvxnear.model.functions.small_cones import ConeProduct, with_geometric_mean

# A root is looked for among the logarithms up to this size. e⁻⁴⁰ is lost in rounding beside 1.
LARGEST_LOG = 40.0
# The first guess keeps this far from the ends of its bracket, where a logarithm is singular.
START_MARGIN = 0.5
# The weight of the guess that an exponent is near zero, which any other evidence outweighs.
WEAK = 0.03
# A constant y counts as this many times smaller than it is: about the largest usual exponent.
FIRMNESS = 10.0
# The NumPy operations of a projection: about 40 in each of 8 steps.
PROJECTION_OPERATIONS = 320


class NonsymmetricCones(ConeProduct):
    """Cones of three entries that are not their own duals."""

    length = 3
    is_symmetric = False

    def prox_seconds(self, length: int) -> float:
        return PROJECTION_OPERATIONS * (cost.CALL + cost.PASS * length / 3)


@dataclass(frozen=True)
class ExponentialCone(NonsymmetricCones):
    """The closure of y · exp(x / y) ≤ z with y > 0, for each consecutive (x, y, z)."""

    def even_out(self, sizes: Array) -> Array:
        """One magnitude for x and y, whose ratio is an exponent. z keeps its own, if it has one."""
        of_exponent = np.maximum(sizes[:, 0], sizes[:, 1])
        of_exponent = np.where(of_exponent > 0, of_exponent, sizes[:, 2])
        of_z = np.where(sizes[:, 2] > 0, sizes[:, 2], of_exponent)
        return np.column_stack([of_exponent, of_exponent, of_z])

    def polar_map(self, count: int) -> tuple[Array, Array]:
        """(u, v, w) is in the polar cone if (v, u, −e·w) is in this one."""
        return np.array([1, 0, 2]), np.array([1.0, 1.0, -np.e])

    def first_metric(self, sizes: Array, is_constant: Array) -> Array:
        """A constant y is held firmly, or it would give way to an exponent that is far from 0."""
        return np.where(is_constant & [False, True, False], sizes / FIRMNESS, sizes)

    def nearest_metric(self, sizes: Array) -> Array:
        """The same sizes, with that of x raised to that of y."""
        return np.column_stack([sizes[:, :2].max(axis=1), sizes[:, 1:]])

    def project(self, v: Array, sizes: Array) -> Array:
        """Project on y · exp(k x / y − s) ≤ z, for the sizes k and eˢ of x and z over y's."""
        k = sizes[:, 0] / sizes[:, 1]
        shift = _shifts(sizes)
        x, y, z = v.T
        with np.errstate(all="ignore"):
            is_inside = (y > 0) & (k * x <= y * (np.log(z / y) + shift))
            is_polar = (x > 0) & (k * y <= x * (np.log(-k * z / x) + 1 - shift))
        is_on_face = (x <= 0) & (y <= 0)
        projected = np.where(is_inside[:, None], v, 0.0)
        projected[is_on_face, 0] = x[is_on_face]
        projected[is_on_face, 2] = np.maximum(z[is_on_face], 0.0)
        is_curved = ~(is_inside | is_polar | is_on_face)
        if is_curved.any():
            curved = v[is_curved], k[is_curved], shift[is_curved]
            projected[is_curved] = _on_exponential_surface(*curved)
        return projected

    def size_relations(self, length: int) -> SizeRelations:
        """x is of the size of y. So is z, but only if nothing else says how large it is."""
        positions = self.by_cone(np.arange(length))
        weights = np.repeat([[1.0, -1.0, 0.0], [0.0, WEAK, -WEAK]], len(positions), axis=0)
        return SizeRelations(np.tile(positions, (2, 1)), weights)

    def epigraph(self, size: Array) -> Epigraph:
        """(x − s·y, y, z) in the standard cone, for the s of `project`."""
        above_diagonal = np.zeros(size.size - 1)
        above_diagonal[::3] = -_shifts(self.by_cone(size))
        rows = sp.diags_array([np.ones(size.size), above_diagonal], offsets=[0, 1], format="csr")
        return Epigraph([Membership(Kind.EXPONENTIAL, rows, length=3)])


def _shifts(sizes: Array) -> Array:
    return np.log(sizes[:, 2] / sizes[:, 1])


def _on_exponential_surface(v: Array, k: Array, shift: Array) -> Array:
    """The projections of the rows v, which are known to lie on the curved part of the boundary.

    For some t, v = a·(t/k, 1, eᵗ⁻ˢ) + b·(k, 1 − t, −eˢ⁻ᵗ): a ray and its outward normal.
    The first two entries give a and b, and the third is an equation in t with one root where both
    are positive.
    """
    x, y, z = v.T
    x = k * x
    k_squared = k * k
    heavy_y = k_squared * y
    z_above = np.maximum(z, 0.0)
    z_below = z_above - z

    def sides(t: Array) -> tuple[Array, Array, Array, Array]:
        """The positive and the negative terms of the third entry's equation, times t² − t + k²."""
        growth = np.exp(np.minimum(np.maximum(t - shift, -2 * LARGEST_LOG), 2 * LARGEST_LOG))
        ray = np.maximum((t - 1) * x + heavy_y, 0.0) * growth
        normal = np.maximum(x - t * y, 0.0) / growth
        q = t * (t - 1) + k_squared
        q_slope = 2 * t - 1
        ray_slope = ray + x * growth + z_below * q_slope
        normal_slope = z_above * q_slope - normal - y / growth
        return ray + z_below * q, normal + z_above * q, ray_slope, normal_slope

    with np.errstate(all="ignore"):
        low = np.where(x > 0, np.minimum(1 - heavy_y / x, 1 / np.finfo(float).eps ** 2), -np.inf)
        high = np.where(y > 0, np.maximum(x / y, -1 / np.finfo(float).eps ** 2), np.inf)
    low, high = np.clip(shift + [[-LARGEST_LOG], [LARGEST_LOG]], low, high)
    margin = np.minimum((high - low) / 2, START_MARGIN)
    t = crossing(sides, low, high, np.clip(shift, low + margin, high - margin))

    # Of a and b, the one that multiplies a large exponential has cancelled, and is not used.
    q = t * (t - 1) + k_squared
    decay = np.exp(-np.abs(t - shift))
    a = np.maximum((t - 1) * x + heavy_y, 0.0) / q
    height = np.maximum(z + decay * (x - t * y) / q, 0.0)
    new_y = np.where(t > shift, height * decay, a)
    new_z = np.where(t > shift, height, a * decay)
    return np.column_stack([t * new_y / k, new_y, new_z])


@dataclass(frozen=True)
class PowerCone(NonsymmetricCones):
    """|z| ≤ xᵅ y¹⁻ᵅ with x, y ≥ 0, for each consecutive (x, y, z)."""

    alpha: Numbers  # between 0 and 1: one for all, or each cone's three times

    def _exponents(self, count: int) -> Array:
        """The α of each of the `count` cones."""
        return np.broadcast_to(self.alpha, 3 * count)[::3]

    def even_out(self, sizes: Array) -> Array:
        """Magnitudes (a, b, aᵅ b¹⁻ᵅ), which leave the cone as it is."""
        a, b, c = sizes.T
        return with_geometric_mean(a, b, c, self._exponents(len(sizes)))

    def polar_map(self, count: int) -> tuple[slice, Array]:
        """(u, v, w) is in the polar cone if (−u/α, −v/(1 − α), w) is in this one."""
        alpha = self._exponents(count)
        return slice(None), np.column_stack([-1 / alpha, -1 / (1 - alpha), np.ones(count)])

    def project(self, v: Array, sizes: Array) -> Array:
        """Project on the standard cone, which evened sizes leave as it is."""
        x, y, z = v.T
        alpha = self._exponents(len(v))
        projected = np.maximum(v, 0.0)
        is_inside = (x >= 0) & (y >= 0) & (np.abs(z) <= _mean(x, y, alpha))
        is_polar = (x <= 0) & (y <= 0) & (np.abs(z) <= _mean(-x / alpha, -y / (1 - alpha), alpha))
        projected[:, 2] = np.where(is_inside, z, 0.0)
        is_curved = ~(is_inside | is_polar) & (z != 0)
        if is_curved.any():
            projected[is_curved] = _on_power_surface(v[is_curved], alpha[is_curved])
        return projected

    def size_relations(self, length: int) -> SizeRelations:
        """|z| = xᵅ y¹⁻ᵅ."""
        alpha = self._exponents(length // 3)
        weights = np.column_stack([alpha, 1 - alpha, -np.ones(alpha.size)])
        return SizeRelations(self.by_cone(np.arange(length)), weights)

    def epigraph(self, size: Array) -> Epigraph:
        """The cones themselves, which evened sizes leave as they are."""
        rows = sp.eye_array(size.size, format="csr")
        exponents = self._exponents(size.size // 3)
        return Epigraph([Membership(Kind.POWER, rows, length=3, exponents=exponents)])


def _mean(x: Array, y: Array, alpha: Array) -> Array:
    return np.abs(x) ** alpha * np.abs(y) ** (1 - alpha)


def _on_power_surface(v: Array, alpha: Array) -> Array:
    """The projections of the rows v, which are known to lie on the curved part of the boundary.

    With r for the new |z|, the new x solves x (x − x₀) = α r (|z₀| − r), and y likewise. The root
    of r = xᵅ y¹⁻ᵅ is found in t = log(r / (|z₀| − r)), which resolves both ends.
    """
    lengths = np.abs(v).max(axis=1, keepdims=True)
    v = v / lengths
    start = v[:, :2].T
    height = np.abs(v[:, 2])
    weights = np.array([alpha, 1 - alpha])

    def surface_point(t: Array) -> tuple[Array, Array, Array, Array]:
        """r, |z₀| − r, the new (x, y), and the derivative of its logarithm in log(r (|z₀| − r))."""
        r = height / (1 + np.exp(-t))
        rest = height / (1 + np.exp(t))
        products = weights * (r * rest)
        roots = np.sqrt(start**2 + 4 * products)
        larger = (np.abs(start) + roots) / 2  # of x and x − x₀; the smaller one would cancel
        smaller = products / larger
        is_positive = start > 0
        elasticity = np.where(is_positive, smaller, larger) / roots
        return r, rest, np.where(is_positive, larger, smaller), elasticity

    def sides(t: Array) -> tuple[Array, Array, Array, Array]:
        r, rest, point, elasticity = surface_point(t)
        mean = (point**weights).prod(axis=0)
        mean_slope = mean * (weights * elasticity).sum(axis=0) * (rest - r) / height
        return r, mean, r * rest / height, mean_slope

    widest = np.full(len(v), 2 * LARGEST_LOG)
    with np.errstate(all="ignore"):
        r, _, point, _ = surface_point(crossing(sides, -widest, widest, 0 * widest))
    new_x, new_y = np.nan_to_num(point)
    new_z = np.sign(v[:, 2]) * np.minimum(r, _mean(new_x, new_y, alpha))
    return np.column_stack([new_x, new_y, new_z]) * lengths
