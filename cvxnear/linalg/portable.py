"""Operations on stacks of matrices that run in any array library, and on any device.

They keep to the array API standard. In NumPy, a stack of one takes the shortcuts of `batched`.
"""

from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import array_api_compat
import array_api_compat.numpy
import numpy as np

from cvxnear.linalg import batched, dense

Tensor = Any  # an array of any library
ENTRIES = (-2, -1)  # the axes of one matrix
LARGEST_KEPT = 40  # up to this order, making an identity matrix again would take noticeable time
NUMPY_TYPES = (np.ndarray, np.generic, float, int)
# The standard's names for NumPy. Its wrappers take longer than the arithmetic on a small matrix,
# so the most used go straight to their ufuncs and methods.
NUMPY = SimpleNamespace(
    **vars(array_api_compat.numpy)
    | {
        "all": partial(np.logical_and.reduce, axis=None),
        "any": partial(np.logical_or.reduce, axis=None),
        "max": partial(np.maximum.reduce, axis=None),
        "min": partial(np.minimum.reduce, axis=None),
        "sum": partial(np.add.reduce, axis=None),
        "cumulative_sum": np.add.accumulate,
        "count_nonzero": partial(np.add.reduce, axis=None),  # of masks
        "flip": lambda array, axis: array[(slice(None),) * axis + (slice(None, None, -1),)],
        "zeros_like": lambda array: np.zeros(array.shape, array.dtype),
        "astype": lambda array, dtype: array.astype(dtype),
        "reshape": np.ndarray.reshape,
    }
)


def is_numpy(array: Tensor) -> bool:
    """Whether it is an array or a number of NumPy's, or a plain number."""
    return isinstance(array, NUMPY_TYPES)


def namespace(array: Tensor) -> Any:
    """The functions of the array's library, under the standard's names."""
    return NUMPY if isinstance(array, NUMPY_TYPES) else array_api_compat.array_namespace(array)


def device(array: Tensor) -> Any:
    """Where the array is. None for NumPy, and for one that JAX traces."""
    return None if is_numpy(array) else getattr(array, "device", None)


def is_complex(array: Tensor) -> bool:
    if is_numpy(array):
        return array.dtype.kind == "c"
    return namespace(array).isdtype(array.dtype, "complex floating")


def on_host(array: Tensor) -> np.ndarray:
    """The array in NumPy, which shares its memory if that is the host's."""
    if array_api_compat.is_torch_array(array):
        return array.numpy(force=True)
    if is_numpy(array) or array_api_compat.is_jax_array(array):
        return np.asarray(array)
    return np.from_dlpack(array, device="cpu")


def beside(array: np.ndarray, other: Tensor) -> Tensor:
    """A NumPy array in the library and on the device of another."""
    return namespace(other).asarray(array, device=device(other))


def full(shape: tuple[int, ...], value: float, like: Tensor) -> Tensor:
    """An array of one value, with the type and the device of another."""
    if is_numpy(like):
        return np.full(shape, value, like.dtype)
    return namespace(like).full(shape, value, dtype=like.dtype, device=device(like))


def identity(like: Tensor) -> Tensor:
    """The identity matrix, with the order, the type and the device of these matrices."""
    if is_numpy(like) and like.shape[-1] <= LARGEST_KEPT:
        return _kept_identity(like.shape[-1])
    return namespace(like).eye(like.shape[-1], dtype=like.dtype, device=device(like))


@cache
def _kept_identity(n: int) -> np.ndarray:
    matrix = np.eye(n)
    matrix.flags.writeable = False
    return matrix


def diagonals(stack: Tensor) -> Tensor:
    return stack.diagonal(0, -2, -1) if is_numpy(stack) else namespace(stack).linalg.diagonal(stack)


def transposed(stack: Tensor) -> Tensor:
    return stack.swapaxes(-1, -2) if is_numpy(stack) else stack.mT


def adjoint(stack: Tensor) -> Tensor:
    """The conjugate transpose of each matrix."""
    return transposed(namespace(stack).conj(stack) if is_complex(stack) else stack)


