"""Eigendecompositions that keep the relative accuracy of small rows.

A covariance in mixed units is *graded*: entry (i, j) is of size dᵢdⱼ, for d that span many decades.
LAPACK's error is one rounding of the largest eigenvalue in every entry, which can exceed the small
variances. Products with the matrix keep each row's accuracy, so the residuals A q − λq can be used
to correct the eigenvectors.
"""

import numpy as np

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array, adjoint, times

# One decomposition resolves eigenvalues down to this share of its largest, to about twelve digits.
# The judge may ask for eleven, of a multiplier.
RESOLVED = 1e-4
# Each level of refinement resolves four more decades. Beyond this many, the judge refuses.
MAX_LEVELS = 20


def eigh(upper: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors, as `dense.eigh` gives them. Overwrites `upper`.

    In double precision, a graded matrix is reproduced to about 1e-12 dᵢdⱼ in entry (i, j).
    """
    is_double = upper.dtype.char in "dD"
    if not is_double or len(upper) < 2 or not is_graded(upper.diagonal().real):
        return dense.eigh(upper)
    smallest_scale = _smallest_row_scale(upper)
    values, vectors = dense.eigh(upper.copy(order="F"))
    unresolved = np.ones(values.size, bool)
    for _ in range(MAX_LEVELS):
        threshold = RESOLVED * dense.largest(values[unresolved])
        unresolved &= np.abs(values) < threshold
        if threshold <= smallest_scale or not unresolved.any():
            break
        vectors = _corrected_vectors(upper, values, vectors, threshold)
        # Rayleigh–Ritz on the span of the small ones, whose rounding is now at their own size.
        values[unresolved], rotation = dense.eigh(dense.congruence(vectors[:, unresolved], upper))
        vectors[:, unresolved] = times(vectors[:, unresolved], rotation)
    order = values.argsort()
    return values[order], np.asfortranarray(vectors[:, order])


def is_graded(diagonal: Array) -> bool:
    """Whether a matrix with this diagonal may have rows that one decomposition cannot resolve."""
    sizes = np.abs(diagonal)
    return bool(sizes.min() <= RESOLVED * sizes.max())


def _smallest_row_scale(upper: Array) -> float:
    """The least dᵢ² over the nonzero rows of a matrix whose entries are of size dᵢdⱼ.

    The diagonal entry may have cancelled, so dᵢ² is also estimated from the row's largest entry,
    which is about dᵢ · max(d).
    """
    sizes = np.triu(np.abs(upper))
    row_maxima = np.maximum(sizes.max(axis=0), sizes.max(axis=1))
    estimates = row_maxima * (row_maxima / (row_maxima.max() or 1.0))
    scales = np.maximum(sizes.diagonal(), estimates)
    return max(float(scales.min(where=row_maxima > 0, initial=np.inf)), dense.NEAR_ZERO**0.5)


def _corrected_vectors(upper: Array, values: Array, vectors: Array, threshold: float) -> Array:
    """The eigenvectors after one step of first-order perturbation theory.

    qⱼ gains qᵢ · qᵢᴴ(A qⱼ − λⱼqⱼ) / (λⱼ − λᵢ), for each pair of eigenvalues that are far apart and
    of which one is above `threshold`, and so is known accurately.
    """
    residuals = dense.hermitian_times(upper, vectors) - vectors * values
    gaps = values - values[:, None]
    larger = np.maximum.outer(np.abs(values), np.abs(values))
    is_apart = (larger >= threshold) & (np.abs(gaps) > larger / 2)
    mixing = times(adjoint(vectors), residuals) / np.where(is_apart, gaps, np.inf)
    return vectors + times(vectors, mixing)
