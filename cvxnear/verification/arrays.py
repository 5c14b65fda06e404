"""Array helpers. Complex arrays are paired by the real inner product Re⟨a, b⟩."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]  # real or complex
Unit = Array | float  # one number for each entry, or one for all
Axis = int | tuple[int, ...] | None

SUM_ERROR = 1e-12  # the relative error that a long sum or a decomposition may leave
# A proof of infeasibility or unboundedness is tried with its entries below each of these shares
# dropped as noise: for a tight solver, for a loose one, and for none.
NOISE_LEVELS = (1e-6, 1e-3, 0.0)
BALL_STEPS = 50  # of Newton's method for a projection on a ball; it seldom takes ten
# Numbers are scaled to at most this before they are squared. A product of two such squares is
# still finite, and the squares of numbers 200 decades smaller are not yet zero.
SQUARABLE = 1e70
# Eigenvalues below this share of the largest have lost three digits, and are computed again.
RECOMPUTED = 1e-3


def dense(value: ArrayLike | sp.sparray) -> Array:
    array = np.asarray(value.toarray() if isinstance(value, sp.sparray | sp.spmatrix) else value)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def value_of(leaf: cp.Expression) -> Array | None:
    """The value of a variable, parameter or constant. CVXPY warns at `.value` on a sparse one."""
    sparse = getattr(leaf, "attributes", {}).get("sparsity") and hasattr(type(leaf), "value_sparse")
    value = leaf.value_sparse if sparse else leaf.value
    return None if value is None else dense(value)


def largest(a: Unit) -> float:
    return float(np.abs(a).max(initial=0))


def finite(a: Array) -> Array:
    """`a` with zeros for its NaN and infinite entries."""
    keep = np.isfinite(a)
    return a if keep.all() else np.where(keep, a, 0)


def inner(a: Unit, b: Unit) -> float:
    return float(np.vdot(a, b).real)


def ratio(a: Unit, b: Unit) -> Array:
    """a / b, and zero where b is."""
    return np.where(b == 0, 0, a / np.where(b == 0, 1, b))


def transposed(a: Array) -> Array:
    """The transpose of a matrix, or of each one in a stack."""
    return a.swapaxes(-1, -2) if a.ndim > 1 else a


def hermitian(a: Array) -> Array:
    return (a + transposed(a.conj())) / 2


def is_square(shape: tuple[int, ...]) -> bool:
    """Whether this is the shape of a square matrix, or of a stack of them."""
    return len(shape) > 1 and shape[-1] == shape[-2] > 0


def squarable(*terms: Array) -> float:
    """A scale by which the terms can be divided so that their squares stay in range."""
    top = max(largest(finite(a)) for a in terms)
    return max(top / SQUARABLE, np.finfo(float).tiny) if top else 1.0


def length(a: Array, axis: Axis = None) -> Array:
    """The Euclidean norm along `axis`, which is kept with size one. It does not overflow."""
    scale = squarable(a)
    return scale * np.sqrt(np.sum(np.abs(a / scale) ** 2, axis=axis, keepdims=True))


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
    least = diagonal.min(where=diagonal > 0, initial=np.inf)
    small = np.ones(len(a), bool)
    while (limit := RECOMPUTED * largest(values[small])) > least:
        small &= np.abs(values) < limit
        basis = vectors[:, small]
        values[small], rotation = _sorted_eigh(basis.conj().T @ a @ basis)
        vectors[:, small] = basis @ rotation
    rising = np.argsort(values)
    return values[rising], vectors[:, rising]


def _sorted_eigh(a: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh`, run with the rows in falling order of their diagonal entries."""
    order = np.argsort(-np.abs(a.diagonal()))
    values, vectors = np.linalg.eigh(a[np.ix_(order, order)])
    return values, vectors[np.argsort(order)]


def map_eigenvalues(a: Array, f: Callable[[Array], Array]) -> Array:
    values, vectors = eigenpairs(hermitian(a))
    values = f(values)
    used = values.reshape(-1, a.shape[-1]).any(axis=0)
    vectors = vectors[..., used]
    return (vectors * values[..., None, used]) @ transposed(vectors.conj())


def negative_part(a: Array) -> Array:
    """The projection of the Hermitian part of `a` on the negative semidefinite cone."""
    return map_eigenvalues(a, lambda values: np.minimum(values, 0))


def second_order_negative_part(a: Array) -> Array:
    """The projection of each column (t, x) on the cone ‖x‖ ≤ -t."""
    radius = length(a[1:], axis=0)
    low = np.minimum(a[0] - radius, 0)
    high = np.minimum(a[0] + radius, 0)
    return np.vstack([low + high, (high - low) * ratio(a[1:], radius)]) / 2


def indefiniteness(a: Array) -> float:
    """The largest entry of the negative part, or zero if rounding could explain it."""
    try:
        np.linalg.cholesky(hermitian(a) + SUM_ERROR * largest(a) * np.eye(a.shape[-1]))
    except np.linalg.LinAlgError:
        return largest(negative_part(a))
    return 0.0


def simplex(a: Array, total: Array, axis: Axis = None, rate: Unit = 1.0) -> Array:
    """The u ≥ 0 with sum(u, axis) = total that minimises Σ (u - a)² / rate."""
    axes = np.arange(a.ndim) if axis is None else np.atleast_1d(axis)
    score = a / rate
    score = score - (top := score.max(axis, keepdims=True))

    def grouped(x: Unit) -> Array:
        x = np.moveaxis(np.broadcast_to(x, a.shape), axes, np.arange(-len(axes), 0))
        return x.reshape(top.size, -1)

    order = np.argsort(-grouped(score))
    scores, rates = (np.take_along_axis(grouped(x), order, 1) for x in (score, rate))
    sums = (scores * rates).cumsum(axis=1) - np.broadcast_to(total, top.shape).reshape(-1, 1)
    levels = (sums / rates.cumsum(axis=1)).max(axis=1)
    return rate * np.maximum(score - levels.reshape(top.shape), 0)


def ball(a: Array, radius: Array, axis: Axis = None, rate: Unit = 1.0) -> Array:
    """The u with ‖u‖ ≤ radius along `axis` that minimises Σ |u - a|² / rate.

    It is a / (1 + λ · rate). As 1 / ‖u‖ is concave in λ, Newton's steps rise to the λ that fits.
    """
    shrink = np.ones(a.shape)
    for _ in range(BALL_STEPS):
        u = a / shrink
        norm = length(u, axis)
        excess = np.maximum(ratio(norm, radius) - 1, 0)
        if largest(excess) <= SUM_ERROR:
            break
        slope = np.sum(np.abs(ratio(u, norm)) ** 2 * rate / shrink, axis=axis, keepdims=True)
        shrink = shrink + rate * ratio(excess, slope)
    return u * np.minimum(1, ratio(radius, norm))
