"""Least squares on a sphere: Mosier's oblique Procrustes problem (ten Berge and Nevels, 1977).

    minimise  aᵀM a − 2 gᵀa   subject to  ‖a‖ = radius

A point of the sphere is a global minimum exactly if (M − θI) a = g for some θ ≤ λ_min(M).
"""

import numpy as np
from scipy.linalg import blas, lapack

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array

MOST_FACTORISATIONS = 8  # beyond about this many, the spectrum is cheaper
MOST_SECULAR_STEPS = 100  # only a safeguard: Newton's method converges from its start
FEW_ROUNDINGS = 4 * dense.ROUNDING  # numbers that are this near count as equal
# A relative move this small is made along the tangent of a(θ): the error is its square.
LINEAR_MOVE = 1e-7


def minimise_on_sphere(matrix: Array, g: Array, radius: float, near: Array) -> Array:
    """A global minimum, for the symmetric `matrix` M.

    `near`, a point of the sphere, supplies the first θ and decides between equal minima.
    """
    if radius == 0:
        return np.zeros_like(g)
    theta = blas.ddot(near, dense.times(matrix, near) - g) / radius**2
    a = _by_cholesky(matrix, g, radius, theta)
    if a is None:
        values, vectors = dense.eigh(np.array(matrix, order="F"))
        rotated_g = dense.times(vectors.T, g) / radius
        rotated_a = _by_spectrum(values, rotated_g, dense.times(vectors.T, near))
        a = dense.times(vectors, rotated_a)
    return a * (radius / blas.dnrm2(a))


def _by_cholesky(matrix: Array, g: Array, radius: float, theta: float) -> Array | None:
    """a(θ) = (M − θI)⁻¹g at the θ where 1/‖a(θ)‖ = 1/radius, by Newton's method from `theta`.

    From a good θ this takes one factorisation, a small part of the cost of the spectrum. It returns
    None if it is slow, as when g is nearly orthogonal to the lowest eigenvector (the hard case).
    """
    safe_theta = -2 * abs(theta)  # the last θ below λ_min; at first, a guess that suits M ⪰ 0
    for _ in range(MOST_FACTORISATIONS):
        shifted = np.array(matrix, order="F")
        shifted.ravel("F")[:: g.size + 1] -= theta
        factor, failed = lapack.dpotrf(shifted, lower=True, overwrite_a=True, clean=False)
        if failed:
            theta = (safe_theta + theta) / 2
            continue
        a = _solve(factor, g)
        tangent = _solve(factor, a)
        length = blas.dnrm2(a)
        slope = blas.ddot(a, tangent)
        if not 0 < slope < np.inf:
            return None
        change = (1 - length / radius) * length**2 / slope
        if abs(change) * blas.dnrm2(tangent) <= LINEAR_MOVE * length:
            return a + change * tangent
        safe_theta = theta
        theta += change
    return None


def _solve(lower: Array, b: Array) -> Array:
    """(L Lᵀ)⁻¹b. For one vector this is two to three times as fast as LAPACK's potrs."""
    return blas.dtrsv(lower, blas.dtrsv(lower, b, lower=True), lower=True, trans=1)


def _by_spectrum(values: Array, g: Array, near: Array) -> Array:
    """The minimum of aᵀM a − 2 gᵀa on the unit sphere, for M = diag(values), ascending.

    Among equal minima, it is the one on the side of `near`.
    """
    noise = FEW_ROUNDINGS * max(dense.largest(values), dense.largest(g))
    gaps = values - values[0]
    is_lowest = gaps <= noise
    gaps[is_lowest] = 0.0
    has_gradient = g != 0
    if dense.norm(g[is_lowest]) <= noise:
        has_gradient &= ~is_lowest
    a = np.zeros_like(g)
    if not has_gradient[is_lowest].any():
        a[has_gradient] = g[has_gradient] / gaps[has_gradient]
        missing = 1 - dense.dot(a, a)
        if missing >= 0:  # the hard case: θ = λ_min, and its eigenvectors make up the length
            direction = near[is_lowest] if dense.norm(near[is_lowest]) else np.ones(is_lowest.sum())
            a[is_lowest] = direction * (missing**0.5 / dense.norm(direction))
            return a
    a[has_gradient] = _secular_solution(gaps[has_gradient], g[has_gradient])
    return a


def _secular_solution(gaps: Array, g: Array) -> Array:
    """a = g / (gaps + t) at the t ≥ 0 for which ‖a‖ = 1, where t stands for λ_min − θ.

    Newton's method on 1/‖a‖ = 1 starts below that t, and rises to it monotonically.
    """
    t = max(float((np.abs(g) - gaps).max()), 0.0)
    for _ in range(MOST_SECULAR_STEPS):
        a = g / (gaps + t)
        length = dense.norm(a)
        if length <= 1 + FEW_ROUNDINGS:
            break
        t += (length - 1) * length**2 / dense.dot(a, a / (gaps + t))
    return a
