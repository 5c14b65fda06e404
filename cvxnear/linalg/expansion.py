"""Multiply out the factored products L M R in a linear map, into sparse or dense rows."""

import math
from collections.abc import Iterator

import numpy as np

from cvxnear.linalg import Array, cost
from cvxnear.linalg.entries import Entries, accumulate, spread
from cvxnear.linalg.parts import Part, Sandwich, apply_parts, parts_seconds, unknowns_read

# Dense rows are written in batches of about this many numbers, which bounds the temporaries.
BATCH_SIZE = 1_000_000
# The cost of writing a product by rows, in indexed accesses for each row and entry of M.
ROW_GATHERS = 2
# The cost of writing it by columns, in calls for each column beyond the product itself.
COLUMN_CALLS = 8
# The cost of building a SciPy matrix, in indexed accesses for each of its entries.
BUILD_GATHERS = 4
# Up to this many gathers take less time than one product with a SciPy matrix.
MOST_LAYERS = 3


def expanded_count(parts: tuple[Part, ...]) -> float:
    """An estimate of the map's nonzeros once its products are multiplied out into sparse rows.

    It is infinite if a product has factors on both sides, since its rows are then dense.
    """
    total = 0.0
    for source, entries in parts:
        if not isinstance(source, Sandwich):
            total += entries.columns.size
        elif source.left is not None and source.right is not None:
            return math.inf
        else:
            # An entry of L M reads one of M's columns, and an entry of M R one of its rows.
            vectors = source.shape[0] if source.left is None else source.shape[1]
            total += entries.columns.size * expanded_count(source.parts) / vectors
    return total


def expanded(parts: tuple[Part, ...]) -> Iterator[Entries]:
    """Sparse maps of x that add up to the parts. Each product must be L M or M R, not L M R."""
    for source, entries in parts:
        if not isinstance(source, Sandwich):
            yield entries
            continue
        i, j = np.divmod(entries.columns, source.output_shape[1])
        p, q = source.shape
        if source.left is not None:  # (L M)[i, j] = Σₖ L[i, k] M[k, j]
            factors = source.left[i]
            positions = np.arange(p) * q + j[:, None]
        else:  # (M R)[i, j] = Σₖ M[i, k] R[k, j]
            assert source.right is not None
            factors = source.right.T[j]
            positions = np.arange(q) + q * i[:, None]
        factors = factors * spread(entries.values, i.size)[:, None]
        is_nonzero = factors != 0
        rows = np.repeat(entries.row_numbers(), is_nonzero.sum(axis=1))
        for inner in expanded(source.parts):
            yield inner.take(positions[is_nonzero]).scale(factors[is_nonzero]).move(rows)


def written_out(parts: tuple[Part, ...], size: int, width: int) -> Array:
    """The real part of the sum of the parts, as a dense matrix of shape (size, width)."""
    matrix = np.zeros((size, width))
    for part in parts:
        source, entries = part
        if not isinstance(source, Sandwich):
            positions = entries.row_numbers() * width + entries.columns
            np.add.at(matrix.ravel(), positions, np.real(entries.values))
            continue
        unknowns = _unknowns_if_faster_by_columns(part, size, width)
        if unknowns is not None:
            for k in unknowns:
                unit_vector = np.eye(1, width, k)[0]
                matrix[:, k] += apply_parts((part,), unit_vector, size).real
        elif entries.columns.size:
            for rows, on_inner in _coefficients_on_inner_matrix(source, entries):
                is_consecutive = rows[-1] - rows[0] < rows.size
                if is_consecutive:  # a slice is updated in place
                    _add_product(matrix[rows[0] : rows[-1] + 1], on_inner, source.parts)
                else:
                    matrix[rows] = _add_product(matrix[rows], on_inner, source.parts)
    return matrix


def _unknowns_if_faster_by_columns(part: Part, size: int, width: int) -> Array | None:
    """The unknowns that a product reads, if it is faster to write one column for each of them.

    That holds for L diag(d) R, for example. Returns None if it is faster to write by rows.
    """
    inner_size = math.prod(part.source.shape)
    seconds_by_rows = ROW_GATHERS * cost.GATHER * min(size, part.entries.columns.size) * inner_size
    if seconds_by_rows < cost.SPARSE_BUILD:
        return None
    is_read = np.zeros(width, bool)
    for columns in unknowns_read((part,)):
        is_read[columns] = True
    seconds_per_column = parts_seconds((part,)) + cost.GATHER * size + COLUMN_CALLS * cost.CALL
    if np.count_nonzero(is_read) * seconds_per_column < seconds_by_rows:
        return np.flatnonzero(is_read)
    return None


