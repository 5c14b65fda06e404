"""Eigendecompositions that keep the relative accuracy of small rows.

A covariance in mixed units is *graded*: entry (i, j) is of size dᵢdⱼ, for d that span many decades.
LAPACK's error is one rounding of the largest eigenvalue in every entry, which can exceed the small
variances. Products with the matrix lose nothing of that kind, so its residuals mend the vectors.
"""

import numpy as np

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array, adjoint, times

# One decomposition resolves eigenvalues down to this share of its largest, to about eleven digits.
RESOLVED = 1e-5
# Each further level resolves the next five decades or more. Beyond these, the judge refuses.
MOST_LEVELS = 20


def eigh(upper: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors, as `dense.eigh` gives them. Overwrites `upper`.

    In double precision, a graded matrix is reproduced to about 1e-11 dᵢdⱼ in entry (i, j).
    """
    if upper.dtype.char not in "dD" or len(upper) < 2 or not is_graded(upper.diagonal().real):
        return dense.eigh(upper)
    least = _least_row(upper)
    values, vectors = dense.eigh(upper.copy(order="F"))
    small = np.ones(values.size, bool)
    for _ in range(MOST_LEVELS):
        cut = RESOLVED * dense.largest(values[small])
        small &= np.abs(values) < cut
        if cut <= least or not small.any():
            break
        vectors = _decoupled(upper, values, vectors, cut)
        # Rayleigh–Ritz on the span of the small ones, whose rounding is now at their own size.
        values[small], rotation = dense.eigh(dense.congruence(vectors[:, small], upper))
        vectors[:, small] = times(vectors[:, small], rotation)
    order = values.argsort()
    return values[order], np.asfortranarray(vectors[:, order])


def is_graded(diagonal: Array) -> bool:
    """Whether a matrix with this diagonal may have rows that one decomposition cannot resolve."""
    sizes = np.abs(diagonal)
    return bool(sizes.min() <= RESOLVED * sizes.max())


def _least_row(upper: Array) -> float:
    """The least dᵢ² of a row that is not zero. Its diagonal entry may have cancelled."""
    sizes = np.triu(np.abs(upper))
    rows = np.maximum(sizes.max(axis=0), sizes.max(axis=1))
    squares = np.maximum(sizes.diagonal(), rows * (rows / (rows.max() or 1.0)))
    return max(float(squares.min(where=rows > 0, initial=np.inf)), dense.NEAR_ZERO**0.5)


def _decoupled(upper: Array, values: Array, vectors: Array, cut: float) -> Array:
    """The vectors after one step of first-order perturbation theory.

    qⱼ gains qᵢ · qᵢᴴ(A qⱼ − λⱼqⱼ) / (λⱼ − λᵢ), for each pair of eigenvalues that are far apart and
    of which one is above `cut`, and so is known accurately.
    """
    residuals = dense.hermitian_times(upper, vectors) - vectors * values
    gaps = values - values[:, None]
    larger = np.maximum.outer(np.abs(values), np.abs(values))
    is_apart = (larger >= cut) & (np.abs(gaps) > larger / 2)
    mixing = times(adjoint(vectors), residuals) / np.where(is_apart, gaps, np.inf)
    return vectors + times(vectors, mixing)
