"""Array helpers. Complex arrays are paired by the real inner product Re⟨a, b⟩."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]  # real or complex
Unit = Array | float  # one number for each entry, or one for all
Axis = int | tuple[int, ...] | None

ROUNDING_ERROR = 1e-12  # the relative error that a long sum or a decomposition may leave
# A certificate of infeasibility or unboundedness is tried with its entries below each of these
# shares dropped as noise: for a tight solver, for a loose one, and for none.
NOISE_LEVELS = (1e-6, 1e-3, 0.0)
# Numbers are scaled to at most this before they are squared. A product of two such squares is
# still finite, and the squares of numbers 200 decades smaller are not yet zero.
LARGEST_TO_SQUARE = 1e70


def dense(value: ArrayLike | sp.sparray) -> Array:
    """The value as a dense array of floats, or of complex numbers if it has any."""
    array = np.asarray(value.toarray() if isinstance(value, sp.sparray | sp.spmatrix) else value)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def value_of(leaf: cp.Expression) -> Array | None:
    """The value of a variable, parameter or constant as a dense array; None if it has none."""
    has_pattern = getattr(leaf, "attributes", {}).get("sparsity")
    # CVXPY warns if `.value` is read on a leaf with a sparsity pattern.
    is_sparse = has_pattern and hasattr(type(leaf), "value_sparse")
    value = leaf.value_sparse if is_sparse else leaf.value
    return None if value is None else dense(value)


def largest(a: Unit) -> float:
    """The largest absolute value of an entry, or zero if there is no entry."""
    return float(np.abs(a).max(initial=0))


def finite(a: Array) -> Array:
    """`a` with zeros for its NaN and infinite entries."""
    is_finite = np.isfinite(a)
    return a if is_finite.all() else np.where(is_finite, a, 0)


def inner(a: Unit, b: Unit) -> float:
    """The real inner product Re⟨a, b⟩, over all entries."""
    return float(np.vdot(a, b).real)


def ratio(a: Unit, b: Unit) -> Array:
    """a / b entrywise, with zero wherever b is zero."""
    return np.where(b == 0, 0, a / np.where(b == 0, 1, b))


def transposed(a: Array) -> Array:
    """The transpose of a matrix, or of each one in a stack."""
    return a.swapaxes(-1, -2) if a.ndim > 1 else a


def hermitian(a: Array) -> Array:
    """The Hermitian part (A + Aᴴ) / 2 of a matrix, or of each one in a stack."""
    return (a + transposed(a.conj())) / 2


def diagonal(a: Array) -> Array:
    """The diagonal of a matrix, or of each one in a stack."""
    return a.diagonal(0, -2, -1)


def outer(e: Array) -> Array:
    """The matrix eeᵀ of a vector, or of each one in a stack."""
    return e[..., :, None] * e[..., None, :]


def is_square(shape: tuple[int, ...]) -> bool:
    """Whether this is the shape of a square matrix, or of a stack of them."""
    return len(shape) > 1 and shape[-1] == shape[-2] > 0


def scale_for_squaring(a: Array) -> float:
    """A number by which to divide `a`, so that its squares neither overflow nor underflow."""
    peak = largest(finite(a))
    return max(peak / LARGEST_TO_SQUARE, np.finfo(float).tiny) if peak else 1.0


def euclidean_norm(a: Array, axis: Axis = None) -> Array:
    """The Euclidean norm along `axis`, which is kept with size one. It does not overflow."""
    scale = scale_for_squaring(a)
    return scale * np.sqrt(np.sum(np.abs(a / scale) ** 2, axis=axis, keepdims=True))
