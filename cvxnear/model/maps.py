"""The linear maps of a model, from the vector x of all real unknowns to a real vector.

Each has `apply`, `adjoint`, the `seconds` that either takes, the map of its `squared`
coefficients, and its `written` rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import repeat
from operator import iadd
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from cvxnear.kernels import Array, cost, dense
from cvxnear.kernels.entries import Entries, accumulate, joined, spans, spread
from cvxnear.model.parts import (
    Part,
    apply_parts,
    expanded,
    expanded_count,
    parts_seconds,
    rewrite_parts,
    transpose_parts,
    written_out,
)
from cvxnear.model.regression import Regression, as_regression

# One random probe measures the sum of a map's squared coefficients to within this factor.
PROBE_ERROR = 30.0
# In a Gram matrix, rows with this share of nonzeros are faster as dense ones.
DENSE_SHARE = 0.07
FEW_PAIRS = 40_000  # of entries in one row: so many are listed sooner than SciPy multiplies twice
PRODUCT_BUILDS = 4  # the sparse matrices that a weighted product with the transpose makes


@dataclass(frozen=True)
class Slice:
    """sign · x[span]: a whole variable."""

    span: slice
    sign: float
    width: int

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @property
    def nonzeros(self) -> int:
        return self.size

    @property
    def seconds(self) -> float:
        return cost.CALL + cost.PASS * self.width

    def apply(self, x: Array) -> Array:
        return x[self.span] if self.sign > 0 else -x[self.span]

    def adjoint(self, y: Array) -> Array:
        if self.size == self.width:
            return y if self.sign > 0 else -y
        result = np.zeros(self.width)
        result[self.span] = self.sign * y
        return result

    @property
    def squared(self) -> "Slice":
        return Slice(self.span, 1.0, self.width)

    @property
    def written(self) -> "Matrix":
        return Matrix.picking(np.arange(self.span.start, self.span.stop), self.width, self.sign)


def is_faster_dense(entries: float, nonzeros: float) -> bool:
    return cost.dense_product(entries) <= cost.sparse_product(nonzeros)


def _compressed(rows: Array) -> sp.csr_array:
    """NumPy searches a flat mask many times faster than SciPy searches the numbers."""
    (size, width), places = rows.shape, np.flatnonzero(rows != 0)
    starts = places.searchsorted(width * np.arange(size + 1))
    return sp.csr_array((rows.ravel()[places], places % width, starts), shape=rows.shape)


class Matrix:
    """Explicit `rows`, held dense or sparse, whichever multiplies faster. Never write to them."""

    def __init__(self, rows: Array | sp.csr_array) -> None:
        self.size, self.width = rows.shape
        self.nonzeros = int(np.count_nonzero(rows) if isinstance(rows, np.ndarray) else rows.nnz)
        self.is_dense = is_faster_dense(self.size * self.width, self.nonzeros)
        if self.is_dense != isinstance(rows, np.ndarray):
            rows = _compressed(rows) if isinstance(rows, np.ndarray) else rows.toarray()
        self.rows: Any = rows  # an array if `is_dense`, else CSR

    @classmethod
    def of(cls, maps: Sequence[Entries], size: int, width: int) -> Self:
        """The real part of their sum."""
        count = sum(entries.columns.size for entries in maps)
        if is_faster_dense(size * width, count):
            places = (own.row_numbers() * width + own.columns for own in maps)
            flat = map(accumulate, places, (np.real(m.values) for m in maps), repeat(size * width))
            rows = reduce(iadd, flat) if maps else np.zeros(size * width)
            return cls(rows.reshape(size, width))
        summands = [own._replace(values=np.real(own.values)).sparse(size, width) for own in maps]
        total = sum(summands[1:], summands[0]) if maps else sp.csr_array((size, width))
        total.eliminate_zeros()
        return cls(total)

    @classmethod
    def picking(cls, columns: Array, width: int, sign: float = 1.0) -> Self:
        """sign · x[columns]."""
        return cls.of([Entries(None, columns, sign)], columns.size, width)

    @classmethod
    def stacked(cls, parts: Sequence["Matrix"]) -> "Matrix":
        if len(parts) == 1:
            return parts[0]
        entries = sum(part.size for part in parts) * parts[0].width
        if is_faster_dense(entries, sum(part.nonzeros for part in parts)):
            return cls(np.vstack([part.array() for part in parts]))
        _, columns, values = zip(*(part.entries() for part in parts), strict=True)
        starts = np.concatenate([[0], *(part.lengths for part in parts)]).cumsum()
        arrays = np.concatenate(values), np.concatenate(columns), starts
        return cls(sp.csr_array(arrays, shape=(starts.size - 1, parts[0].width)))

    @property
    def seconds(self) -> float:
        return min(cost.dense_product(self.size * self.width), cost.sparse_product(self.nonzeros))

    @cached_property
    def transposed(self) -> Array | sp.csc_array:
        return self.rows.T

    def apply(self, x: Array) -> Array:
        return dense.times(self.rows, x) if self.is_dense else self.rows @ x

    def adjoint(self, y: Array) -> Array:
        return dense.times(self.transposed, y) if self.is_dense else self.transposed @ y

    @cached_property
    def squared(self) -> "Matrix":
        return Matrix(self.rows**2 if self.is_dense else self._with(self.rows.data**2))

    @property
    def written(self) -> Self:
        return self

    def array(self) -> Array:
        return self.rows if self.is_dense else self.rows.toarray()

    def sparse(self) -> sp.csr_array:
        return _compressed(self.rows) if self.is_dense else self.rows

    @cached_property
    def lengths(self) -> Array:
        """The number of unknowns that each row reads."""
        return (self.rows != 0).sum(axis=1) if self.is_dense else np.diff(self.rows.indptr)

    def entries(self) -> Entries:
        """The nonzeros, row by row."""
        rows = np.repeat(np.arange(self.size), self.lengths)
        if not self.is_dense:
            return Entries(rows, self.rows.indices.astype(int), self.rows.data)
        places = np.flatnonzero(self.rows != 0)
        return Entries(rows, places - rows * self.width, self.rows.ravel()[places])

    def take(self, chosen: Array) -> "Matrix":
        """The rows that a mask chooses."""
        return self if chosen.all() else Matrix(self.rows[np.flatnonzero(chosen)])

    def columns(self, chosen: Array) -> "Matrix":
        """The columns that a mask chooses."""
        return self if chosen.all() else Matrix(self.rows[:, np.flatnonzero(chosen)])

    def scaled(self, factors: Array | float) -> "Matrix":
        """Each row times its factor."""
        factors = spread(factors, self.size)
        if self.is_dense:
            return Matrix(self.rows * factors[:, None])
        return Matrix(self._with(self.rows.data * np.repeat(factors, self.lengths)))

    def gram(self, weights: Array) -> Array:
        """A diag(weights) Aᵀ, dense."""
        if self._is_product_faster_dense(self.size):
            return dense.mirrored(dense.gram(self.array() * np.sqrt(weights)))
        full = self.lengths > DENSE_SHARE * self.width
        weighted = self._with(self.rows.data * weights[self.rows.indices])
        if not full.any():
            return (weighted @ self.transposed).toarray()
        result = np.zeros((self.size, self.size))
        result[~full] = (weighted[~full] @ self.transposed).toarray()
        result[full] = result[:, full].T
        upper = dense.gram(self.rows[full].toarray() * np.sqrt(weights))
        result[np.ix_(full, full)] = dense.mirrored(upper)
        return result

    def normal(self, weights: Array) -> Array:
        """Aᵀ diag(weights) A. Only its upper triangle is right."""
        if self._is_product_faster_dense(self.width):
            return dense.gram((self.array() * np.sqrt(weights)[:, None]).T)
        rows, full = self.scaled(np.sqrt(weights)).rows, self.lengths > DENSE_SHARE * self.width
        short = rows[~full] if full.any() else rows
        result = (short.T @ short).toarray(order="F")
        return result + dense.gram(rows[full].toarray().T) if full.any() else result

    def add_normal(self, total: Array, weights: Array) -> None:
        """Add `normal` to a matrix that is stored by columns."""
        if self._pairs is None:
            total += self.normal(weights)
        else:
            rows, places, products = self._pairs
            np.add.at(total.ravel("K"), places, products * weights[rows])

    @cached_property
    def _pairs(self) -> Entries | None:
        """If they are few, the products within each row, and their places in the upper triangle."""
        if self.is_dense or np.sum(self.lengths**2.0) > FEW_PAIRS + self.width:
            return None
        entries = self.entries()
        rows, columns, values = entries.row_numbers(), entries.columns, entries.values
        partners = entries.take(rows)
        own = partners.row_numbers()
        places = columns[own] + self.width * partners.columns
        pairs = Entries(rows[own], places, values[own] * partners.values)
        return pairs.where(columns[own] <= partners.columns)

    def _is_product_faster_dense(self, order: int) -> bool:
        """For the product with its own transpose that has that order."""
        seconds = self.size * self.width * (2 * cost.PASS + cost.FLOP * order)
        return self.is_dense or seconds < PRODUCT_BUILDS * cost.SPARSE_BUILD

    def _with(self, values: Array) -> sp.csr_array:
        return sp.csr_array((values, self.rows.indices, self.rows.indptr), shape=self.rows.shape)


@dataclass(frozen=True)
class Operator:
    """The real part of a sum of parts, with at least one Sandwich: explicit rows would cost n⁴.

    Where they cost less than the factors all the same, it uses them.
    """

    parts: tuple[Part, ...]
    size: int
    width: int

    @cached_property
    def nonzeros(self) -> float:
        """About, if it were written out."""
        return min(self.size * self.width, expanded_count(self.parts))

    @property
    def is_dense(self) -> bool:
        return is_faster_dense(self.size * self.width, self.nonzeros)

    @cached_property
    def is_faster_written(self) -> bool:
        return cost.dense_product(self.size * self.width) <= parts_seconds(self.parts)

    @property
    def seconds(self) -> float:
        return min(cost.dense_product(self.size * self.width), parts_seconds(self.parts))

    @cached_property
    def written(self) -> Matrix:
        if self.is_dense:
            return Matrix(written_out(self.parts, self.size, self.width))
        return Matrix.of(list(expanded(self.parts)), self.size, self.width)

    @cached_property
    def regression(self) -> Regression | None:
        return as_regression(self.parts)

    def apply(self, x: Array) -> Array:
        if self.is_faster_written:
            return self.written.apply(x)
        return apply_parts(self.parts, x, self.size).real

    def adjoint(self, y: Array) -> Array:
        if self.is_faster_written:
            return self.written.adjoint(y)
        return transpose_parts(self.parts, y, self.width).real

    @cached_property
    def squared(self) -> "Operator | Matrix":
        """From the factors it is an estimate, which ignores the overlap between parts.

        Long products can make that far too large or small, so one probe checks its total.
        """
        if self.is_faster_written:
            return self.written.squared
        parts = rewrite_parts(self.parts, lambda a: np.abs(a) ** 2)
        total = apply_parts(parts, np.ones(self.width), self.size).sum()
        probe = np.random.default_rng(0).standard_normal(self.width)
        measured = dense.norm(self.apply(probe)) ** 2
        if total and not measured / PROBE_ERROR <= total <= PROBE_ERROR * measured:
            parts = tuple(Part(source, own.scale(measured / total)) for source, own in parts)
        return Operator(parts, self.size, self.width)


LinearMap = Slice | Matrix | Operator


def regression_of(linear_map: LinearMap) -> Regression | None:
    """If it is one, and has fewer products to add up than its rows would have entries."""
    found = linear_map.regression if isinstance(linear_map, Operator) else None
    return found if found and found.products < linear_map.size * linear_map.width else None


def row_lengths(maps: Sequence[LinearMap]) -> Array:
    """The number of unknowns in each row. For a factored product it is a mean."""
    lengths = [np.zeros(0, int)]
    for linear_map in maps:
        if isinstance(linear_map, Matrix):
            lengths.append(linear_map.lengths)
        else:
            mean = math.ceil(linear_map.nonzeros / linear_map.size)
            lengths.append(np.full(linear_map.size, mean))
    return np.concatenate(lengths)


class Stacked:
    """Several maps, one below the other. Neighbours whose calls outweigh their work become one."""

    def __init__(self, maps: Sequence[LinearMap], width: int) -> None:
        runs: list[list[LinearMap]] = []
        for linear_map in maps:
            if runs and _is_light(linear_map) and _is_light(runs[-1][-1]):
                runs[-1].append(linear_map)
            else:
                runs.append([linear_map])
        self.maps = [run[0] if len(run) == 1 else Matrix.stacked(_written(run)) for run in runs]
        sizes = [linear_map.size for linear_map in self.maps]
        self.spans, self.size, self.width = spans(sizes), sum(sizes), width
        self.seconds = sum(linear_map.seconds for linear_map in self.maps)

    def apply(self, x: Array) -> Array:
        if len(self.maps) == 1:
            return self.maps[0].apply(x)
        return joined([linear_map.apply(x) for linear_map in self.maps])

    def adjoint(self, y: Array) -> Array:
        """It may be a view of y."""
        if len(self.maps) == 1:
            return self.maps[0].adjoint(y)
        parts = [own.adjoint(y[span]) for own, span in zip(self.maps, self.spans, strict=True)]
        return sum(parts[1:], parts[0]) if parts else np.zeros(self.width)


def _is_light(linear_map: LinearMap) -> bool:
    if isinstance(linear_map, Operator) and not linear_map.is_faster_written:
        return False
    return cost.PASS * linear_map.nonzeros < cost.SPARSE_CALL


def _written(maps: Sequence[LinearMap]) -> list[Matrix]:
    return [linear_map.written for linear_map in maps]
