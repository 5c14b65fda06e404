"""The least α in [0, 1] for which (1 − α)·start + α·end is semidefinite.

If `end` is definite, that is one generalised eigenvalue (Higham, Strabić and Šego, 2016).
Otherwise Newton's method climbs the least eigenvalue, which is concave in α, from the left.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from cvxnear.judge.shrinking import is_least_step
from cvxnear.kernels import Array, dense

MOST_STEPS = 100  # at a double root each one only halves the distance
# The step goes on until the least eigenvalue is this many roundings for each row above zero.
CLEARANCE = 2


class Shrinking(NamedTuple):
    alpha: float | None  # None: there is no such α
    iterations: int


def least_step(start: Array, end: Array) -> Shrinking:
    """Raises LinAlgError if no α passes the judge, although one may exist."""
    if is_least_step(start, start, None):
        return Shrinking(0.0, 0)
    sizes = np.maximum(np.abs(start.diagonal()), np.abs(end.diagonal()))
    if sizes.min() != sizes.max():
        roots = np.sqrt(np.where(sizes > 0, sizes, sizes.max()))
        start, end = (matrix / np.outer(roots, roots) for matrix in (start, end))
    direction, alpha = end - start, 0.0
    clearance = CLEARANCE * len(start) * dense.ROUNDING * max(end.diagonal().max(), 0.0)
    witness = _generalised(start, end)
    for count in range(1, MOST_STEPS):
        if witness is None:
            witness = _lowest(start + alpha * direction)
        value, slope = (dense.dot(witness, dense.times(m, witness)) for m in (start, direction))
        if slope <= 0 or alpha == 1:  # then this vector refutes every larger α
            return Shrinking(None, count)
        alpha = min(max((clearance * dense.dot(witness, witness) - value) / slope, alpha), 1.0)
        if is_least_step(end if alpha == 1 else start + alpha * direction, direction, witness):
            return Shrinking(float(alpha), count)
        witness = None
    raise np.linalg.LinAlgError("the least eigenvalue did not settle")


def _lowest(matrix: Array) -> Array:
    """The eigenvector of the least eigenvalue. Overwrites the matrix."""
    options = {"lower": False, "overwrite_a": True, "check_finite": False}
    upper = matrix if matrix.flags.f_contiguous else matrix.T
    return scipy.linalg.eigh(upper, subset_by_index=(0, 0), **options)[1][:, 0]


def _generalised(start: Array, end: Array) -> Array | None:
    """The v with the least vᵀ start v over vᵀ end v. None unless `end` is definite."""
    diagonal = end.diagonal()
    if diagonal.min() > 0 and np.count_nonzero(end) == diagonal.size:
        roots = diagonal**-0.5
        return roots * _lowest(start * np.outer(roots, roots))
    if (factor := dense.cholesky(end.copy().T)) is None:
        return None
    reduced = lapack.dsygst(start.T, factor)[0]
    return scipy.linalg.solve_triangular(factor, _lowest(reduced), check_finite=False)
