"""Sparse linear maps with almost no set-up cost, for models made of many small expressions.

Also helpers for flat arrays, in which one scalar may stand for a constant array.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg.dense import Array

Flat = Array | complex  # a flat array, or a scalar that stands for a constant one

# A longer array is sampled for its typical value, which about half this many entries show.
SAMPLED_FROM = 20_000
# Many rows with more coefficients than this are summed several times faster by `reduceat`.
LONG_ROW = 50
# Up to this many products within rows, NumPy lists those of AᵀA faster than SciPy forms it.
FEW_PAIRS = 40_000


def is_scalar(value: object) -> bool:
    return not getattr(value, "ndim", 0)


def pick(value: Any, positions: Array | slice | int) -> Any:
    """value[positions], where a scalar stands for a constant array and is returned as it is."""
    return value if is_scalar(value) else value[positions]


def spread(value: Flat, size: int) -> Array:
    """A scalar repeated `size` times. An array is returned as it is, without a copy."""
    return value if isinstance(value, np.ndarray) and value.ndim else np.full(size, value)


def joined(parts: Sequence[Array]) -> Array:
    """Concatenate any number of vectors, even none. A single one is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])


def spans(sizes: Sequence[int]) -> list[slice]:
    """The slices that vectors of these sizes occupy once they are concatenated."""
    boundaries = itertools.accumulate(sizes, initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(boundaries)))


