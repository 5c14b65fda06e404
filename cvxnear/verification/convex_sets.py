"""Projections on cones, simplices and balls, and the eigendecomposition that they need."""

from collections.abc import Callable

import numpy as np

from cvxnear.verification.arrays import (
    ROUNDING_ERROR,
    Array,
    Axis,
    Unit,
    euclidean_norm,
    hermitian,
    largest,
    ratio,
    transposed,
)

BISECTIONS = 80  # each halves the bracket, so these reach rounding from a wide one
BALL_STEPS = 50  # of Newton's method for a projection on a ball; it seldom takes ten
# Eigenvalues below this share of the largest have lost three digits, and are computed again.
RECOMPUTE_BELOW = 1e-3


def bisect(is_above_root: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """In each entry, the point of [low, high] at which `is_above_root` turns from false to true."""
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        is_above = is_above_root(middle)
        low = np.where(is_above, low, middle)
        high = np.where(is_above, middle, high)
    return (low + high) / 2


def eigenpairs(a: Array) -> tuple[Array, Array]:
    """Eigenvalues in rising order, and eigenvectors, of a Hermitian matrix or a stack of them.

    LAPACK's error is relative to the largest eigenvalue, and can swamp the rows with small
    entries. So the matrix is decomposed again on the span of the small eigenvalues' vectors, until
    the scale of the smallest row is reached.
    """
    if a.ndim > 2:
        pairs = [eigenpairs(matrix) for matrix in a]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])
    values, vectors = _sorted_eigh(a)
    diagonal = np.abs(a.diagonal())
    smallest_row = diagonal.min(where=diagonal > 0, initial=np.inf)
    is_small = np.ones(len(a), bool)
    while (limit := RECOMPUTE_BELOW * largest(values[is_small])) > smallest_row:
        is_small &= np.abs(values) < limit
        basis = vectors[:, is_small]
        values[is_small], rotation = _sorted_eigh(basis.conj().T @ a @ basis)
        vectors[:, is_small] = basis @ rotation
    rising = np.argsort(values)
    return values[rising], vectors[:, rising]


def _sorted_eigh(a: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh`, run with the largest diagonal entries first, which is more accurate."""
    order = np.argsort(-np.abs(a.diagonal()))
    values, vectors = np.linalg.eigh(a[np.ix_(order, order)])
    return values, vectors[np.argsort(order)]


def map_eigenvalues(a: Array, f: Callable[[Array], Array]) -> Array:
    """V diag(f(λ)) Vᴴ, where V diag(λ) Vᴴ is the Hermitian part of `a`, with λ in rising order."""
    values, vectors = eigenpairs(hermitian(a))
    values = f(values)
    is_nonzero = values.reshape(-1, a.shape[-1]).any(axis=0)  # in any matrix of a stack
    vectors = vectors[..., is_nonzero]
    return (vectors * values[..., None, is_nonzero]) @ transposed(vectors.conj())


def negative_part(a: Array) -> Array:
    """The projection of the Hermitian part of `a` on the negative semidefinite cone."""
    return map_eigenvalues(a, lambda values: np.minimum(values, 0))


def second_order_negative_part(a: Array) -> Array:
    """The projection of each column (t, x) on the cone ‖x‖ ≤ -t."""
    # The column's two spectral values are t ± ‖x‖. Only their negative parts are kept.
    radius = euclidean_norm(a[1:], axis=0)
    low = np.minimum(a[0] - radius, 0)
    high = np.minimum(a[0] + radius, 0)
    return np.vstack([low + high, (high - low) * ratio(a[1:], radius)]) / 2


def indefiniteness(a: Array) -> float:
    """The largest entry of a matrix's negative semidefinite part; zero if that is only rounding."""
    try:
        np.linalg.cholesky(hermitian(a) + ROUNDING_ERROR * largest(a) * np.eye(a.shape[-1]))
    except np.linalg.LinAlgError:
        return largest(negative_part(a))
    return 0.0


def project_on_simplex(a: Array, total: Array, axis: Axis = None, metric: Unit = 1.0) -> Array:
    """The u ≥ 0 with sum(u, axis) = total that minimises Σ (u - a)² / metric.

    It is u = max(a − θ · metric, 0). With the entries in falling order of a / metric, θ is the
    largest of (Σ a − total) / Σ metric, taken over the first k entries for every k.
    """
    axes = np.arange(a.ndim) if axis is None else np.atleast_1d(axis)
    score = a / metric
    top_score = score.max(axis, keepdims=True)
    score = score - top_score  # so that a small total is not lost in rounding

    def as_rows(x: Unit) -> Array:
        """A matrix with one row for each simplex."""
        x = np.moveaxis(np.broadcast_to(x, a.shape), axes, np.arange(-len(axes), 0))
        return x.reshape(top_score.size, -1)

    order = np.argsort(-as_rows(score))
    sorted_score = np.take_along_axis(as_rows(score), order, 1)
    sorted_metric = np.take_along_axis(as_rows(metric), order, 1)
    totals = np.broadcast_to(total, top_score.shape).reshape(-1, 1)
    excess = (sorted_score * sorted_metric).cumsum(axis=1) - totals
    theta = (excess / sorted_metric.cumsum(axis=1)).max(axis=1)
    return metric * np.maximum(score - theta.reshape(top_score.shape), 0)


def project_under_simplex(a: Array, total: Array, axis: Axis, metric: Unit = 1.0) -> Array:
    """The u ≥ 0 with sum(u, axis) ≤ total that minimises Σ (u - a)² / metric, for a ≥ 0."""
    return np.minimum(a, project_on_simplex(a, total, axis, metric))


def project_on_ball(a: Array, radius: Array, axis: Axis = None, metric: Unit = 1.0) -> Array:
    """The u with ‖u‖ ≤ radius along `axis` that minimises Σ |u - a|² / metric.

    It is a / (1 + λ · metric). As 1 / ‖u‖ is concave in λ, Newton's steps rise to the λ that fits.
    """
    divisor = np.ones(a.shape)  # 1 + λ · metric
    for _ in range(BALL_STEPS):
        u = a / divisor
        norm = euclidean_norm(u, axis)
        excess = np.maximum(ratio(norm, radius) - 1, 0)
        if largest(excess) <= ROUNDING_ERROR:
            break
        slope = np.sum(np.abs(ratio(u, norm)) ** 2 * metric / divisor, axis=axis, keepdims=True)
        divisor = divisor + metric * ratio(excess, slope)
    return u * np.minimum(1, ratio(radius, norm))
