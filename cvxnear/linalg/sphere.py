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
        pull = dense.times(vectors.T, g) / radius
        rotated = _by_spectrum(values, pull, dense.times(vectors.T, near))
        a = dense.times(vectors, rotated)
    return a * (radius / blas.dnrm2(a))


def _by_cholesky(matrix: Array, g: Array, radius: float, theta: float) -> Array | None:
    """Newton's method on 1/‖a(θ)‖ = 1/radius; None if that is slow, as near the hard case.

    From a good θ this takes one factorisation, a small part of the cost of the spectrum.
    """
    retreat = -2 * abs(theta)  # the last θ below λ_min; at first, a guess that suits M ⪰ 0
    for _ in range(MOST_FACTORISATIONS):
        shifted = np.array(matrix, order="F")
        shifted.ravel("F")[:: g.size + 1] -= theta
        factor, failed = lapack.dpotrf(shifted, lower=True, overwrite_a=True, clean=False)
        if failed:
            theta = (retreat + theta) / 2
            continue
        a = _solve(factor, g)
        tangent = _solve(factor, a)
        length, slope = blas.dnrm2(a), blas.ddot(a, tangent)
        if not 0 < slope < np.inf:
            return None
        change = (1 - length / radius) * length**2 / slope
        if abs(change) * blas.dnrm2(tangent) <= LINEAR_MOVE * length:
            return a + change * tangent
        retreat, theta = theta, theta + change
    return None


def _solve(lower: Array, b: Array) -> Array:
    """(L Lᵀ)⁻¹b. For one vector this is two to three times as fast as LAPACK's potrs."""
    return blas.dtrsv(lower, blas.dtrsv(lower, b, lower=True), lower=True, trans=1)


def _by_spectrum(values: Array, g: Array, near: Array) -> Array:
    """The minimum on the unit sphere for M = diag(values), ascending."""
    noise = FEW_ROUNDINGS * max(dense.largest(values), dense.largest(g))
    gaps = values - values[0]
    lowest = gaps <= noise
    gaps[lowest] = 0.0
    seen = ~lowest | (dense.norm(g[lowest]) > noise)
    seen &= g != 0
    a = np.zeros_like(g)
    if not seen[lowest].any():
        a[seen] = g[seen] / gaps[seen]
        missing = 1 - dense.dot(a, a)
        if missing >= 0:  # the hard case: θ = λ_min, and its eigenvectors make up the length
            direction = near[lowest] if dense.norm(near[lowest]) else np.ones(lowest.sum())
            a[lowest] = direction * (missing**0.5 / dense.norm(direction))
            return a
    a[seen] = _secular_solution(gaps[seen], g[seen])
    return a


def _secular_solution(gaps: Array, g: Array) -> Array:
    """g / (gaps + t) of unit length. Newton's method rises to t = λ_min − θ monotonically."""
    t = max(float((np.abs(g) - gaps).max()), 0.0)
    for _ in range(MOST_SECULAR_STEPS):
        a = g / (gaps + t)
        length = dense.norm(a)
        if length <= 1 + FEW_ROUNDINGS:
            break
        t += (length - 1) * length**2 / dense.dot(a, a / (gaps + t))
    return a
