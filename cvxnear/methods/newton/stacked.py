"""Newton's method on a batch of small matrices, in a few calls of NumPy for each step.

It takes full steps and solves its equations directly. A matrix that needs more care is left
unfinished, for `Newton`.
"""

import numpy as np

from cvxnear.linalg import Array, batched, dense
from cvxnear.methods.newton.newton_settings import SETTINGS
from cvxnear.psd.spectral import LEAST_GAP

# The Jacobian takes n⁴ operations, so above this order the gain over `Newton` soon fades.
LARGEST_ORDER = 40
MOST_STEPS = 12  # a matrix that needs more is unlikely to converge without a line search


def project(targets: Array, wanted: Array, goal: float, steps: int) -> tuple[Array, Array, Array]:
    """For each target, find the y for which Π₊(target − diag(y)) has the diagonal `wanted`.

    That projection is the nearest PSD matrix with that diagonal. Returns the eigenvalues and the
    eigenvectors of each target − diag(y), and the diagonal's relative error at each step. A matrix
    leaves the batch once that error is within `goal`, and its later errors are NaN.
    """
    count, n = wanted.shape
    final_values = np.zeros((count, n))
    final_vectors = np.zeros(targets.shape)
    history = np.full((count, steps), np.nan)
    active = np.arange(count)
    shifted = targets.copy()
    ranks = np.arange(1.0, n + 1)
    traces = wanted.sum(axis=1, keepdims=True)
    for step in range(steps):
        values, vectors = batched.decompositions(shifted)
        # A shift along the identity makes the trace right, and keeps the eigenvectors.
        values -= ((values[:, ::-1].cumsum(axis=1) - traces) / ranks).max(axis=1, keepdims=True)
        positive = np.maximum(values, 0.0)
        diagonal = (vectors * vectors @ positive[:, :, None])[:, :, 0] + LEAST_GAP
        relative = wanted / diagonal - 1
        history[active, step] = errors = np.abs(relative).max(axis=1)
        is_last = step == steps - 1
        if is_last or errors.min() <= goal:
            final_values[active] = values
            final_vectors[active] = vectors
            goes_on = errors > goal
            if is_last or not goes_on.any():
                break
            batch = active, shifted, wanted, traces, values, vectors, positive, diagonal, relative
            active, shifted, wanted, traces, values, vectors, positive, diagonal, relative = (
                array[goes_on] for array in batch
            )
        # The step is Newton's on the logarithm of the diagonal, which is more nearly linear.
        relative = np.maximum(relative, SETTINGS.min_relative_change)
        rhs = diagonal * np.log1p(np.minimum(relative, SETTINGS.max_relative_change))
        move = batched.solutions(_jacobian(values, positive, vectors), rhs)
        shifted.reshape(-1, n * n)[:, :: n + 1] += move
    return final_values, final_vectors, history


def _jacobian(values: Array, positive: Array, vectors: Array) -> Array:
    """∂ diag Π₊(Z) / ∂ diag Z = Σₐᵦ Ωₐᵦ (qₐ∘qᵦ)(qₐ∘qᵦ)ᵀ, for each matrix Z of a batch.

    Z has the eigenpairs (λₐ, qₐ), and `positive` is max(λ, 0). By symmetry Ωₐᵦ may be replaced by
    2 max(λₐ, 0) / (|λₐ| + |λᵦ|), so only the positive λₐ count. The sum is in single precision.
    """
    count, n = values.shape
    first = int((positive.max(axis=0) > 0).argmax())  # no earlier eigenvalue is positive
    sizes = np.abs(values) + LEAST_GAP
    weights = 2 * positive[:, first:, None] / (sizes[:, first:, None] + sizes[:, None])
    single = dense.single(vectors)
    products = np.einsum("cia,cib->ciab", single[:, :, first:], single).reshape(count, n, -1)
    weighted = products * dense.single(weights).reshape(count, 1, -1)
    jacobian = (weighted @ products.swapaxes(1, 2)).astype(float)
    jacobian.reshape(count, -1)[:, :: n + 1] += SETTINGS.min_curvature
    return jacobian
