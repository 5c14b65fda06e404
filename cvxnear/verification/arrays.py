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
BALANCING_PASSES = 10  # each halves the imbalance in decades, so these leave a few percent
EVEN = 4  # rows whose units are within this factor share one unit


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


def balanced(a: Array, span: float) -> Unit:
    """A bound eeᵀ on the square matrix a ≥ 0, tight in every row, or one number if that will do.

    Dividing a matrix entrywise by eeᵀ is a congruence, so it preserves semidefiniteness. No entry
    of the bound is below `span` times the largest, and a row of zeros takes the largest.
    """
    top = largest(a)
    if np.ndim(a) != 2 or EVEN * a.diagonal().min() >= top:
        return top
    a, e = np.maximum(a, a.T) / top, np.ones(len(a))
    for _ in range(BALANCING_PASSES):
        rows = (a / e).max(axis=1)
        e = np.sqrt(e * np.where(rows > 0, rows, 1))
    e = np.maximum(e, np.sqrt(span))
    return top if EVEN * e.min() ** 2 >= 1 else top * np.outer(e, e)


def map_eigenvalues(a: Array, f: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(hermitian(a))
    values = f(values)
    used = values.reshape(-1, a.shape[-1]).any(axis=0)
    vectors = vectors[..., used]
    return (vectors * values[..., None, used]) @ transposed(vectors.conj())


def negative_part(a: Array) -> Array:
    """The projection of the Hermitian part of `a` on the negative semidefinite cone."""
    return map_eigenvalues(a, lambda values: np.minimum(values, 0))


def second_order_negative_part(a: Array) -> Array:
    """The projection of each column (t, x) on the cone ‖x‖ ≤ -t."""
    length = np.linalg.norm(a[1:], axis=0)
    low, high = np.minimum(a[0] - length, 0), np.minimum(a[0] + length, 0)
    return np.vstack([low + high, (high - low) * ratio(a[1:], length)]) / 2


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
