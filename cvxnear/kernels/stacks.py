"""Factorise stacks of small Hermitian matrices.

NumPy's wrappers take longer than LAPACK does on so little, so a stack of one goes without them.
"""

import numpy as np
from scipy.linalg import lapack

from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array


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


def least_eigenvalue(*stacks: Array) -> float:
    """Of all their matrices."""
    if len(stacks[0]) > 1:
        return float(np.linalg.eigvalsh(np.concatenate(stacks)).min())
    eigenvalues = dense.routine(lapack, stacks[0], "syev", "heev")
    found = [eigenvalues(stack[0], compute_v=False) for stack in stacks]
    if any(info for _, _, info in found):
        raise np.linalg.LinAlgError(dense.NOT_CONVERGED)
    return float(min(values[0] for values, _, _ in found))
