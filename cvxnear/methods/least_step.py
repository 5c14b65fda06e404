"""The least α in [0, 1] for which (1 − α)·start + α·end is semidefinite."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from cvxnear.linalg import Array, dense

# Is given the matrix at α, which it may overwrite, end − start, and the eigenvector that sets α.
StepCheck = Callable[[Array, Array, Array], bool]


@dataclass(frozen=True)
class LeastStepSettings:
    """The constants of `least_step`."""

    max_steps: int = 100  # at a double root, each of Newton's steps only halves the distance
    margin_roundings: int = 2  # for each row, above zero, so that a Cholesky factor exists
    min_lanczos_order: int = 300  # below it the dense routine is as fast
    lanczos_vectors: int = 30  # enough to find an isolated eigenvalue with one restart
    lanczos_restarts: int = 1  # in a cluster it needs more, and is slower than the dense routine
    lanczos_residual: float = 1e-8  # the error of the eigenvalue is about its square


SETTINGS = LeastStepSettings()


class Shrinking(NamedTuple):
    """The least step α, and the number of eigenvectors that were computed to find it."""

    alpha: float | None  # None if there is no such α
    iterations: int


def least_step(start: Array, end: Array, accepts: StepCheck) -> Shrinking:
    """Minimise α in [0, 1] subject to (1 − α)·start + α·end ⪰ 0.

    Scaling: each row is measured by the larger of its two diagonal entries.
    Stopping: at the first α that `accepts` confirms. Raises LinAlgError if it confirms none.
    Reference: Higham, Strabić and Šego (2016).

    If `end` is definite, α comes from one generalised eigenvalue. Otherwise Newton's method climbs
    the least eigenvalue, which is concave in α, from the left.
    """
    if dense.is_semidefinite(start.copy().T):
        return Shrinking(0.0, 0)
    # A row that is zero in `end`, and has a variance of zero all the way, must vanish entirely.
    if start[(start.diagonal() == 0) & ~end.any(axis=1)].any():
        return Shrinking(1.0 if dense.is_semidefinite(end.copy().T) else None, 0)
    sizes = np.maximum(np.abs(start.diagonal()), np.abs(end.diagonal()))
    sizes[sizes == 0] = sizes.max() or 1.0
    scales = sizes**-0.5
    end_size = max((end.diagonal() / sizes).max(), 0.0)
    margin = SETTINGS.margin_roundings * len(start) * dense.ROUNDING * end_size
    direction = end - start
    alpha = 0.0
    v = _lowest_generalised_eigenvector(start, end)
    for count in range(1, SETTINGS.max_steps):
        if v is None:
            v = scales * _lowest_eigenvector((start + alpha * direction) * scales * scales[:, None])
        # vᵀ(start + α·direction)v = value + α·slope, which must reach the margin.
        value = dense.dot(v, dense.times(start, v))
        slope = dense.dot(v, dense.times(direction, v))
        if slope <= 0 or alpha == 1:  # then v refutes every larger α
            return Shrinking(None, count)
        root = (margin * dense.dot(sizes, v**2) - value) / slope
        alpha = min(max(root, alpha), 1.0)
        if accepts(end.copy() if alpha == 1 else alpha * direction + start, direction, v):
            return Shrinking(float(alpha), count)
        v = None
    raise np.linalg.LinAlgError("the least eigenvalue did not settle")


def _lowest_eigenvector(matrix: Array) -> Array:
    """The eigenvector of a symmetric matrix's least eigenvalue. Overwrites the matrix."""
    upper = matrix if matrix.flags.f_contiguous else matrix.T
    _, vectors = scipy.linalg.eigh(
        upper, subset_by_index=(0, 0), lower=False, overwrite_a=True, check_finite=False
    )
    return vectors[:, 0]


def _lowest_generalised_eigenvector(start: Array, end: Array) -> Array | None:
    """The v that minimises vᵀ start v / vᵀ end v. None unless `end` is positive definite.

    With end = RᵀR, it is R⁻¹ times the lowest eigenvector of R⁻ᵀ start R⁻¹.
    """
    solve = _cholesky_solver(end)
    if solve is None:
        return None
    n = len(start)
    if n >= SETTINGS.min_lanczos_order:
        upper = np.asfortranarray(start.T)

        def shifted(v: Array) -> Array:
            """(R⁻ᵀ start R⁻¹ − I) v. ARPACK's tolerance is relative, so it must avoid zero."""
            return solve(blas.dsymv(1.0, upper, solve(v)), transposed=True) - v

        with suppress(ArpackError):
            _, vectors = eigsh(
                LinearOperator((n, n), shifted, dtype=float),
                k=1,
                which="SA",
                v0=np.cos(np.arange(n) ** 2),  # generic, but the same on every call
                ncv=SETTINGS.lanczos_vectors,
                maxiter=SETTINGS.lanczos_restarts,
                tol=SETTINGS.lanczos_residual,
            )
            return solve(vectors[:, 0])
    return solve(_lowest_eigenvector(solve(solve(start, transposed=True).T, transposed=True)))


def _cholesky_solver(matrix: Array) -> Callable[..., Array] | None:
    """A function from b to R⁻¹b, or R⁻ᵀb if `transposed`, for the Cholesky factor RᵀR = matrix.

    Only the rows with an entry off the diagonal are factorised. None unless the matrix is definite.
    """
    if matrix.diagonal().min() <= 0:
        return None
    roots = matrix.diagonal() ** 0.5
    coupled = np.flatnonzero((matrix != 0).sum(axis=1) > 1)
    factor = dense.cholesky(matrix[coupled][:, coupled].T)
    if factor is None:
        return None

    def solve(b: Array, transposed: bool = False) -> Array:
        solution = (b.T / roots).T
        if coupled.size:
            solution[coupled] = lapack.dtrtrs(factor, b[coupled], trans=transposed)[0]
        return solution

    return solve