def typical(values: Array, factors: Flat = 1.0) -> float:
    """The geometric mean of a sample of the positive values · factors; 1 if there are none."""
    stride = 1 + 2 * (values.size // SAMPLED_FROM)  # odd, to avoid regular patterns
    chosen: slice | Array = slice(None, None, stride)
    if not (values[chosen] > 0).any():
        chosen = values > 0
    sample = values[chosen] * pick(factors, chosen)
    positive = sample[sample > 0]
    return float(np.exp(np.log(positive).mean())) if positive.size else 1.0


def accumulate(positions: Array, values: Flat, size: int) -> Array:
    """Scatter-add: a vector of `size` zeros, with each values[k] added at positions[k]."""
    if not isinstance(values, np.ndarray) or not values.ndim:
        return np.bincount(positions, minlength=size) * (1.0 * values)
    if values.dtype.kind == "c":
        real = accumulate(positions, values.real, size)
        return real + 1j * accumulate(positions, values.imag, size)
    return np.bincount(positions, values, size).astype(float, copy=False)


class Entries(NamedTuple):
    """A sparse matrix in coordinate form: output[rows] += values · input[columns].

    `rows` is sorted, and a (row, column) pair may occur more than once. If `rows` is None, the map
    is a *gather*: output k is values[k] · input[columns[k]]. `values` may be one scalar for all.
    """

    rows: Array | None
    columns: Array
    values: Any

    @classmethod
    def of(cls, matrix: Array, is_nonzero: Array) -> "Entries":
        """The entries of a dense matrix that the mask `is_nonzero` selects, row by row."""
        # NumPy searches a flat mask many times faster than it, or SciPy, searches the numbers.
        positions = np.flatnonzero(is_nonzero)
        rows, columns = np.divmod(positions, matrix.shape[1])
        values = matrix.ravel()[positions] if matrix.flags.c_contiguous else matrix[rows, columns]
        return cls(rows, columns, values)

    def row_numbers(self) -> Array:
        """The row of each coefficient, also where `rows` is None and coefficient k is in row k."""
        return np.arange(self.columns.size) if self.rows is None else self.rows

    def apply(self, x: Array, size: int) -> Array:
        """The product A x, where this matrix A has `size` rows."""
        products = self.values * x[self.columns]
        if self.rows is None:
            return products
        if self.rows.size < LONG_ROW * size + LONG_ROW**2:
            return accumulate(self.rows, products, size)
        starts = self.rows.searchsorted(np.arange(size + 1))
        sums = np.zeros(size, np.result_type(products, float))
        is_filled = starts[:-1] < starts[1:]  # `reduceat` does not give zero for an empty row
        sums[is_filled] = np.add.reduceat(products, starts[:-1][is_filled], dtype=sums.dtype)
        return sums

    def transpose_apply(self, y: Flat, width: int) -> Array:
        """The product Aᵀ y, not conjugated, where this matrix A has `width` columns."""
        weights = y if self.rows is None else pick(y, self.rows)
        return accumulate(self.columns, self.values * weights, width)

    def scale(self, factor: Flat) -> "Entries":
        """The map with row k multiplied by factor[k], or every row by one scalar."""
        if self.rows is not None:
            factor = pick(factor, self.rows)
        return Entries(self.rows, self.columns, self.values * factor)

    def take(self, positions: Array) -> "Entries":
        """The map whose row k is this map's row positions[k]."""
        if self.rows is None:
            return Entries(None, self.columns[positions], pick(self.values, positions))
        starts = np.searchsorted(self.rows, positions)
        lengths = np.searchsorted(self.rows, positions, side="right") - starts
        rows = np.repeat(np.arange(positions.size), lengths)
        new_starts = np.cumsum(lengths) - lengths
        chosen = np.arange(rows.size) + (starts - new_starts)[rows]
        is_gather = (lengths == 1).all()
        return Entries(None if is_gather else rows, self.columns[chosen], pick(self.values, chosen))

    def take_span(self, span: slice) -> "Entries":
        """The map that has only the consecutive rows in `span`. It shares this one's arrays."""
        if self.rows is None:
            return Entries(None, self.columns[span], pick(self.values, span))
        chosen = slice(*self.rows.searchsorted((span.start, span.stop)))
        rows = self.rows[chosen] - span.start
        is_gather = rows.size == span.stop - span.start and (rows[1:] > rows[:-1]).all()
        return Entries(None if is_gather else rows, self.columns[chosen], pick(self.values, chosen))

    def where(self, mask: Array) -> "Entries":
        """The map with only the coefficients that a mask selects."""
        if mask.all():
            return self
        return Entries(self.row_numbers()[mask], self.columns[mask], pick(self.values, mask))

    def move(self, destinations: Array) -> "Entries":
        """The map that has this map's row k added into its row destinations[k]."""
        rows = destinations if self.rows is None else destinations[self.rows]
        return _sorted_by_row(rows, self.columns, self.values)

    def sum_duplicates(self, size: int, tolerance: float) -> "Entries":
        """The same map of `size` rows, with one coefficient for each (row, column) pair.

        A sum below `tolerance` times the sum of its terms' magnitudes has cancelled, and goes.
        """
        width = int(self.columns.max(initial=0)) + 1
        sums = self.sparse(size, width)
        magnitudes = self._replace(values=np.abs(self.values)).sparse(size, width).data
        rows = np.arange(size).repeat(np.diff(sums.indptr))
        has_cancelled = np.abs(sums.data) < tolerance * magnitudes
        return Entries(rows, sums.indices.astype(int), sums.data).where(~has_cancelled)

    def layer_spans(self) -> list[slice]:
        """For k = 0, 1, …, the least range of columns that has all with over k coefficients."""
        counts = np.bincount(self.columns, minlength=1)
        depths = np.arange(counts.max())
        starts = np.maximum.accumulate(counts).searchsorted(depths, "right")
        stops = counts.size - np.maximum.accumulate(counts[::-1]).searchsorted(depths, "right")
        return list(map(slice, starts, stops))

    def layers(self) -> Iterator[tuple[slice, "Entries"]]:
        """Split the transpose into a sum of gathers, which NumPy applies faster than a scatter.

        Yields pairs (span, gather), such that Aᵀ y is the sum of each gather of y placed at its
        span. Gather k has the k-th coefficient of each column, or a zero if the column has fewer.
        """
        order = np.argsort(self.columns, kind="stable")
        rows = self.row_numbers()[order]
        columns = self.columns[order]
        values = spread(pick(self.values, order), order.size)
        depths = np.arange(order.size) - columns.searchsorted(columns)
        for depth, span in enumerate(self.layer_spans()):
            in_layer = depths == depth
            positions = columns[in_layer] - span.start
            layer_rows = np.zeros(span.stop - span.start, int)
            layer_values = np.zeros(layer_rows.size, values.dtype)
            layer_rows[positions] = rows[in_layer]
            layer_values[positions] = values[in_layer]
            yield span, Entries(None, layer_rows, layer_values)

    def sparse(self, size: int, width: int) -> sp.csr_array:
        """The map as a SciPy matrix of shape (size, width), with duplicates summed."""
        values = spread(self.values, self.columns.size)
        starts = self.row_numbers().searchsorted(np.arange(size + 1))
        matrix = sp.csr_array((values, self.columns, starts), shape=(size, width), copy=True)
        matrix.sum_duplicates()
        return matrix


def upper_pairs(rows: Array, columns: Array) -> tuple[Array, Array]:
    """All index pairs (a, b) with rows[a] = rows[b] and columns[a] ≤ columns[b], for sorted rows.

    For the coordinates of a sparse matrix A, these are the products in the upper triangle of AᵀA.
    """
    partners = Entries(rows, np.arange(rows.size), 1.0).take(rows)
    first = partners.row_numbers()
    second = partners.columns
    is_upper = columns[first] <= columns[second]
    return first[is_upper], second[is_upper]


def add_entries(maps: Sequence[Entries]) -> Entries:
    """The sum of sparse maps. Their coefficients are only collected: duplicates remain."""
    if len(maps) == 1:
        return maps[0]
    return _sorted_by_row(
        np.concatenate([entries.row_numbers() for entries in maps]),
        np.concatenate([entries.columns for entries in maps]),
        np.concatenate([spread(entries.values, entries.columns.size) for entries in maps]),
    )


def _sorted_by_row(rows: Array, columns: Array, values: Flat) -> Entries:
    if rows.size < 2 or (rows[1:] >= rows[:-1]).all():
        return Entries(rows, columns, values)
    order = np.argsort(rows, kind="stable")
    return Entries(rows[order], columns[order], pick(values, order))
