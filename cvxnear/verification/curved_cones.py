"""Projections on exponential and power cones, with each entry in a unit of its own.

Each column of an array is one cone. Both projections come down to the root of one function of one
variable, which is found by bisection.
"""

import numpy as np

from cvxnear.verification.arrays import Array, ratio
from cvxnear.verification.convex_sets import bisect

LARGEST_RATIO = 1e17  # beyond this x / y, a ray of the exponential cone is an axis to rounding
LARGEST_EXPONENT = 300.0  # its exponential, squared, is still finite


def project_on_exponential_cones(a: Array, unit: Array) -> Array:
    """Project each column on the (x, y, z) for which unit ∘ (x, y, z) has y · exp(x / y) ≤ z.

    x and y must share one unit. The boundary is then made of the rays p = (ρ, 1, c·eᵖ), with the
    normals n = (1, 1 − ρ, −1 / (c·eᵖ)), where c is the unit of y over that of z. A point outside is
    α p + β n with α, β > 0. Its first two entries give α and β, and its third then fixes ρ.
    """
    x, y, z = a
    log_c = np.log(unit[1]) - np.log(unit[2])

    def height(rho: Array) -> Array:
        return np.exp(np.clip(rho + log_c, -LARGEST_EXPONENT, LARGEST_EXPONENT))

    def is_above_root(spread_rho: Array) -> Array:
        rho = np.sinh(spread_rho)
        alpha = (rho - 1) * x + y  # both are divided by ρ² − ρ + 1
        beta = x - rho * y
        excess = alpha * height(rho) - beta / height(rho) - (rho**2 - rho + 1) * z
        return np.where(alpha <= 0, x < 0, np.where(beta <= 0, y > 0, excess > 0))

    limit = np.full(x.shape, np.arcsinh(LARGEST_RATIO))
    rho = np.sinh(bisect(is_above_root, -limit, limit))
    ray = np.array([rho, np.ones(rho.shape), height(rho)])
    on_ray = ray * np.maximum((ray * a).sum(axis=0), 0) / (ray**2).sum(axis=0)
    on_face = np.array([np.minimum(x, 0), np.zeros(y.shape), np.maximum(z, 0)])
    is_inside = (y > 0) & (y * np.exp(ratio(x, y) + log_c) <= z)
    return np.where(is_inside, a, np.where((x <= 0) & (y <= 0), on_face, on_ray))


def project_on_power_cones(a: Array, unit: Array, weights: Array) -> Array:
    """Project each column on the (w, z) for which unit ∘ (w, z) has Π wᵢ^weightsᵢ ≥ |z|, w ≥ 0.

    If the projection has |z| = r, its wᵢ solve wᵢ (wᵢ − aᵢ) = weightsᵢ · r · (|a_z| − r). The r
    sought is the one that puts this point on the boundary.
    """
    w, z = a[:-1], a[-1]
    log_c = (weights * np.log(unit[:-1])).sum(axis=0) - np.log(unit[-1])

    def point(r: Array, shortfall: Array) -> Array:
        product = weights * r * shortfall
        larger_root = (np.abs(w) + np.sqrt(w**2 + 4 * product)) / 2
        return np.where(w >= 0, larger_root, ratio(product, larger_root))

    def parts(odds: Array) -> tuple[Array, Array]:
        """r and |z| − r, from the logarithm of their ratio, which keeps the digits of both."""
        return np.abs(z) / (1 + np.exp(-odds)), np.abs(z) / (1 + np.exp(odds))

    def is_outside(odds: Array) -> Array:
        r, shortfall = parts(odds)
        return (weights * np.log(point(r, shortfall))).sum(axis=0) + log_c < np.log(r)

    limit = np.full(z.shape, LARGEST_EXPONENT)
    r, shortfall = parts(bisect(is_outside, -limit, limit))
    return np.vstack([point(r, shortfall), np.sign(z) * r])