def _coefficients_on_inner_matrix(
    product: Sandwich, entries: Entries
) -> Iterator[tuple[Array, Array]]:
    """Write the rows of entries @ vec(L M R) as dense rows of coefficients on vec(M).

    Yields batches of row numbers and their coefficients. Entry (i, j) of L M R has the outer
    product of row i of L and column j of R. A row that adds up very many entries, with weights Y,
    is cheaper as Lᵀ Y Rᵀ.
    """
    # Lay the sparse rows out as a rectangle, padded with zero values.
    rows, lengths = np.unique(entries.row_numbers(), return_counts=True)
    longest = lengths.max()
    starts = lengths.cumsum() - lengths
    slots = starts[:, None] + np.minimum(np.arange(longest), lengths[:, None] - 1)
    is_used = np.arange(longest) < lengths[:, None]
    values = spread(entries.values, entries.columns.size)[slots] * is_used
    columns = entries.columns[slots]

    inner_size = math.prod(product.shape)
    by_outer_products = longest * inner_size <= product.size + product.flops
    workspace = longest * sum(product.shape) if by_outer_products else product.size
    batch_length = max(BATCH_SIZE // (inner_size + workspace), 1)
    i, j = np.divmod(columns, product.output_shape[1])
    for start in range(0, rows.size, batch_length):
        batch = slice(start, start + batch_length)
        if by_outer_products:
            yield rows[batch], _outer_product_sums(product, i[batch], j[batch], values[batch])
        else:
            weights = _scatter_rows(values[batch], columns[batch], product.size)
            yield rows[batch], product.inner_gradients(weights)


def _outer_product_sums(product: Sandwich, i: Array, j: Array, values: Array) -> Array:
    """For each k, Σₑ values[k, e] · outer(L[i[k, e], :], R[:, j[k, e]]), flattened to a row.

    L and R are the product's factors. If i or j is constant along e, that vector is taken out of
    the sum, which leaves one outer product for each k.
    """
    left = product.left
    right = None if product.right is None else product.right.T
    p, q = product.shape
    if (j == j[:, :1]).all():
        left_vectors = _weighted_row_sums(left, i, values, p)
        sums = np.einsum("kei,kej->kij", left_vectors, _rows_of(right, j[:, :1], q))
    elif (i == i[:, :1]).all():
        right_vectors = _weighted_row_sums(right, j, values, q)
        sums = np.einsum("kei,kej->kij", _rows_of(left, i[:, :1], p), right_vectors)
    else:
        right_vectors = _rows_of(right, j, q) * values[:, :, None]
        sums = _rows_of(left, i, p).swapaxes(1, 2) @ right_vectors
    return sums.reshape(len(values), -1)


def _weighted_row_sums(matrix: Array | None, indices: Array, weights: Array, width: int) -> Array:
    """Σₑ weights[k, e] · matrix[indices[k, e]], of shape (k, 1, width). None is the identity."""
    if matrix is None:
        return _scatter_rows(weights, indices, width)[:, None]
    return (matrix[indices] * weights[:, :, None]).sum(axis=1, keepdims=True)


def _rows_of(matrix: Array | None, indices: Array, width: int) -> Array:
    """matrix[indices], where None is the identity matrix of order `width`."""
    if matrix is None:
        return (indices[..., None] == np.arange(width)).astype(float)
    return matrix[indices]


def _scatter_rows(values: Array, columns: Array, width: int) -> Array:
    """Dense rows of that `width`, with each values[k, e] added into row k at columns[k, e]."""
    positions = columns + width * np.arange(len(values))[:, None]
    return accumulate(positions.ravel(), values.ravel(), len(values) * width).reshape(-1, width)


def _add_product(total: Array, rows: Array, parts: tuple[Part, ...]) -> Array:
    """total += Re(rows @ A) in place, for the map A that is the sum of the parts. Returns total."""
    for source, entries in parts:
        if isinstance(source, Sandwich):
            on_product = np.zeros((len(rows), source.size), np.result_type(rows, entries.values))
            for span, summand in _times_sparse(rows, entries, source.size):
                on_product[:, span] += summand
            _add_product(total, source.inner_gradients(on_product), source.parts)
        else:
            for span, summand in _times_sparse(rows, entries, total.shape[1]):
                total[:, span] += summand.real
    return total


def _times_sparse(rows: Array, entries: Entries, width: int) -> Iterator[tuple[slice, Array]]:
    """The dense product rows @ entries, of that `width`, as summands on ranges of its columns.

    It takes the fastest of three ways: one scatter, a SciPy matrix, or a few gathers.
    """
    if cost.GATHER * (len(rows) - BUILD_GATHERS) * entries.columns.size < cost.SPARSE_BUILD:
        picked = rows if entries.rows is None else rows[:, entries.rows]
        yield slice(None), _scatter_rows(picked * entries.values, entries.columns, width)
    elif np.bincount(entries.columns).max() > MOST_LAYERS:
        yield slice(None), rows @ entries.sparse(rows.shape[1], width)
    else:
        for span, gather in entries.layers():
            picked = rows.take(gather.columns, axis=1)
            yield span, picked if (gather.values == 1).all() else picked * gather.values
