"""Multiply and factorise stacks of Hermitian matrices.

NumPy's wrappers take longer than LAPACK on a small matrix, so a stack of one goes without them.
"""

import numpy as np
from scipy.linalg import lapack

from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array

# Up to this order BLAS multiplies on one thread, so that NumPy's pool stays asleep (see `dense`).
UNTHREADED = 60
FEWEST_SCREENED = 12  # matrices; fewer are decomposed sooner than some are ruled out
BISECTED = 1e-9  # the absolute error of a least eigenvalue


def product(first: Array, *others: Array) -> Array:
    """Matrix by matrix."""
    is_large = len(first) == 1 and first.shape[1] > UNTHREADED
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
    if len(stack) > 1:
        return np.linalg.eigh(stack)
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


def least_eigenvalue(*stacks: Array) -> float:
    """Of all their matrices."""
    if len(stacks[0]) > 1:
        return float(np.linalg.eigvalsh(_with_least(np.concatenate(stacks))).min())
    bisect = dense.routine(lapack, stacks[0], "syevx", "heevx")
    first = {"compute_v": False, "range": "I", "il": 1, "iu": 1, "abstol": BISECTED}
    found = [bisect(stack[0], **first) for stack in stacks]
    if any(info or count < 1 for _, _, count, _, info in found):
        raise np.linalg.LinAlgError(dense.NOT_CONVERGED)
    return float(min(values[0] for values, *_ in found))


def _with_least(stack: Array) -> Array:
    """Without the matrices whose Gershgorin discs lie above another's diagonal entry."""
    if len(stack) < FEWEST_SCREENED:
        return stack
    diagonals = stack.diagonal(0, 1, 2).real
    lowest = diagonals + np.abs(diagonals) - np.abs(stack).sum(axis=2)
    return stack[~(lowest.min(axis=1) > diagonals.min() + BISECTED)]
