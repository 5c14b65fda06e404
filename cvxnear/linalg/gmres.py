"""Restarted GMRES that finds the least-squares solution of a singular system.

That holds if the matrix's null space is orthogonal to its range, as it is for I − T with ‖T‖ ≤ 1.
"""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg.cg import LinearFunction
from cvxnear.linalg.dense import Array, dot, norm, times

# The basis starts with room for this many numbers, 8 MB, or else for this many steps.
FIRST_ENTRIES = 2**20
FIRST_STEPS = 4
# It doubles, up to this factor in all, after each cycle that leaves this share of the residual.
MOST_GROWTH = 4
SLOW = 0.1
MOST_STEPS = 600  # between restarts; the small problem takes the cube of this
FIRST_REVIEW = 32  # a singular matrix is looked for after this many steps, then twice as many, …


class LeastSquares(NamedTuple):
    """What GMRES has found."""

    solution: Array
    residual: float  # its norm, relative to that of the right-hand side
    is_converged: bool  # the residual is small enough, or no step can make it smaller


def gmres(
    matrix: LinearFunction, b: Array, reduction: float, negligible: float, limit: int
) -> LeastSquares:
    """Minimise ‖matrix(x) − b‖ for a matrix of norm about 1, in about `limit` products at most.

    It stops once the residual has shrunk by the factor `reduction`. Singular values below
    `negligible` count as zero, and x has no part along them. `b` is overwritten.
    """
    x = np.zeros_like(b)
    length = norm(b)
    if not length:
        return LeastSquares(x, 0.0, True)
    steps = max(FIRST_ENTRIES // b.size, FIRST_STEPS)
    most_steps = min(MOST_GROWTH * steps, MOST_STEPS, b.size)
    residual = b
    while limit > 0:
        basis = np.empty((b.size, min(steps, most_steps) + 1), order="F")
        hessenberg = _arnoldi(matrix, residual, basis, reduction * length, negligible)
        count = hessenberg.shape[1]
        limit -= count
        start = np.append(norm(residual), np.zeros(count))
        left, values, right = np.linalg.svd(hessenberg, full_matrices=False)
        kept = values > negligible
        coefficients = right[kept].T @ (left[0, kept] * start[0] / values[kept])
        x += times(basis[:, :count], coefficients)
        residual[:] = times(basis[:, : count + 1], start - hessenberg @ coefficients)
        del basis
        if norm(residual) > SLOW * start[0]:
            steps *= 2
        if norm(residual) <= reduction * length:
            return LeastSquares(x, norm(residual) / length, True)
        if not kept.all() and norm(coefficients) <= max(reduction, negligible) * norm(x):
            # The residual is b's part in the null space, and x can have no other part there.
            x -= dot(x, residual) / dot(residual, residual) * residual
            return LeastSquares(x, norm(residual) / length, True)
    return LeastSquares(x, norm(residual) / length, False)


def _arnoldi(
    matrix: LinearFunction, start: Array, basis: Array, goal: float, negligible: float
) -> Array:
    """Fill `basis` with orthonormal columns V from `start`, and return the H with A V = V H.

    It ends early once the least residual is below `goal`, or H has a `negligible` singular value.
    """
    length = norm(start)
    np.divide(start, length, out=basis[:, 0])
    steps = basis.shape[1] - 1
    hessenberg = np.zeros((steps + 1, steps))
    left_null = np.ones(1)  # with left_nullᵀ H = 0; the least residual is length / ‖left_null‖
    review = FIRST_REVIEW
    for count in range(1, steps + 1):
        known = basis[:, :count]
        column = hessenberg[: count + 1, count - 1]
        image = matrix(known[:, -1])
        for _ in range(2):  # Gram–Schmidt twice is orthogonal to rounding
            overlaps = times(known.T, image)
            image -= times(known, overlaps)
            column[:-1] += overlaps
        column[-1] = norm(image)
        np.divide(image, column[-1] or 1.0, out=basis[:, count])
        del image
        if column[-1] <= negligible:
            break
        left_null = np.append(left_null, -dot(left_null, column[:-1]) / column[-1])
        if length <= goal * norm(left_null):
            break
        if count == review:
            review *= 2
            if np.linalg.svd(hessenberg[: count + 1, :count], compute_uv=False)[-1] <= negligible:
                break
    return hessenberg[: count + 1, :count]
