"""A linear map with explicit rows, held dense or sparse."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import repeat
from operator import iadd
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import FEW_PAIRS, Entries, accumulate, joined, spread, upper_pairs
from cvxnear.runtime.memory import require_room

# In a Gram matrix, rows with this share of nonzeros are faster as dense ones.
DENSE_SHARE = 0.07
FEW_SORTED = 10_000  # entries, which NumPy sorts sooner than SciPy sets up its matrices
PRODUCT_BUILDS = 4  # the sparse matrices that a weighted product with the transpose makes
BYTES_PER_DENSE = 9  # entry of dense rows, with the mask of its nonzeros
BYTES_PER_LISTED = 72  # coefficient: its row, column and value, and two copies while it is sorted


def is_faster_dense(entries: float, nonzeros: float) -> bool:
    return cost.dense_product(entries) <= cost.sparse_product(nonzeros)


def _require_dense(size: int, width: int, copies: int = 1) -> None:
    require_room(copies * BYTES_PER_DENSE * size * width, f"A dense {size} by {width} matrix")


def require_listed(count: float) -> None:
    """Raise MemoryError unless there is room to list so many coefficients."""
    require_room(BYTES_PER_LISTED * count, "Listing the coefficients of an expression")


def _scattered(entries: Entries, size: int, width: int) -> Array:
    _require_dense(size, width)
    rows = np.zeros((size, width))
    rows[entries.rows, entries.columns] = entries.values
    return rows


def _summed(places: Array, values: Array, width: int) -> Entries:
    """The nonzero sums of the values at each place, counted by rows of that width."""
    if (places[1:] <= places[:-1]).any():
        order = places.argsort(kind="stable")
        places = places[order]
        firsts = np.flatnonzero(np.append(True, places[1:] > places[:-1]))
        places, values = places[firsts], np.add.reduceat(values[order], firsts)
    return Entries(*np.divmod(places, width), values.astype(float, copy=False)).where(values != 0)


class Matrix:
    """Explicit `rows`, held dense or sparse, whichever multiplies faster. Never write to them.

    SciPy takes longer to set up a sparse matrix than to use a small one, so it comes in only where
    it is needed.
    """

    def __init__(self, rows: Array | sp.csr_array | Entries, shape: tuple[int, ...] = ()) -> None:
        """Entries need the shape, and must have one coefficient for each of their places."""
        self.size, self.width = map(int, shape if isinstance(rows, Entries) else rows.shape)
        if isinstance(rows, np.ndarray):
            self.nonzeros = int(np.count_nonzero(rows))
        else:
            self.nonzeros = rows.columns.size if isinstance(rows, Entries) else int(rows.nnz)
        self.is_dense = is_faster_dense(self.size * self.width, self.nonzeros)
        self._is_light = self.nonzeros <= cost.LISTED_NONZEROS
        if isinstance(rows, Entries) and self.is_dense:
            self.rows = _scattered(rows, self.size, self.width)
        elif isinstance(rows, Entries):
            self._entries = rows
        elif not isinstance(rows, np.ndarray):
            self.rows = rows.toarray() if self.is_dense else rows
        elif self.is_dense:
            self.rows = rows
        else:
            self._entries = Entries.of(rows, rows != 0)

    @classmethod
    def of(cls, maps: Sequence[Entries], size: int, width: int) -> Self:
        """The real part of their sum."""
        count = sum(entries.columns.size for entries in maps)
        places = (own.row_numbers() * width + own.columns for own in maps)
        require_listed(count)
        if is_faster_dense(size * width, count):
            _require_dense(size, width, min(len(maps), 2))
            flat = map(accumulate, places, (np.real(m.values) for m in maps), repeat(size * width))
            rows = reduce(iadd, flat) if maps else np.zeros(size * width)
            return cls(rows.reshape(size, width))
        if count <= FEW_SORTED:
            values = [spread(np.real(own.values), own.columns.size) for own in maps]
            entries = _summed(np.concatenate([np.zeros(0, int), *places]), joined(values), width)
            return cls(entries, (size, width))
        summands = [own._replace(values=np.real(own.values)).sparse(size, width) for own in maps]
        total = sum(summands[1:], summands[0])
        total.eliminate_zeros()
        return cls(total)

    @classmethod
    def picking(cls, columns: Array, width: int, sign: float = 1.0) -> Self:
        """sign · x[columns]."""
        entries = Entries(np.arange(columns.size), columns, np.full(columns.size, float(sign)))
        return cls(entries, (columns.size, width))

    @classmethod
    def stacked(cls, parts: Sequence["Matrix"]) -> "Matrix":
        if len(parts) == 1:
            return parts[0]
        size, width = sum(part.size for part in parts), parts[0].width
        nonzeros = sum(part.nonzeros for part in parts)
        if is_faster_dense(size * width, nonzeros):
            _require_dense(size, width)
            return cls(np.vstack([part.array() for part in parts]))
        require_listed(nonzeros)
        _, columns, values = zip(*(part.entries() for part in parts), strict=True)
        rows = np.arange(size).repeat(np.concatenate([part.lengths for part in parts]))
        return cls(Entries(rows, np.concatenate(columns), np.concatenate(values)), (size, width))

    @property
    def seconds(self) -> float:
        return min(cost.dense_product(self.size * self.width), cost.sparse_product(self.nonzeros))

    @cached_property
    def rows(self) -> Any:
        """An array if `is_dense`, else CSR."""
        return self._compressed(self._entries.values)

    @cached_property
    def transposed(self) -> Array | sp.csc_array:
        return self.rows.T

    def apply(self, x: Array) -> Array:
        if self.is_dense:
            return dense.times(self.rows, x)
        return (
            self._entries.apply(x, self.size) if self._is_light and x.ndim == 1 else self.rows @ x
        )

    def adjoint(self, y: Array) -> Array:
        if self.is_dense:
            return dense.times(self.transposed, y)
        if self._is_light and y.ndim == 1:
            return self._entries.transpose_apply(y, self.width)
        return self.transposed @ y

    @cached_property
    def squared(self) -> "Matrix":
        return Matrix(self.rows**2) if self.is_dense else self._with(self._entries.values**2)

    @property
    def written(self) -> Self:
        return self

    def array(self) -> Array:
        return self.rows if self.is_dense else _scattered(self._entries, self.size, self.width)

    def sparse(self) -> sp.csr_array:
        return self._compressed(self.entries().values) if self.is_dense else self.rows

    @cached_property
    def lengths(self) -> Array:
        """The number of unknowns that each row reads."""
        if self.is_dense:
            return (self.rows != 0).sum(axis=1)
        return np.bincount(self._entries.row_numbers(), minlength=self.size)

    def entries(self) -> Entries:
        """The nonzeros, row by row."""
        if not self.is_dense:
            return self._entries
        require_listed(self.nonzeros)
        return Entries.of(self.rows, self.rows != 0)

    @property
    def bytes(self) -> int:
        """The memory that its coefficients take."""
        return 8 * (self.size * self.width if self.is_dense else 3 * self.nonzeros)

    @cached_property
    def _entries(self) -> Entries:
        rows = np.arange(self.size).repeat(np.diff(self.rows.indptr))
        return Entries(rows, self.rows.indices.astype(int, copy=False), self.rows.data)

    def take(self, chosen: Array) -> "Matrix":
        """The rows that a mask chooses."""
        if chosen.all() or self.is_dense:
            return self if chosen.all() else Matrix(self.rows[chosen])
        kept, lengths = self._entries.where(chosen.repeat(self.lengths)), self.lengths[chosen]
        rows = np.arange(lengths.size).repeat(lengths)
        return Matrix(kept._replace(rows=rows), (lengths.size, self.width))

    def columns(self, chosen: Array) -> "Matrix":
        """The columns that a mask chooses."""
        if chosen.all() or self.is_dense:
            return self if chosen.all() else Matrix(self.rows[:, np.flatnonzero(chosen)])
        kept, places = self._entries.where(chosen[self._entries.columns]), np.flatnonzero(chosen)
        numbers = np.empty(self.width, int)
        numbers[places] = np.arange(places.size)
        return Matrix(kept._replace(columns=numbers[kept.columns]), (self.size, places.size))

    def scaled(self, factors: Array | float) -> "Matrix":
        """Each row times its factor."""
        factors = spread(factors, self.size)
        if self.is_dense:
            return Matrix(self.rows * factors[:, None])
        return self._with(self._entries.scale(factors).values)

    def gram(self, weights: Array) -> Array:
        """A diag(weights) Aᵀ, dense."""
        _require_dense(self.size, self.size)
        if self._is_product_faster_dense(self.size):
            return dense.mirrored(dense.gram(self.array() * np.sqrt(weights)))
        full = self.lengths > DENSE_SHARE * self.width
        weighted = self._compressed(self._entries.values * weights[self._entries.columns])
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
        _require_dense(self.width, self.width)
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
        rows, columns, values = self._entries.row_numbers(), *self._entries[1:]
        first, second = upper_pairs(rows, columns)
        places = columns[first] + self.width * columns[second]
        return Entries(rows[first], places, values[first] * values[second])

    def _is_product_faster_dense(self, order: int) -> bool:
        """For the product with its own transpose that has that order."""
        seconds = self.size * self.width * (2 * cost.PASS + cost.FLOP * order)
        return self.is_dense or seconds < PRODUCT_BUILDS * cost.SPARSE_BUILD

    def _with(self, values: Array) -> "Matrix":
        return Matrix(self._entries._replace(values=values), (self.size, self.width))

    def _compressed(self, values: Array) -> sp.csr_array:
        """With those values at the places of the `entries`."""
        starts = np.append(0, self.lengths.cumsum())
        return sp.csr_array((values, self.entries().columns, starts), shape=(self.size, self.width))
