"""The conditions for the least step along a line that makes a matrix semidefinite."""

from cvxnear.linalg import Array, dense

# The step may be this much longer than the least one.
STEP_ERROR = 1e-9


def is_least_step(reached: Array, direction: Array, witness: Array) -> bool:
    """Whether `reached` is semidefinite, and was not so a little earlier along `direction`.

    A witness v proves that, if vᵀ(reached − t · direction)v is negative for t beyond the error.
    Overwrites `reached`.
    """
    value = dense.dot(witness, dense.times(reached, witness))
    slope = dense.dot(witness, dense.times(direction, witness))
    rounding = len(reached) * dense.CHOLESKY_ERROR * dense.dot(reached.diagonal(), witness**2)
    is_least = slope > 0 and value <= STEP_ERROR * slope + abs(rounding)
    return is_least and dense.is_semidefinite(reached.T)
