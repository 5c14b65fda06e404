"""Multiply and factorise stacks of Hermitian matrices.

NumPy's wrappers take longer than LAPACK on a small matrix, so a stack of one goes without them.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array
from cvxnear.runtime.threads import UNTHREADED

# Up to this order BLAS multiplies on one thread, so that NumPy's pool stays asleep (see `dense`).
UNTHREADED_PRODUCT = 60
# With fewer matrices than this, decomposing all is faster than first ruling some out.
FEWEST_SCREENED = 12
# From this order on, bisecting for each matrix's least eigenvalue beats finding all in one call.
SMALLEST_BISECTED = 10
BISECTED = 1e-9  # the absolute error of a least eigenvalue that is found by bisection


def product(first: Array, *others: Array) -> Array:
    """first[k] @ others[0][k] @ others[1][k] … for each k, in stacks of equal length."""
    is_large = len(first) == 1 and first.shape[1] > UNTHREADED_PRODUCT
    for other in others:
        first = dense.times(other[0].T, first[0].T).T[None] if is_large else first @ other
    return first


def lower_factors(stack: Array) -> Array:
    """The Cholesky factor L of each matrix L Lᴴ. Raises LinAlgError unless all are definite."""
    if len(stack) > 1:
        return np.linalg.cholesky(stack)
    factor, info = dense.routine(lapack, stack, "potrf")(stack[0], lower=True)
    if info:
        raise np.linalg.LinAlgError("the matrix is not definite")
    return factor[None]


def decompositions(stack: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues and the eigenvectors of each matrix, as `numpy.linalg.eigh`."""
    if dense.is_for_numpy(stack) or (len(stack) > 1 and stack.shape[1] <= UNTHREADED):
        return np.linalg.eigh(stack)
    if len(stack) > 1:
        values, vectors = zip(*(decompositions(matrix[None]) for matrix in stack), strict=True)
        return np.concatenate(values), np.concatenate(vectors)
    values, vectors, info = dense.routine(lapack, stack, "syevd", "heevd")(stack[0], lower=True)
    if info:
        raise np.linalg.LinAlgError(dense.NOT_CONVERGED)
    return values[None], vectors[None]


def solutions(stack: Array, sides: Array) -> Array:
    """stack[k]⁻¹ sides[k] for each k. Raises LinAlgError if a matrix is singular."""
    if len(stack) > 1:
        return np.linalg.solve(stack, sides[:, :, None])[:, :, 0]
    *_, solution, info = dense.routine(lapack, stack, "gesv")(stack[0], sides[0])
    if info:
        raise np.linalg.LinAlgError("the matrix is singular")
    return solution[None]


def are_above(threshold: float, *stacks: Array) -> bool:
    """Whether every eigenvalue of every matrix in the stacks exceeds `threshold`.

    The Cholesky factorisations that tell take a fifth of the time of finding the least eigenvalue.
    """
    shift = threshold * _identity(stacks[0].shape[1])
    try:
        for stack in stacks:
            lower_factors(stack - shift)
    except np.linalg.LinAlgError:
        return False
    return True


def least_eigenvalue(ceiling: float, *stacks: Array) -> float:
    """The least eigenvalue of any matrix in the stacks, or `ceiling` if that is less."""
    count, n, _ = stacks[0].shape
    if dense.is_for_numpy(stacks[0]) or (count > 1 and n < SMALLEST_BISECTED):
        candidates = _screened(np.concatenate(stacks))
        return float(np.linalg.eigvalsh(candidates).min(initial=ceiling))
    identity = _identity(n)
    bisect = dense.routine(lapack, stacks[0], "syevx", "heevx")
    factorise = dense.routine(lapack, stacks[0], "potrf")
    for matrix in (by_rows.T for stack in stacks for by_rows in stack):
        if ceiling < 0:
            _, is_indefinite = factorise(matrix - ceiling * identity, clean=False)
            if not is_indefinite:  # all its eigenvalues are above the least so far
                continue
        values, _, converged, _, info = bisect(matrix, False, "I", il=1, iu=1, abstol=BISECTED)
        if info or converged < 1:
            raise np.linalg.LinAlgError(dense.NOT_CONVERGED)
        ceiling = min(ceiling, float(values[0]))
    return ceiling


@lru_cache(maxsize=8)
def _identity(n: int) -> Array:
    return np.eye(n)


def _screened(stack: Array) -> Array:
    """The matrices that may have the stack's least eigenvalue.

    That is at most the least diagonal entry, so a matrix with all Gershgorin discs above it is out.
    """
    if len(stack) < FEWEST_SCREENED:
        return stack
    diagonals = stack.diagonal(0, 1, 2).real
    lowest = diagonals + np.abs(diagonals) - np.abs(stack).sum(axis=2)
    return stack[~(lowest.min(axis=1) > diagonals.min() + BISECTED)]
