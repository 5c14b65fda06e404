"""A linear map with explicit rows, held dense or sparse."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import FEW_PAIRS, Entries, accumulate, joined, spread, upper_pairs
from cvxnear.runtime.memory import require_room

# In A Aᵀ or AᵀA, a row with more than this fraction of nonzeros is faster as a dense row.
DENSE_SHARE = 0.07
# NumPy sorts up to this many coefficients in less time than SciPy takes to set up its matrices.
MOST_SORTED = 10_000
# The number of SciPy matrices that are built on the way to a weighted A Aᵀ or AᵀA.
PRODUCT_BUILDS = 4
# For each entry of a dense matrix: the number, and one byte in the mask of nonzeros.
BYTES_PER_DENSE = 9
# For each sparse coefficient: its row, column and value, and two copies while it is sorted.
BYTES_PER_LISTED = 72


def is_faster_dense(entries: float, nonzeros: float) -> bool:
    """Whether a matrix with so many entries and nonzeros multiplies a vector faster when dense."""
    return cost.dense_product(entries) <= cost.sparse_product(nonzeros)


def _require_dense(size: int, width: int, copies: int = 1) -> None:
    """Raise MemoryError unless there is room for so many dense matrices of shape (size, width)."""
    require_room(copies * BYTES_PER_DENSE * size * width, f"A dense {size} by {width} matrix")


def require_listed(count: float) -> None:
    """Raise MemoryError unless there is room for so many coefficients in coordinate form."""
    require_room(BYTES_PER_LISTED * count, "Listing the coefficients of an expression")


def _to_dense(entries: Entries, size: int, width: int) -> Array:
    """The dense matrix with these coefficients, no two of which are at the same position."""
    _require_dense(size, width)
    matrix = np.zeros((size, width))
    matrix[entries.rows, entries.columns] = entries.values
    return matrix


def _sum_by_position(positions: Array, values: Array, width: int) -> Entries:
    """Add up the values at each flat position, row · width + column, and keep the nonzero sums."""
    if (positions[1:] <= positions[:-1]).any():
        order = positions.argsort(kind="stable")
        positions = positions[order]
        run_starts = np.flatnonzero(np.append(True, positions[1:] > positions[:-1]))
        positions = positions[run_starts]
        values = np.add.reduceat(values[order], run_starts)
    rows, columns = np.divmod(positions, width)
    return Entries(rows, columns, values.astype(float, copy=False)).where(values != 0)


class Matrix:
    """A real matrix A of shape (size, width), stored dense or sparse, whichever multiplies faster.

    SciPy takes longer to set up a small sparse matrix than to use it. So a sparse one is held in
    coordinate form, and converted only when that is needed. Its arrays must never be written to.
    """

    def __init__(self, rows: Array | sp.csr_array | Entries, shape: tuple[int, ...] = ()) -> None:
        """`Entries` need the `shape` as well, and must have no two coefficients at one position."""
        if isinstance(rows, Entries):
            self.nonzeros = rows.columns.size
        else:
            shape = rows.shape
            self.nonzeros = int(
                np.count_nonzero(rows) if isinstance(rows, np.ndarray) else rows.nnz
            )
        self.size, self.width = map(int, shape)
        self.is_dense = is_faster_dense(self.size * self.width, self.nonzeros)
        self._is_faster_in_numpy = self.nonzeros <= cost.LISTED_NONZEROS
        # One of `rows` and `_entries` is set here. The other is computed on first use.
        if isinstance(rows, Entries):
            if self.is_dense:
                self.rows = _to_dense(rows, self.size, self.width)
            else:
                self._entries = rows
        elif isinstance(rows, np.ndarray):
            if self.is_dense:
                self.rows = rows
            else:
                self._entries = Entries.of(rows, rows != 0)
        else:
            self.rows = rows.toarray() if self.is_dense else rows

    @classmethod
    def of(cls, maps: Sequence[Entries], size: int, width: int) -> Self:
        """The real part of the sum of sparse maps, as a matrix of shape (size, width).

        They are added in a dense array, by one sort or by SciPy, whichever is fastest.
        """
        count = sum(entries.columns.size for entries in maps)
        require_listed(count)
        positions = (entries.row_numbers() * width + entries.columns for entries in maps)
        if is_faster_dense(size * width, count):
            _require_dense(size, width, copies=min(len(maps), 2))
            if not maps:
                return cls(np.zeros((size, width)))
            flat = accumulate(next(positions), np.real(maps[0].values), size * width)
            for entries in maps[1:]:
                flat += accumulate(next(positions), np.real(entries.values), size * width)
            return cls(flat.reshape(size, width))
        if count <= MOST_SORTED:
            all_positions = np.concatenate([np.zeros(0, int), *positions])
            values = [spread(np.real(entries.values), entries.columns.size) for entries in maps]
            return cls(_sum_by_position(all_positions, joined(values), width), (size, width))
        summands = [
            entries._replace(values=np.real(entries.values)).sparse(size, width) for entries in maps
        ]
        total = sum(summands[1:], summands[0])
        total.eliminate_zeros()
        return cls(total)

    @classmethod
    def picking(cls, columns: Array, width: int, sign: float = 1.0) -> Self:
        """The matrix of the map x ↦ sign · x[columns], for `width` unknowns."""
        entries = Entries(np.arange(columns.size), columns, np.full(columns.size, float(sign)))
        return cls(entries, (columns.size, width))

    @classmethod
    def stacked(cls, parts: Sequence["Matrix"]) -> "Matrix":
        """The matrices one below the other, as np.vstack would give them."""
        if len(parts) == 1:
            return parts[0]
        size = sum(part.size for part in parts)
        width = parts[0].width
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
        """The estimated time of a product with a vector."""
        return min(cost.dense_product(self.size * self.width), cost.sparse_product(self.nonzeros))

    @cached_property
    def rows(self) -> Any:
        """The matrix as a NumPy array if `is_dense`, and otherwise as SciPy's CSR."""
        return self._csr_with_values(self._entries.values)

    @cached_property
    def transposed(self) -> Array | sp.csc_array:
        return self.rows.T

    def apply(self, x: Array) -> Array:
        """A x, for a vector or a matrix x."""
        if self.is_dense:
            return dense.times(self.rows, x)
        if self._is_faster_in_numpy and x.ndim == 1:
            return self._entries.apply(x, self.size)
        return self.rows @ x

    def adjoint(self, y: Array) -> Array:
        """Aᵀ y, for a vector or a matrix y."""
        if self.is_dense:
            return dense.times(self.transposed, y)
        if self._is_faster_in_numpy and y.ndim == 1:
            return self._entries.transpose_apply(y, self.width)
        return self.transposed @ y

    @cached_property
    def squared(self) -> "Matrix":
        """The matrix with every entry squared."""
        if self.is_dense:
            return Matrix(self.rows**2)
        return self._with_values(self._entries.values**2)

    @property
    def written(self) -> Self:
        """The map as an explicit matrix, which this one already is."""
        return self

    def array(self) -> Array:
        """The matrix as a NumPy array, however it is stored."""
        return self.rows if self.is_dense else _to_dense(self._entries, self.size, self.width)

    def sparse(self) -> sp.csr_array:
        """The matrix as SciPy's CSR, however it is stored."""
        return self._csr_with_values(self.entries().values) if self.is_dense else self.rows

    @cached_property
    def lengths(self) -> Array:
        """The number of nonzeros in each row."""
        if self.is_dense:
            return (self.rows != 0).sum(axis=1)
        return np.bincount(self._entries.row_numbers(), minlength=self.size)

    def entries(self) -> Entries:
        """The nonzeros in coordinate form, row by row."""
        if not self.is_dense:
            return self._entries
        require_listed(self.nonzeros)
        return Entries.of(self.rows, self.rows != 0)

    @property
    def bytes(self) -> int:
        """The memory that its coefficients take, with their rows and columns if it is sparse."""
        return 8 * (self.size * self.width if self.is_dense else 3 * self.nonzeros)

    @cached_property
    def _entries(self) -> Entries:
        """The coordinate form of a matrix that was given as CSR."""
        rows = np.arange(self.size).repeat(np.diff(self.rows.indptr))
        return Entries(rows, self.rows.indices.astype(int, copy=False), self.rows.data)

    def take(self, chosen: Array) -> "Matrix":
        """The matrix of the rows that the mask `chosen` selects."""
        if chosen.all():
            return self
        if self.is_dense:
            return Matrix(self.rows[chosen])
        kept = self._entries.where(chosen.repeat(self.lengths))
        lengths = self.lengths[chosen]
        rows = np.arange(lengths.size).repeat(lengths)
        return Matrix(kept._replace(rows=rows), (lengths.size, self.width))

    def columns(self, chosen: Array) -> "Matrix":
        """The matrix of the columns that the mask `chosen` selects."""
        if chosen.all():
            return self
        old_numbers = np.flatnonzero(chosen)
        if self.is_dense:
            return Matrix(self.rows[:, old_numbers])
        kept = self._entries.where(chosen[self._entries.columns])
        new_numbers = np.empty(self.width, int)
        new_numbers[old_numbers] = np.arange(old_numbers.size)
        renumbered = kept._replace(columns=new_numbers[kept.columns])
        return Matrix(renumbered, (self.size, old_numbers.size))

    def scaled(self, factors: Array | float) -> "Matrix":
        """diag(factors) A: each row times its factor."""
        factors = spread(factors, self.size)
        if self.is_dense:
            return Matrix(self.rows * factors[:, None])
        return self._with_values(self._entries.scale(factors).values)

    def gram(self, weights: Array) -> Array:
        """A diag(weights) Aᵀ as a dense matrix, for nonnegative weights.

        In a sparse A, the products among rows with many nonzeros are still done in dense form.
        """
        _require_dense(self.size, self.size)
        if self._is_product_faster_dense(self.size):
            return dense.mirrored(dense.gram(self.array() * np.sqrt(weights)))
        is_long = self._is_long
        weighted = self._csr_with_values(self._entries.values * weights[self._entries.columns])
        if not is_long.any():
            return (weighted @ self.transposed).toarray()
        result = np.zeros((self.size, self.size))
        result[~is_long] = (weighted[~is_long] @ self.transposed).toarray()
        result[is_long] = result[:, is_long].T
        among_long = dense.gram(self.rows[is_long].toarray() * np.sqrt(weights))
        result[np.ix_(is_long, is_long)] = dense.mirrored(among_long)
        return result

    def normal(self, weights: Array) -> Array:
        """Aᵀ diag(weights) A as a dense matrix, of which only the upper triangle is valid.

        The weights are nonnegative. In a sparse A, rows with many nonzeros are treated as dense.
        """
        _require_dense(self.width, self.width)
        if self._is_product_faster_dense(self.width):
            return dense.gram((self.array() * np.sqrt(weights)[:, None]).T)
        total = np.zeros((self.width, self.width), order="F")
        self._add_sparse_normal(total, weights)
        return total

    def add_normal(self, total: Array, weights: Array) -> None:
        """Add Aᵀ diag(weights) A to the upper triangle of `total`, which is stored by columns."""
        if self._normal_terms is not None:
            rows, positions, products = self._normal_terms
            np.add.at(total.ravel("K"), positions, products * weights[rows])
        elif self._is_product_faster_dense(self.width):
            total += self.normal(weights)
        else:
            self._add_sparse_normal(total, weights)

    def _add_sparse_normal(self, total: Array, weights: Array) -> None:
        """Add Aᵀ diag(weights) A to `total` for a sparse A, its long rows as one dense product."""
        is_long = self._is_long
        if is_long.any():
            long_rows, short_rows = self._long_and_short_rows
            dense.add_gram(total, long_rows.T * np.sqrt(weights[is_long]))
            short_rows.add_normal(total, weights[~is_long])
        else:
            rows = self.scaled(np.sqrt(weights)).rows
            total += (rows.T @ rows).toarray(order="F")

    @cached_property
    def _long_and_short_rows(self) -> tuple[Array, "Matrix"]:
        return self.rows[self._is_long].toarray(), Matrix(self.rows[~self._is_long])

    @cached_property
    def _is_long(self) -> Array:
        """Marks the rows with so many nonzeros that products among them are faster dense."""
        return self.lengths > DENSE_SHARE * self.width

    @cached_property
    def _normal_terms(self) -> tuple[Array, Array, Array] | None:
        """The terms AₖᵢAₖⱼ, for i ≤ j, that add up to AᵀA; or None if they are too many to list.

        Each comes as k, the position of (i, j) in a matrix stored by columns, and the value.
        """
        if self.is_dense or np.sum(self.lengths**2.0) > FEW_PAIRS + self.width:
            return None
        rows = self._entries.row_numbers()
        _, columns, values = self._entries
        first, second = upper_pairs(rows, columns)
        positions = columns[first] + self.width * columns[second]
        return rows[first], positions, values[first] * values[second]

    def _is_product_faster_dense(self, order: int) -> bool:
        """Whether A Aᵀ or AᵀA, whichever has this `order`, is formed faster in dense storage."""
        dense_seconds = self.size * self.width * (2 * cost.PASS + cost.FLOP * order)
        return self.is_dense or dense_seconds < PRODUCT_BUILDS * cost.SPARSE_BUILD

    def _with_values(self, values: Array) -> "Matrix":
        """The matrix with this one's sparsity pattern and other values, given row by row."""
        return Matrix(self._entries._replace(values=values), (self.size, self.width))

    def _csr_with_values(self, values: Array) -> sp.csr_array:
        """The CSR matrix with this one's sparsity pattern and these values, given row by row."""
        starts = np.append(0, self.lengths.cumsum())
        return sp.csr_array((values, self.entries().columns, starts), shape=(self.size, self.width))
