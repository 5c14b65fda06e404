"""Sparse linear maps with almost no set-up cost, for models made of many small expressions."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg.dense import Array

Flat = Array | complex  # a flat array, or a scalar that stands for a constant one

# A typical value is found from about half this many. The stride is odd, to avoid patterns.
SAMPLE = 20_000
LONG_ROWS = 50  # coefficients; many rows with more are added up several times faster as runs
FEW_PAIRS = 40_000  # of entries in one row: so many are listed sooner than SciPy multiplies twice


def is_scalar(value: object) -> bool:
    return not getattr(value, "ndim", 0)


def pick(value: Any, positions: Array | slice | int) -> Any:
    """value[positions], where a scalar stands for a constant array."""
    return value if is_scalar(value) else value[positions]


def spread(value: Flat, size: int) -> Array:
    return value if isinstance(value, np.ndarray) and value.ndim else np.full(size, value)


def joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])


def spans(sizes: Sequence[int]) -> list[slice]:
    """Where parts of these sizes are, once they are joined."""
    return list(
        itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0)))
    )


def typical(values: Array, factors: Flat = 1.0) -> float:
    """The geometric mean of a sample of the positive values · factors; 1 if there are none."""
    chosen: slice | Array = slice(None, None, 1 + 2 * (values.size // SAMPLE))
    if not (values[chosen] > 0).any():
        chosen = values > 0
    sample = values[chosen] * pick(factors, chosen)
    positive = sample[sample > 0]
    return float(np.exp(np.log(positive).mean())) if positive.size else 1.0


def accumulate(positions: Array, values: Flat, size: int) -> Array:
    """The sum of the values that fall on each position."""
    if not isinstance(values, np.ndarray) or not values.ndim:
        return np.bincount(positions, minlength=size) * (1.0 * values)
    if values.dtype.kind == "c":
        real = accumulate(positions, values.real, size)
        return real + 1j * accumulate(positions, values.imag, size)
    return np.bincount(positions, values, size).astype(float, copy=False)


class Entries(NamedTuple):
    """output[rows] += values · input[columns], with `rows` sorted.

    Without `rows` it is a *gather*: output k is values[k] · input[columns[k]].
    `values` may be one scalar for all.
    """

    rows: Array | None
    columns: Array
    values: Any

    @classmethod
    def of(cls, matrix: Array, is_nonzero: Array) -> "Entries":
        """NumPy searches a flat mask many times faster than it, or SciPy, searches the numbers."""
        rows, columns = np.divmod(places := np.flatnonzero(is_nonzero), matrix.shape[1])
        values = matrix.ravel()[places] if matrix.flags.c_contiguous else matrix[rows, columns]
        return cls(rows, columns, values)

    def row_numbers(self) -> Array:
        return np.arange(self.columns.size) if self.rows is None else self.rows

    def apply(self, x: Array, size: int) -> Array:
        products = self.values * x[self.columns]
        if self.rows is None:
            return products
        if self.rows.size < LONG_ROWS * size + LONG_ROWS**2:
            return accumulate(self.rows, products, size)
        starts, sums = (
            self.rows.searchsorted(np.arange(size + 1)),
            np.zeros(size, np.result_type(products, float)),
        )
        is_filled = starts[:-1] < starts[1:]
        sums[is_filled] = np.add.reduceat(products, starts[:-1][is_filled], dtype=sums.dtype)
        return sums

    def transpose_apply(self, y: Flat, width: int) -> Array:
        """The transpose, not conjugated, applied to y."""
        weights = y if self.rows is None else pick(y, self.rows)
        return accumulate(self.columns, self.values * weights, width)

    def scale(self, factor: Flat) -> "Entries":
        factor = factor if self.rows is None else pick(factor, self.rows)
        return Entries(self.rows, self.columns, self.values * factor)

    def take(self, positions: Array) -> "Entries":
        """The map whose output k is this map's output positions[k]."""
        if self.rows is None:
            return Entries(None, self.columns[positions], pick(self.values, positions))
        starts = np.searchsorted(self.rows, positions)
        counts = np.searchsorted(self.rows, positions, side="right") - starts
        rows = np.repeat(np.arange(positions.size), counts)
        chosen = np.arange(rows.size) + (starts - np.cumsum(counts) + counts)[rows]
        gather = (counts == 1).all()
        return Entries(None if gather else rows, self.columns[chosen], pick(self.values, chosen))

    def run(self, span: slice) -> "Entries":
        """`take`, for consecutive outputs."""
        if self.rows is None:
            return Entries(None, self.columns[span], pick(self.values, span))
        own = slice(*self.rows.searchsorted((span.start, span.stop)))
        rows = self.rows[own] - span.start
        is_gather = rows.size == span.stop - span.start and (rows[1:] > rows[:-1]).all()
        return Entries(None if is_gather else rows, self.columns[own], pick(self.values, own))

    def where(self, mask: Array) -> "Entries":
        """The map with only the coefficients that a mask chooses."""
        if mask.all():
            return self
        return Entries(self.row_numbers()[mask], self.columns[mask], pick(self.values, mask))

    def move(self, destinations: Array) -> "Entries":
        """The map that adds this map's output k into output destinations[k]."""
        rows = destinations if self.rows is None else destinations[self.rows]
        return _sorted(rows, self.columns, self.values)

    def summed(self, size: int, cancelled: float) -> "Entries":
        """With one coefficient for each place. A sum within that share of its terms is dropped."""
        width = int(self.columns.max(initial=0)) + 1
        totals = self.sparse(size, width)
        terms = self._replace(values=np.abs(self.values)).sparse(size, width).data
        rows = np.arange(size).repeat(np.diff(totals.indptr))
        whole = Entries(rows, totals.indices.astype(int), totals.data)
        return whole.where(~(np.abs(totals.data) < cancelled * terms))

    def layer_spans(self) -> list[slice]:
        """For each of the `layers`, from its first column to its last."""
        counts = np.bincount(self.columns, minlength=1)
        depths = np.arange(counts.max())
        starts = np.maximum.accumulate(counts).searchsorted(depths, "right")
        stops = counts.size - np.maximum.accumulate(counts[::-1]).searchsorted(depths, "right")
        return list(map(slice, starts, stops))

    def layers(self) -> Iterator[tuple[slice, "Entries"]]:
        """The transpose as a sum of gathers, each on a span of the columns.

        Layer k has the k-th coefficient of each column, or a zero if that has fewer.
        """
        order = np.argsort(self.columns, kind="stable")
        rows, columns = self.row_numbers()[order], self.columns[order]
        values = spread(pick(self.values, order), order.size)
        depths = np.arange(order.size) - columns.searchsorted(columns)
        for depth, span in enumerate(self.layer_spans()):
            own, read = depths == depth, np.zeros(span.stop - span.start, int)
            places, factors = columns[own] - span.start, np.zeros(read.size, values.dtype)
            read[places], factors[places] = rows[own], values[own]
            yield span, Entries(None, read, factors)

    def sparse(self, size: int, width: int) -> sp.csr_array:
        values = spread(self.values, self.columns.size)
        starts = self.row_numbers().searchsorted(np.arange(size + 1))
        matrix = sp.csr_array((values, self.columns, starts), shape=(size, width), copy=True)
        matrix.sum_duplicates()
        return matrix


def upper_pairs(rows: Array, columns: Array) -> tuple[Array, Array]:
    """The numbers of all two entries in one of the sorted rows whose columns do not descend."""
    partners = Entries(rows, np.arange(rows.size), 1.0).take(rows)
    first, second = partners.row_numbers(), partners.columns
    is_upper = columns[first] <= columns[second]
    return first[is_upper], second[is_upper]


def add_entries(maps: Sequence[Entries]) -> Entries:
    if len(maps) == 1:
        return maps[0]
    return _sorted(
        np.concatenate([m.row_numbers() for m in maps]),
        np.concatenate([m.columns for m in maps]),
        np.concatenate([spread(m.values, m.columns.size) for m in maps]),
    )


def _sorted(rows: Array, columns: Array, values: Flat) -> Entries:
    if rows.size < 2 or (rows[1:] >= rows[:-1]).all():
        return Entries(rows, columns, values)
    order = np.argsort(rows, kind="stable")
    return Entries(rows[order], columns[order], pick(values, order))
