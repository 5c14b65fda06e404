"""The conditions for the least step along a line that makes a matrix semidefinite."""

import numpy as np

from cvxnear.kernels import Array, dense

# The step may be this much longer than the least one.
STEP_ERROR = 1e-9


def is_least_step(reached: Array, direction: Array, witness: Array | None) -> bool:
    """Whether `reached` is semidefinite, and was not so a little earlier along `direction`.

    A witness v proves that, if vᵀ(reached − t · direction)v is negative for t beyond the error.
    None is needed where no step was taken.
    """
    if not dense.is_semidefinite(reached.copy().T):
        return False
    if witness is None:
        return True
    value, slope = (dense.dot(witness, dense.times(m, witness)) for m in (reached, direction))
    rounding = len(reached) * dense.CHOLESKY_ERROR * dense.dot(reached.diagonal(), witness**2)
    return bool(slope > 0 and value <= STEP_ERROR * slope + np.abs(rounding))
