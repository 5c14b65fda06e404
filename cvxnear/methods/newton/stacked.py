"""Newton's method on a whole stack of small matrices, in a few calls of NumPy for each step.

It takes full steps and solves its equations directly. A matrix that needs more care is left
unfinished, for `Newton`.
"""

import numpy as np

from cvxnear.linalg import Array, batched, dense
from cvxnear.methods.newton.dual import LEAST_SENSITIVITY, LOG_RANGE
from cvxnear.psd.spectral import LEAST_GAP

# The Jacobian takes n⁴ operations, so above this order the gain over `Newton` soon fades.
LARGEST_ORDER = 40
MOST_STEPS = 12  # a matrix that needs more is unlikely to converge without a line search


def project(targets: Array, wanted: Array, goal: float, steps: int) -> tuple[Array, Array, Array]:
    """For the nearest PSD matrices with the diagonals `wanted`: the spectra of target − diag(y),
    as values and vectors, and the relative error of the diagonal at each step.
    """
    count, n = wanted.shape
    values, vectors = np.zeros((count, n)), np.zeros(targets.shape)
    history, active = np.full((count, steps), np.nan), np.arange(count)
    shifted, counts = targets.copy(), np.arange(1.0, n + 1)
    traces = wanted.sum(axis=1, keepdims=True)
    for step in range(steps):
        own, basis = batched.decompositions(shifted)
        shift = ((own[:, ::-1].cumsum(axis=1) - traces) / counts).max(axis=1, keepdims=True)
        own -= shift  # which makes the trace right, and keeps the eigenvectors
        positive = np.maximum(own, 0.0)
        diagonal = (basis * basis @ positive[:, :, None])[:, :, 0] + LEAST_GAP
        ratios = wanted / diagonal - 1
        history[active, step] = error = np.abs(ratios).max(axis=1)
        if step == steps - 1 or error.min() <= goal:
            going = (error > goal) & (step < steps - 1)
            values[active], vectors[active] = own, basis
            if not going.any():
                break
            state = active, shifted, wanted, traces, own, basis, positive, diagonal, ratios
            active, shifted, wanted, traces, own, basis, positive, diagonal, ratios = (
                array[going] for array in state
            )
        excess = diagonal * np.log1p(np.minimum(np.maximum(ratios, LOG_RANGE[0]), LOG_RANGE[1]))
        move = batched.solutions(_jacobian(own, positive, basis), excess)
        shifted.reshape(-1, n * n)[:, :: n + 1] += move
    return values, vectors, history


def _jacobian(values: Array, positive: Array, vectors: Array) -> Array:
    """Of diag Π₊ in the diagonal: Σ Ωₐᵦ (qₐ∘qᵦ)(qₐ∘qᵦ)ᵀ, shared out as in `Spectrum.weights`.

    It is summed in single precision, as the conjugate gradients of `Newton` apply it.
    """
    count, n = values.shape
    first = int((positive.max(axis=0) > 0).argmax())  # no earlier eigenvalue is positive
    sizes = np.abs(values) + LEAST_GAP
    weights = 2 * positive[:, first:, None] / (sizes[:, first:, None] + sizes[:, None])
    single = dense.single(vectors)
    products = np.einsum("cia,cib->ciab", single[:, :, first:], single).reshape(count, n, -1)
    weighted = products * dense.single(weights).reshape(count, 1, -1)
    jacobian = (weighted @ products.swapaxes(1, 2)).astype(float)
    jacobian.reshape(count, -1)[:, :: n + 1] += LEAST_SENSITIVITY
    return jacobian
