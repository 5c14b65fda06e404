"""Multiply and factorise stacks of Hermitian matrices.

NumPy's wrappers take longer than LAPACK on a small matrix, so a stack of one goes without them.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array

# Up to this order BLAS multiplies on one thread, so that NumPy's pool stays asleep (see `dense`).
UNTHREADED_PRODUCT = 60
FEWEST_SCREENED = 12  # matrices; fewer are decomposed sooner than some are ruled out
SMALLEST_SINGLY = 10  # from this order on, a call for each matrix costs less than it saves
BISECTED = 1e-9  # the absolute error of a least eigenvalue


def product(first: Array, *others: Array) -> Array:
    """Matrix by matrix."""
    is_large = len(first) == 1 and first.shape[1] > UNTHREADED_PRODUCT
    for other in others:
        first = dense.times(other[0].T, first[0].T).T[None] if is_large else first @ other
    return first


def lower_factors(stack: Array) -> Array:
    """Each L of L Lᴴ. Raises LinAlgError unless all are definite."""
    if len(stack) > 1:
        return np.linalg.cholesky(stack)
    factor, info = dense.routine(lapack, stack, "potrf")(stack[0], lower=True)
    if info:
        raise np.linalg.LinAlgError("the matrix is not definite")
    return factor[None]


def decompositions(stack: Array) -> tuple[Array, Array]:
    """As `numpy.linalg.eigh` gives them."""
    if dense.is_for_numpy(stack) or (len(stack) > 1 and stack.shape[1] <= dense.UNTHREADED):
        return np.linalg.eigh(stack)
    if len(stack) > 1:
        values, vectors = zip(*(decompositions(matrix[None]) for matrix in stack), strict=True)
        return np.concatenate(values), np.concatenate(vectors)
    values, vectors, info = dense.routine(lapack, stack, "syevd", "heevd")(stack[0], lower=True)
    if info:
        raise np.linalg.LinAlgError(dense.NOT_CONVERGED)
    return values[None], vectors[None]


def solutions(stack: Array, sides: Array) -> Array:
    """Each A⁻¹b, for one row b of `sides`."""
    if len(stack) > 1:
        return np.linalg.solve(stack, sides[:, :, None])[:, :, 0]
    *_, solution, info = dense.routine(lapack, stack, "gesv")(stack[0], sides[0])
    if info:
        raise np.linalg.LinAlgError("the matrix is singular")
    return solution[None]


def are_above(floor: float, *stacks: Array) -> bool:
    """Whether all their eigenvalues are. That takes a fifth of the time of finding the least."""
    shift = floor * _identity(stacks[0].shape[1])
    try:
        for stack in stacks:
            lower_factors(stack - shift)
    except np.linalg.LinAlgError:
        return False
    return True


def least_eigenvalue(ceiling: float, *stacks: Array) -> float:
    """Of all their matrices; or the ceiling, if that is less."""
    count, n, _ = stacks[0].shape
    if dense.is_for_numpy(stacks[0]) or (count > 1 and n < SMALLEST_SINGLY):
        return float(np.linalg.eigvalsh(_with_least(np.concatenate(stacks))).min(initial=ceiling))
    bisect, identity = dense.routine(lapack, stacks[0], "syevx", "heevx"), _identity(n)
    factorise = dense.routine(lapack, stacks[0], "potrf")
    for matrix in (own.T for stack in stacks for own in stack):
        if ceiling < 0 and not factorise(matrix - ceiling * identity, clean=False)[1]:
            continue
        values, _, found, _, info = bisect(matrix, False, "I", il=1, iu=1, abstol=BISECTED)
        if info or found < 1:
            raise np.linalg.LinAlgError(dense.NOT_CONVERGED)
        ceiling = min(ceiling, float(values[0]))
    return ceiling


@lru_cache(maxsize=8)
def _identity(n: int) -> Array:
    return np.eye(n)


def _with_least(stack: Array) -> Array:
    """Without the matrices whose Gershgorin discs lie above another's diagonal entry."""
    if len(stack) < FEWEST_SCREENED:
        return stack
    diagonals = stack.diagonal(0, 1, 2).real
    lowest = diagonals + np.abs(diagonals) - np.abs(stack).sum(axis=2)
    return stack[~(lowest.min(axis=1) > diagonals.min() + BISECTED)]
