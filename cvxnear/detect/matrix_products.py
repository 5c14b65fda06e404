"""The product of an affine expression M with a constant matrix A.

As a map of M's entries, A @ M is the Kronecker product A ⊗ I, with n³ coefficients for order n.
So a product is *expanded* into coefficients only if they are few. Otherwise it stays *factored*,
as a `Sandwich`.
"""

import math

import numpy as np

from cvxnear.detect.affine import (
    CANCELLED,
    SPARSE,
    Affine,
    Constant,
    densified,
    flat_constant,
    is_zero,
    triplets,
)
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import Entries, is_scalar, spread
from cvxnear.linalg.matrix import BYTES_PER_LISTED, require_listed
from cvxnear.linalg.parts import Part, Sandwich
from cvxnear.model.declined import Declined
from cvxnear.runtime.memory import has_room, require_room

# With at most this many nonzeros in a row, a product is cheaper expanded than factored.
SPARSE_ROW_LENGTH = 3
# Work on this many coefficients costs less than the calls that would avoid it.
FEW_COEFFICIENTS = 1000
# Up to this size of M, a product with a vector that has no zeros is expanded without a search.
MOST_CONTRACTED = 2000
# A product stays factored if expanding it would take this many times the storage of its factors.
MOST_GROWTH = 4
# A product that cannot stay factored is declined if it has more coefficients than this.
MOST_FORCED = 3e8
# With more coefficients than this for each entry, the same unknown probably occurs many times.
LONG_ROW_LENGTH = 16


def multiply(matrix: Constant, inner: Affine, on_left: bool) -> Affine:
    """matrix @ inner if `on_left`, and otherwise inner @ matrix. Both are two-dimensional.

    A vector, a diagonal matrix and a scaled permutation have shortcuts. Any other product is
    expanded into coefficients if that is cheap or unavoidable, and otherwise stays factored.
    """
    rows, columns = inner.shape
    shape = (matrix.shape[0], columns) if on_left else (rows, matrix.shape[1])
    if isinstance(matrix, SPARSE):
        is_nonzero = np.zeros(0, bool)
        nonzeros = int(matrix.nnz)
    else:
        # Later steps copy the matrix, for its absolute values or its squares.
        require_room(matrix.nbytes, f"A product with a {matrix.shape} matrix")
        is_nonzero = matrix != 0  # NumPy counts and searches a mask much faster than numbers
        nonzeros = int(np.count_nonzero(is_nonzero))
        is_full_vector = nonzeros == matrix.size == (rows if on_left else columns)
        if is_full_vector and inner.size <= MOST_CONTRACTED and not inner.is_factored:
            return _vector_product(matrix.ravel(), inner, on_left)._replace(shape=shape)

    is_square = shape == inner.shape
    is_diagonal = is_square and nonzeros == np.count_nonzero(matrix.diagonal())
    if is_square and nonzeros == matrix.shape[0]:
        if is_diagonal:
            factors = matrix.diagonal()[:, None] if on_left else matrix.diagonal()
            return inner.scale(flat_constant(factors, inner.shape))
        i, j, values = _nonzero_triplets(matrix, is_nonzero)
        if np.unique(i).size == np.unique(j).size == nonzeros:
            return _permutation_product(i, j, values, inner, on_left)

    is_cheap = is_diagonal or _is_cheaper_expanded(matrix, nonzeros, inner, on_left)
    # A Sandwich can read only unknowns, so a product with non-affine atoms must be expanded.
    if not is_cheap and inner.split_atoms()[0] is None:
        return _factored_product(densified(matrix), inner, on_left, shape)
    expanded_size = nonzeros * (columns if on_left else rows)
    if expanded_size > MOST_FORCED:
        raise Declined(f"a product with a {matrix.shape} matrix is too large to expand")
    require_listed(expanded_size)
    inner = sum_duplicates(inner)
    kronecker = _kronecker(_nonzero_triplets(matrix, is_nonzero), shape, inner.shape, on_left)
    return inner.transform(kronecker, shape)


def _is_cheaper_expanded(matrix: Constant, nonzeros: int, inner: Affine, on_left: bool) -> bool:
    """Whether the matrix is very sparse, or one factor is a vector and the expansion is modest."""
    shorter_side, longer_side = sorted(matrix.shape)
    if nonzeros <= SPARSE_ROW_LENGTH * longer_side and shorter_side > SPARSE_ROW_LENGTH:
        return True
    vectors = inner.shape[1] if on_left else inner.shape[0]  # that the matrix multiplies
    is_small_vector = shorter_side == 1 and nonzeros * max(inner.shape) <= FEW_COEFFICIENTS
    if not (vectors == 1 or is_small_vector) or inner.is_factored:
        return False
    if isinstance(matrix, SPARSE):
        return True
    # Each row of a dense matrix copies all the coefficients of `inner`, which may be long traces.
    coefficients = inner.coefficients
    expanded_size = matrix.size * coefficients / inner.size
    if expanded_size > MOST_GROWTH * (matrix.size + coefficients + FEW_COEFFICIENTS):
        return False
    return has_room(BYTES_PER_LISTED * nonzeros * vectors)


def sum_duplicates(expression: Affine) -> Affine:
    """The same expression, with the coefficients of each unknown added up where rows are long.

    Without this, a recursion such as x ← A x + b multiplies their number at every step.
    """
    most = max(LONG_ROW_LENGTH * expression.size, FEW_COEFFICIENTS)
    parts = []
    for source, entries in expression.parts:
        if entries.columns.size > most:
            entries = entries.sum_duplicates(expression.size, CANCELLED)
        parts.append(Part(source, entries))
    return Affine(expression.shape, tuple(parts), expression.constant)


