"""The least α in [0, 1] for which (1 − α)·start + α·end is semidefinite.

If `end` is definite, that is one generalised eigenvalue (Higham, Strabić and Šego, 2016).
Otherwise Newton's method climbs the least eigenvalue, which is concave in α, from the left.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from cvxnear.judge.step_conditions import is_least_step
from cvxnear.linalg import Array, dense

MOST_STEPS = 100  # at a double root each one only halves the distance
# The step goes on until the least eigenvalue is this many roundings for each row above zero.
CLEARANCE = 2
# From this order, Lanczos's method is tried first. It finds an isolated eigenvalue with one
# restart, and in a cluster it is slower than the dense routine.
SMALLEST_FOR_LANCZOS, LANCZOS_VECTORS, MOST_RESTARTS = 300, 30, 1
LANCZOS_RESIDUAL = 1e-8  # the error of the eigenvalue is about its square


class Shrinking(NamedTuple):
    alpha: float | None  # None: there is no such α
    iterations: int


def least_step(start: Array, end: Array) -> Shrinking:
    """Raises LinAlgError if no α passes the judge, although one may exist."""
    if dense.is_semidefinite(start.copy().T):
        return Shrinking(0.0, 0)
    # A row that is zero in `end`, and has a variance of zero all the way, must vanish entirely.
    if start[(start.diagonal() == 0) & ~end.any(axis=1)].any():
        return Shrinking(1.0 if dense.is_semidefinite(end.copy().T) else None, 0)
    sizes = np.maximum(np.abs(start.diagonal()), np.abs(end.diagonal()))
    sizes[sizes == 0] = sizes.max() or 1.0
    direction, alpha = end - start, 0.0
    clearance = CLEARANCE * len(start) * dense.ROUNDING * max((end.diagonal() / sizes).max(), 0.0)
    witness, roots = _generalised(start, end), sizes**-0.5
    for count in range(1, MOST_STEPS):
        if witness is None:
            witness = roots * _lowest((start + alpha * direction) * roots * roots[:, None])
        value, slope = (dense.dot(witness, dense.times(m, witness)) for m in (start, direction))
        if slope <= 0 or alpha == 1:  # then this vector refutes every larger α
            return Shrinking(None, count)
        alpha = min(max((clearance * dense.dot(sizes, witness**2) - value) / slope, alpha), 1.0)
        if is_least_step(
            end.copy() if alpha == 1 else alpha * direction + start, direction, witness
        ):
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
    if (divide := _division_by_factor(end)) is None:
        return None
    if (n := len(start)) >= SMALLEST_FOR_LANCZOS:
        upper = np.asfortranarray(start.T)

        def shifted(v: Array) -> Array:
            """The tolerance is relative to the eigenvalue, so that is moved away from zero."""
            return divide(blas.dsymv(1.0, upper, divide(v, False)), True) - v

        operator, first = LinearOperator((n, n), shifted, dtype=float), np.cos(np.arange(n) ** 2)
        limits = {"ncv": LANCZOS_VECTORS, "maxiter": MOST_RESTARTS, "tol": LANCZOS_RESIDUAL}
        with suppress(ArpackError):
            return divide(eigsh(operator, 1, which="SA", v0=first, **limits)[1][:, 0], False)
    return divide(_lowest(divide(divide(start, True).T, True)), False)


def _division_by_factor(matrix: Array) -> Callable[[Array, bool], Array] | None:
    """From b to R⁻¹ b, or R⁻ᵀ b, where Rᵀ R is the matrix. None unless that is definite."""
    if matrix.diagonal().min() <= 0:
        return None
    roots, coupled = matrix.diagonal() ** 0.5, np.flatnonzero((matrix != 0).sum(axis=1) > 1)
    if (factor := dense.cholesky(matrix[coupled][:, coupled].T)) is None:
        return None

    def divide(b: Array, transposed: bool) -> Array:
        quotient = (b.T / roots).T
        if coupled.size:
            quotient[coupled] = lapack.dtrtrs(factor, b[coupled], trans=transposed)[0]
        return quotient

    return divide