def symmetric(stack: Tensor) -> Tensor:
    """(A + Aᵀ) / 2 for each real matrix A."""
    return (stack + transposed(stack)) / 2


def outer(vectors: Tensor) -> Tensor:
    """v vᵀ for each row v."""
    return vectors[..., :, None] * vectors[..., None, :]


def outer_rows(first: Tensor, second: Tensor) -> Tensor:
    """The outer product of each row of a stack with the same row of another."""
    if is_numpy(first):  # on short rows, this is twice as fast as broadcasting
        return np.einsum("cia,cib->ciab", first, second)
    return first[..., :, None] * second[..., None, :]


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Σ first[k] ∘ second[k] for each k, with as many axes as they have."""
    xp = namespace(first)
    count = first.shape[0]
    sums = xp.reshape(first, (count, 1, -1)) @ xp.reshape(second, (count, -1, 1))
    return xp.reshape(sums, (count,) + (1,) * (first.ndim - 1))


def at_least(array: Tensor, least: float) -> Tensor:
    """max(array, least), which keeps NaN."""
    if is_numpy(array):
        return np.maximum(array, least)
    return namespace(array).maximum(array, full((), least, array))


def at_most(array: Tensor, most: float) -> Tensor:
    """min(array, most), which keeps NaN."""
    if is_numpy(array):
        return np.minimum(array, most)
    return namespace(array).minimum(array, full((), most, array))


def clipped(array: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    xp = namespace(array)
    return xp.minimum(xp.maximum(array, lower), upper)


def members(array: Tensor, selection: Tensor | slice) -> Tensor:
    """The rows in a mask or a slice. What a whole stack shares, such as one row, stays as it is."""
    if not getattr(array, "ndim", 0) or array.shape[0] == 1:
        return array
    return array[selection, ...] if isinstance(selection, slice) else array[selection]


def decompositions(stack: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending eigenvalues and the eigenvectors of each matrix."""
    if is_numpy(stack) and len(stack) == 1:
        return batched.decompositions(stack)
    return namespace(stack).linalg.eigh(stack)


def solutions(stack: Tensor, sides: Tensor) -> Tensor:
    """stack[k]⁻¹ sides[k] for each k."""
    if is_numpy(stack):
        return batched.solutions(stack, sides)
    return namespace(stack).linalg.solve(stack, sides[:, :, None])[:, :, 0]


def numerical_error(like: Tensor) -> type[Exception]:
    """What the array's library raises if a factorisation fails."""
    return getattr(namespace(like).linalg, "LinAlgError", np.linalg.LinAlgError)


def negative_parts(stack: Tensor) -> Tensor:
    """max(−least eigenvalue, 0) of each matrix, or 0 if that is only rounding error.

    The diagonals are at most about 1. If all are PSD, Cholesky tells in a fifth of the time.
    """
    xp = namespace(stack)
    if _are_all_semidefinite(stack):
        return full(stack.shape[:1], 0.0, stack)
    negative = -xp.linalg.eigvalsh(stack)[:, 0]
    return xp.where(negative <= _rounding(stack), xp.zeros_like(negative), negative)


def are_semidefinite(stack: Tensor) -> Tensor:
    """Marks the matrices, with diagonals of at most about 1, that are PSD to rounding error."""
    if stack.shape[0] == 1:
        return namespace(stack).asarray([_are_all_semidefinite(stack)], device=device(stack))
    return negative_parts(stack) == 0


def _rounding(stack: Tensor) -> float:
    return stack.shape[-1] * dense.CHOLESKY_ERROR / 2


def _are_all_semidefinite(stack: Tensor) -> bool:
    xp = namespace(stack)
    factorise = batched.lower_factors if is_numpy(stack) else xp.linalg.cholesky
    try:
        factors = factorise(stack + _rounding(stack) * identity(stack))
    except numerical_error(stack):
        return False
    return bool(xp.min(factors[:, -1, -1]) > 0)  # some libraries fail with NaN