def _vector_product(vector: Array, inner: Affine, on_left: bool) -> Affine:
    """vector @ inner if `on_left`, and otherwise inner @ vector, as a flat expression.

    On the left, a coefficient of entry (i, j) is scaled by vector[i] and moved to output j.
    """
    parts = []
    for source, entries in inner.parts:
        i, j = np.divmod(entries.row_numbers(), inner.shape[1])
        scaled = Entries(None, entries.columns, entries.values * vector[i if on_left else j])
        parts.append(Part(source, scaled.move(j if on_left else i)))
    constant = inner.constant
    if not is_zero(constant):
        constant = spread(constant, inner.size).reshape(inner.shape)
        constant = vector @ constant if on_left else constant @ vector
    return Affine((inner.size // vector.size,), tuple(parts), constant)


def _permutation_product(i: Array, j: Array, values: Array, inner: Affine, on_left: bool) -> Affine:
    """P @ inner or inner @ P, where P[i, j] = values has one nonzero in each row and column."""
    positions = np.arange(inner.size).reshape(inner.shape)
    if on_left:  # row i of the result is a multiple of row j of `inner`
        order = np.argsort(i)
        positions = positions.take(j[order], axis=0)
        factors = values[order, None]
    else:  # column j of the result is a multiple of column i of `inner`
        order = np.argsort(j)
        positions = positions.take(i[order], axis=1)
        factors = values[order]
    return inner.take(positions).scale(flat_constant(factors, inner.shape))


def _factored_product(
    matrix: Array, inner: Affine, on_left: bool, shape: tuple[int, int]
) -> Affine:
    """matrix @ inner or inner @ matrix, of that `shape`, with only the constant multiplied out."""
    product = _sandwich(matrix, inner, on_left)
    constant = inner.constant
    if not is_zero(constant):
        constant = spread(constant, inner.size).reshape(inner.shape)
        # Where a whole row or column of coefficients has cancelled, its constant may cancel too.
        if on_left:
            has_coefficients = densified(product.left).any(axis=1)
        else:
            has_coefficients = densified(product.right).any(axis=0)
        times = dense.times if has_coefficients.all() else _product_with_exact_zeros
        constant = times(matrix, constant) if on_left else times(constant, matrix)
        constant = constant.ravel()
    identity = Entries(None, np.arange(math.prod(shape)), 1.0)
    return Affine(shape, (Part(product, identity),), constant)


def _sandwich(matrix: Array, inner: Affine, on_left: bool) -> Sandwich:
    """The linear part of matrix @ inner or inner @ matrix, in the factored form L M R.

    If `inner` is itself a multiple of L M R, the matrix is merged into L or R. So W @ X @ W is
    one Sandwich, and not two nested ones.
    """
    shape = (inner.shape[0], inner.shape[1])
    if len(inner.parts) == 1 and isinstance(inner.parts[0].source, Sandwich):
        product, (rows, columns, factor) = inner.parts[0]
        is_multiple = product.output_shape == shape and rows is None and is_scalar(factor)
        if is_multiple and np.array_equal(columns, np.arange(product.size)):
            matrix = matrix * factor
            left = product.left
            right = product.right
            if on_left:
                left = matrix if left is None else _product_with_exact_zeros(matrix, left)
            else:
                right = matrix if right is None else _product_with_exact_zeros(right, matrix)
            return Sandwich(left, product.parts, product.shape, right, product.inner_constant)
    constant = None if is_scalar(inner.constant) else np.asarray(inner.constant)
    if on_left:
        return Sandwich(matrix, inner.parts, shape, None, constant)
    return Sandwich(None, inner.parts, shape, matrix, constant)


def _product_with_exact_zeros(first: Array, second: Array) -> Array:
    """first @ second, with the entries set to zero that are only rounding error.

    A centring matrix times a vector of ones is an example. Later steps could not tell such an
    error from a small coefficient, and it would constrain the unknowns.
    """
    product = dense.times(first, second)
    product[np.abs(product) < CANCELLED * dense.times(np.abs(first), np.abs(second))] = 0.0
    return product


def _nonzero_triplets(matrix: Constant, is_nonzero: Array) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the nonzeros. `is_nonzero` marks those of a dense matrix."""
    if isinstance(matrix, SPARSE):
        return triplets(matrix)
    if is_nonzero.flags.c_contiguous:
        entries = Entries.of(matrix, is_nonzero)
        return entries.row_numbers(), entries.columns, entries.values
    j, i, values = _nonzero_triplets(matrix.T, np.ascontiguousarray(is_nonzero.T))
    return i, j, values


def _kronecker(
    nonzeros: tuple[Array, Array, Array],
    product_shape: tuple[int, ...],
    inner_shape: tuple[int, ...],
    on_left: bool,
) -> Entries:
    """The sparse map from the flattened M to A @ M (which is A ⊗ I), or to M @ A (I ⊗ Aᵀ).

    `nonzeros` has the rows, columns and values of A's nonzeros. M has `inner_shape`.
    """
    i, j, values = nonzeros
    copies = inner_shape[1] if on_left else inner_shape[0]
    if copies == 1:
        return Entries(i, j, values) if on_left else Entries(j, i, values)
    k = np.arange(copies)[:, None]
    if on_left:  # (A M)[i, k] += A[i, j] M[j, k]
        outputs = i * copies + k
        inputs = j * copies + k
    else:  # (M A)[k, j] += M[k, i] A[i, j]
        outputs = k * product_shape[1] + j
        inputs = k * inner_shape[1] + i
    return Entries(outputs.ravel(), inputs.ravel(), np.tile(values, copies))
